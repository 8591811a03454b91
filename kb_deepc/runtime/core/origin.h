// An origin that follows the plant, so that single precision keeps the digits of a far position, such as one in UTM.
//
// The controller sees each position less its origin. When the plant has moved away, the origin jumps to it, and
// all stored positions move by as much. mpc/export/origin.py explains what else depends on the origin.
#pragma once

#include "guarded_step.h"

static const real FARTHEST = 2; // standard deviations from its origin. More loses digits, and less moves it more often

typedef struct {
    real *position;    // of the origin, for every state
    const int *states; // those whose origin follows the plant
    int count;
} MovingOrigin;

// Add `distance` to state j in all that the controller remembers.
static void move_positions(const GuardedController *controller, int j, real distance)
{
    const Workspace *work = &controller->work;
    const Dimensions *shape = &work->ocp.model.shape;
    const OutlierGate *gate = &controller->validator.gate;
    const FrozenSignalDetector *detector = &controller->validator.detector;
    const int nx = shape->nx;
    real *const rows[] = {work->governor.expected,
                          work->admissible.goal,
                          work->admissible.nearest,
                          work->admissible.point,
                          work->target.point,
                          work->terminal.point,
                          gate->last,
                          gate->suspect,
                          controller->stop};
    displace(work, j, distance);
    for (size_t i = 0; i < sizeof rows / sizeof rows[0]; i++) rows[i][j] += distance;
    add_to_column(work->result, work->n_result * (nx + shape->nu), nx + shape->nu, j, distance);
    add_to_column(work->target.reference, shape->steps * nx, nx, j, distance);
    add_to_column(work->estimator.trend, work->estimator.n_window, shape->width, j, distance);
    add_to_column(detector->states, detector->n_states * nx, nx, j, distance);
    detector->signals[j].reading += distance;
    if (work->ocp.model.free[j] && !work->target.given[j]) return; // any target will do, and is best near the plant
    work->target.origin[j] += distance;
    add_to_column(work->target.base, shape->size, shape->width, j, distance);
    add_to_column(work->ocp.target, shape->size, shape->width, j, distance);
}

// Whether the outlier gate is about to accept the jump to `x`. It has seen the samples before only coarsely.
static bool confirms_jump(const MovingOrigin *origin, const OutlierGate *gate, const real *x)
{
    bool agrees = gate->state->agreeing >= CONFIRMING_SAMPLES - 1;
    for (int i = 0; i < origin->count && agrees; i++) {
        const int j = origin->states[i];
        const real room = gate->width[j] + SPEED_FACTOR * gate->max_change[j] + ROUNDING * magnitude(gate->suspect[j]);
        agrees = magnitude(x[j] - origin->position[j] - gate->suspect[j]) <= room;
    }
    return agrees;
}

// Before a step, move the origin to the plant if that is far. Returns whether it has moved.
// `x` is the measurement, rounded, and `remainder` is what the rounding took off. The origin follows the last accepted
// state instead, if there is one: a trip to an outlier and back would round the history.
static bool follow_plant(const MovingOrigin *origin, const GuardedController *controller, const real *x,
                         const real *remainder)
{
    const OutlierGate *gate = &controller->validator.gate;
    const bool starts = !controller->validates || !gate->state->has_last || confirms_jump(origin, gate, x);
    bool moved = false;
    for (int i = 0; i < origin->count; i++) {
        const int j = origin->states[i];
        const real position = starts ? x[j] : origin->position[j] + gate->last[j];
        const real distance = origin->position[j] - position;
        if (!isfinite(distance) || magnitude(distance) <= FARTHEST * controller->work.ocp.model.std[j]) continue;
        if (!starts && controller->validator.detector.signals[j].repeats > 0) continue; // it would seem to change
        move_positions(controller, j, distance);
        origin->position[j] = position;
        if (starts) gate->suspect[j] = remainder[j];
        moved = true;
    }
    if (moved) undo_relaxation(&controller->work.ocp.rows); // the caller writes the limits anew
    return moved;
}
