// The LQR terminal cost e' P e, for the model's linearisation (A, B) at the end of the target.
//
//     P <- Q + A' P A - A' P B (R + B' P B)^-1 B' P A
//
// Its fixed point is the infinite-horizon cost (Mayne, Rawlings, Rao and Scokaert 2000, "Constrained model predictive
// control: Stability and optimality"). Ours has no terminal set, and a slight discount. The iteration is riccati.h's,
// warm-started at each step, so a moving reference costs little. If it diverges, a finite-horizon cost is used.
#pragma once

#include "ocp.h"

typedef enum { SOLVED, ITERATING, DIVERGED } TerminalStatus;

// Standard deviations by which the target may move before it is linearised again.
static const real TERMINAL_DRIFT = 0.1;
static const real TERMINAL_TURN = 0.02; // likewise for the heading in the planar frame, in radians
static const real DISCOUNT = 0.9998;    // for each step. It bounds the cost of an uncontrollable error
static const real DIVERGING = 8e-4;     // the relative growth of P in a step, if it lasts for `RICCATI_STEPS`
static const real RESTING_TOLERANCE = BY_PRECISION(2e-5, 1e-4); // the relative change of P in a step, at a setpoint
static const real MOVING_TOLERANCE = 1e-3;                      // and while the reference moves
static const real NO_WEIGHT = 1e-9;  // times the cost's scale, for an error of one standard deviation
static const real OVERFLOWED = 1e22; // times that
enum {
    RICCATI_STEPS = 600,
    FALLBACK_LOOKAHEADS = 4 // the length of the finite horizon that is used if the iteration diverges
};

typedef struct {
    int status;   // a `TerminalStatus`
    int steps;    // of the iteration, since the last linearisation
    bool stale;   // the model has changed since then
    real heading; // the target's turn over a segment, in the planar frame
} TerminalState;

// The state of the iteration. P itself is the objective's.
typedef struct {
    TerminalState *state;
    real *point;    // the target's last row when it was linearised
    real *jacobian; // the last segment's Jacobian there
    real *factor;   // that segment's Riccati factor [R S], which gives the LQR gain
    real *diagonal; // of the last P
    int n_positions;
    const int *positions;               // pairs of entries of the window that are x and y, in the planar frame
    int updates;                        // the most iterations in a control step. 0 means no terminal cost
    const TerminalState *initial_state; // this and the rest are converged at the data's mean, and restored by a reset
    const real *initial_point, *initial_jacobian, *initial_factor, *initial_weights;
} TerminalCost;

static void restore_terminal_cost(const Ocp *ocp, const TerminalCost *terminal)
{
    *terminal->state = *terminal->initial_state;
    copy(terminal->point, terminal->initial_point, ocp->model.shape.width);
    copy(terminal->jacobian, terminal->initial_jacobian, ocp->riccati.pattern.stored);
    copy(terminal->factor, terminal->initial_factor, ocp->riccati.inputs * ocp->model.n_indices);
    copy(ocp->objective.terminal, terminal->initial_weights, triangle_size(ocp->objective.n_last_window));
}

static bool has_left_terminal_point(const Ocp *ocp, const TerminalCost *terminal)
{
    const Model *model = &ocp->model;
    if (terminal->point[0] == INF) return true;
    for (int j = 0; j < model->shape.width && !has_constant_jacobian(model); j++) {
        const real most = model->planar && j == 2 ? TERMINAL_TURN : TERMINAL_DRIFT * model->std[j];
        if (!model->free[j] && !(magnitude(last_target_row(ocp)[j] - terminal->point[j]) < most)) return true;
    }
    return false;
}

// Turn the cost-to-go's weights on each position (x, y) by `angle`.
static void rotate_cost_to_go(const Ocp *ocp, const TerminalCost *terminal, real angle)
{
    if (!terminal->n_positions || !isfinite(angle)) return;
    const int size = ocp->objective.n_last_window, stride = ocp->model.n_indices;
    const real cosine = MATH(cos)(angle), sine = MATH(sin)(angle);
    real *cost = cost_to_go_row(&ocp->model, &ocp->riccati, 0);
    for (int i = 0; i < terminal->n_positions; i++) {
        const int x = terminal->positions[2 * i], y = terminal->positions[2 * i + 1];
        for (int j = 0; j < size; j++) rotate(cost + x * stride + j, cost + y * stride + j, cosine, sine);
        for (int j = 0; j < size; j++) rotate(cost + j * stride + x, cost + j * stride + y, cosine, sine);
    }
}

// Linearise the model at the end of the target, and start the iteration again from the present cost-to-go.
static void linearise_terminal_cost(const Ocp *ocp, const TerminalCost *terminal)
{
    const Model *model = &ocp->model;
    const real *segment = ocp->target + window_index(&model->shape, model->shape.segments - 1),
               *last = last_target_row(ocp);
    if (model->is_multistep)
        differentiate_with_window(model, &ocp->scratch, &ocp->riccati.pattern, segment, ocp->trial, terminal->jacobian);
    else
        differentiate(model, &ocp->scratch, &ocp->riccati.pattern, segment, 1, terminal->jacobian);
    if (model->planar) {
        rotate_cost_to_go(ocp, terminal, last[2] - terminal->point[2]);
        terminal->state->heading = last[2] - segment[row_index(&model->shape, 0) + 2];
    }
    copy(terminal->point, last, model->shape.width);
    terminal->state->status = ITERATING;
    terminal->state->steps = 0;
    terminal->state->stale = false;
}

// Lengthen the cost-to-go by one segment. Returns its largest relative growth in a step.
static real riccati_iteration(const Ocp *ocp, const TerminalCost *terminal)
{
    const Model *model = &ocp->model;
    const Dimensions *shape = &model->shape;
    const int size = ocp->objective.n_last_window;
    real discount = 1, growth = 0, total = 0;
    for (int k = 0; k < shape->span; k++) discount *= DISCOUNT;
    for (int i = 0; i < size; i++) {
        real *row = cost_to_go_row(model, &ocp->riccati, i);
        terminal->diagonal[i] = 2 * row[i];
        copy_scaled(row, discount, row, size);
    }
    factor_segment(model, &ocp->objective, &ocp->riccati, ocp->target, shape->segments - 1, terminal->jacobian,
                   terminal->factor, model->n_indices, 0);
    rotate_cost_to_go(ocp, terminal, terminal->state->heading); // so that each segment starts as this one does
    for (int i = 0; i < size; i++) {
        const real weight = 2 * cost_to_go_row(model, &ocp->riccati, i)[i];
        const real least =
            NO_WEIGHT * ocp->objective.scale / square(model->std[ocp->objective.last_window[i] % shape->width]);
        growth = max(growth, magnitude(weight - terminal->diagonal[i]) / (magnitude(weight) + least));
        total += magnitude(weight) / least;
    }
    return total < OVERFLOWED ? growth / (real)shape->span : INF;
}

static void clear_cost_to_go(const Ocp *ocp)
{
    set_zero(ocp->riccati.half, ocp->model.n_indices * ocp->model.n_indices);
}

// Take the cost of a few more lookaheads, or zero if even that overflows.
static void use_finite_horizon(const Ocp *ocp, const TerminalCost *terminal)
{
    real growth = 0;
    clear_cost_to_go(ocp);
    for (int i = 0; i < FALLBACK_LOOKAHEADS * ocp->model.shape.segments; i++) growth = riccati_iteration(ocp, terminal);
    if (!isfinite(growth)) clear_cost_to_go(ocp);
}

// Make the cost-to-go the terminal cost. Returns the largest relative change on its diagonal.
static real store_terminal_cost(const Ocp *ocp)
{
    const int size = ocp->objective.n_last_window, stride = ocp->model.n_indices;
    const real *cost = cost_to_go_row(&ocp->model, &ocp->riccati, 0);
    real *row = ocp->objective.terminal, change = TINY;
    for (int i = 0; i < size; row += ++i) {
        const real diagonal = cost[i * stride + i];
        change = max(change, magnitude(diagonal - row[i]) / (magnitude(diagonal) + TINY));
        for (int j = 0; j < i; j++) row[j] = cost[i * stride + j] + cost[j * stride + i];
        row[i] = diagonal;
    }
    return change;
}

// Iterate P towards the solution for the present target. Returns the relative change of P.
static real update_terminal_cost(const Ocp *ocp, const TerminalCost *terminal, bool moving)
{
    TerminalState *state = terminal->state;
    const bool has_moved = terminal->updates && (state->stale || has_left_terminal_point(ocp, terminal));
    if (!has_moved && state->status != ITERATING) return 0;
    start_from_terminal_cost(&ocp->model, &ocp->objective, &ocp->riccati);
    if (has_moved) linearise_terminal_cost(ocp, terminal);
    for (int i = 0; i < terminal->updates && state->status == ITERATING; i++) {
        const real growth = riccati_iteration(ocp, terminal);
        state->steps += ocp->model.shape.span;
        if (growth < (moving ? MOVING_TOLERANCE : RESTING_TOLERANCE))
            state->status = SOLVED;
        else if (!isfinite(growth) || state->steps >= RICCATI_STEPS)
            state->status = growth < DIVERGING ? SOLVED : DIVERGED;
    }
    if (state->status == DIVERGED) use_finite_horizon(ocp, terminal);
    return max(store_terminal_cost(ocp), has_moved && ocp->model.planar ? TERMINAL_TURN : 0);
}
