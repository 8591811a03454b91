// A reference governor: it replaces the user's reference r by a v that can be followed within the operating envelope.
//
//     v <- v + kappa (r - v),   with the largest kappa <= 1 for which the plan stays within the envelope
//
// This is the scalar reference governor, as reviewed by Garone, Di Cairano and Kolmanovsky (2017), "Reference and
// command governors for systems with constraints: A survey on theory and applications". Ours departs in three ways.
// v and r have a row for each step of the preview. The closed-loop prediction is the MPC's own plan, with its
// sensitivity to v from the Riccati factors. And v moves back towards the plant if a plan leaves the envelope.
// No constraint is added, so no start is infeasible. governed_reference.h has the ways in which v can move.
#pragma once

#include "governed_reference.h"

static const real SWING_UP = 1; // radians from its goal, beyond which an angle that cannot rest on the way needs one
static const real STEADY_INPUT_SLACK = 0.1; // standard deviations by which it must pass its bound to be infeasible
static const real NARROWING = 0.85;         // the factor on the envelope's scale, for each large error
static const real NARROWEST = 0.3;
enum { RECOVERY = 30 }; // lookaheads without a large error in which the envelope's scale would grow from 0 to 1

// Shrink the envelope if the predictor errs on the way to a far goal, and otherwise let it grow back.
static void resize_envelope(const Ocp *ocp, const Governor *governor, const real *measured, const real *predicted)
{
    GovernorState *state = governor->state;
    bool mispredicted = false;
    for (int j = 0; j < ocp->model.shape.nx && state->governing; j++)
        mispredicted = mispredicted || magnitude(measured[j] - predicted[j]) > governor->large_error[j];
    if (mispredicted)
        state->shrink = 1 - max((1 - state->shrink) * NARROWING, NARROWEST);
    else
        state->shrink = max(state->shrink - 1 / (real)(RECOVERY * ocp->model.shape.steps), 0);
}

// Note whether the steady input for v is infeasible. If v is short of r, as in a swing-up, release the governor.
static void check_steady_input(const Ocp *ocp, const Governor *governor, bool moving)
{
    GovernorState *state = governor->state;
    const Dimensions *shape = &ocp->model.shape;
    state->input_infeasible = false;
    for (int a = 0; a < shape->nu && !moving; a++) {
        const real steady = last_target_row(ocp)[shape->ny + a],
                   slack = STEADY_INPUT_SLACK * ocp->model.std[shape->ny + a];
        if (steady < ocp->rows.lower[a] - slack || steady > ocp->rows.upper[a] + slack) state->input_infeasible = true;
    }
    if (state->input_infeasible && state->governing && !ocp->model.planar) state->released = true;
}

// Whether the goal needs a manoeuvre that may leave the envelope, since no path of steady states leads to it.
static bool needs_swing_up(const Ocp *ocp, const Governor *governor)
{
    for (int i = 0; i < ocp->model.n_angles; i++) {
        const int j = ocp->model.angles[i];
        if (!ocp->envelope.steady[j] && magnitude(wrapped(present_row(ocp)[j] - last_target_row(ocp)[j])) > SWING_UP)
            return true;
    }
    return governor->state->released;
}

// Move each row of `reference` straight towards the plant, until it is within `most_lead`.
static void limit_lead(const Ocp *ocp, const Governor *governor, real *reference, int rows)
{
    const real *present = present_row(ocp);
    for (real *row = reference; rows > 0; rows--, row += ocp->model.shape.nx) {
        real excess = 1;
        for (int i = 0; i < governor->n_governed; i++) {
            const int j = governor->governed[i];
            const real lead = magnitude(row[j] - present[j]);
            if (lead > excess * governor->most_lead[j] && !ocp->envelope.angular[j])
                excess = lead / governor->most_lead[j];
        }
        for (int i = 0; i < governor->n_governed && excess > 1; i++) {
            const int j = governor->governed[i];
            row[j] = present[j] + minus(&ocp->envelope, j, row[j], present[j]) / excess;
        }
    }
}

// Whether the reference begins at the row `before`, and moves no faster than the envelope's speed.
static bool is_gradual(const Ocp *ocp, const Governor *governor, const real *before, const real *reference, int rows)
{
    for (int k = 0; k < rows; k++, before = reference, reference += ocp->model.shape.nx)
        if (!is_near(ocp, governor, reference, before, 1)) return false;
    return true;
}

// Make sure that `iterate` has usable factors, without damping, which would understate the plan's response.
static void prepare_factors(const Ocp *ocp, const Iterate *iterate, bool stale)
{
    const real damping = iterate->state->damping;
    if (!stale && damping == 0 && iterate->state->staleness < INF) return;
    if (ocp->model.is_multistep) roll_segment(&ocp->model, &ocp->scratch, iterate->trajectory);
    iterate->state->damping = 0;
    refactor(ocp, iterate);
    iterate->state->damping = damping;
    iterate->state->staleness = INF;
}

// Replace the `rows` of `reference` by v, and return how many rows v has.
// `iterate` holds the last plan, whose factors may be `stale`. On a `cold` start, it is only work space.
static int govern(const Ocp *ocp, const Governor *governor, const Target *target, const Iterate *iterate,
                  real *reference, int rows, bool cold, bool stale)
{
    GovernorState *state = governor->state;
    const int nx = ocp->model.shape.nx;
    limit_lead(ocp, governor, reference, rows);
    if (!ocp->envelope.n_watched) return rows;

    const bool expected = is_near(ocp, governor, reference, governor->expected, 1),
               moving = distinct_rows(reference, rows, nx) > 1;
    const bool was_governing = state->governing && !cold, interrupted = state->governing && cold && expected;
    const real scale = moving ? 1 : 1 - state->shrink; // in a smaller envelope, the plant might never catch up
    copy(governor->expected, reference + (rows > 1 ? nx : 0), nx);
    state->governing = false;
    state->released = state->released && expected && !cold;
    *ocp->envelope.scale = was_governing ? scale : 1;
    const bool leaves = !cold && usage_of(ocp, iterate->trajectory, EXCEEDED) > 1 && !needs_swing_up(ocp, governor);
    const real *before = cold ? present_row(ocp) : target->reference + (target->state->rows > 1 ? nx : 0);
    if (!was_governing && !leaves && is_gradual(ocp, governor, before, reference, rows)) return rows;

    *ocp->envelope.scale = scale;
    for (int k = rows; k < ocp->model.shape.steps; k++) copy(reference + k * nx, reference + (rows - 1) * nx, nx);
    const int count = shift_governed(ocp, governor, target, iterate, reference, moving ? rows : 1, cold);
    if (interrupted && !moving) {
        resume_governed(ocp, governor, target->reference);
    } else {
        prepare_factors(ocp, iterate, cold || stale);
        if (!leaves && is_admissible(ocp, governor, iterate, reference, count, cold, was_governing)) return rows;
        const bool retreated =
            (leaves || (!expected && !cold)) && retreat(ocp, governor, iterate, reference, count, moving);
        if (!retreated && advance(ocp, governor, iterate, reference, count, cold) == 1) return rows;
    }
    state->governing = true;
    copy(reference, governor->v, count * nx);
    return count;
}
