// The solver: sequential quadratic programming (SQP) with a Gauss-Newton Hessian, by single shooting.
//
// Each iteration solves a QP about the plan (qp.h). A backtracking line search on merit = cost + penalty takes the
// step, and the Levenberg-Marquardt damping follows its success (Nocedal and Wright 2006, "Numerical Optimization").
// Ours simulates each trial under the Riccati feedback, as iterative LQR does. `run_sqp`, at the end, is the main loop.
#pragma once

#include "qp.h"
#include "status.h"

static const real MIN_CONTRACTION = 0.03;    // floor of the estimated ratio of successive distances to the optimum
static const real SLOWEST_CONTRACTION = 0.6; // that is put down to the curvature
static const real MIN_DAMPING = 1e-3;
static const real MAX_DAMPING = 1e3;
static const real POOR_DECREASE = 0.25; // of the predicted one: the damping rises for less
static const real GOOD_DECREASE = 0.6;  // and falls for more
enum { MAX_HALVINGS = 5 };              // of the step, in the line search

// SQP stops when `excess` and either `move` or `share` are met. Lengths are in standard deviations.
typedef struct {
    real move;   // the inputs are estimated to lie this near to the optimum
    real share;  // the cost is estimated to lie within this share of the optimum
    real excess; // the violation exceeds the one that the QP predicted by less than this
} SqpTolerance;

// What one iteration has found.
typedef struct {
    bool refactored, damped;
    QpResult qp;
    real move;                // the largest change of an input
    real merit;               // before the step
    real predicted_cost;      // after a full step, by the QP
    real predicted_merit;     // likewise
    real predicted_violation; // likewise
    real length;              // of the step that was taken, or 0
    real new_merit;
} SqpIteration;

// Return the merit's Huber penalty on the soft rows: quadratic as in the QP, and linear beyond `multiplier`.
static real penalty(const Ocp *ocp, const real *trajectory, real multiplier)
{
    const real softness = SOFTNESS / ocp->objective.scale;
    real total = 0;
    for (int row = ocp->rows.first_soft; row < ocp->rows.n_limits && multiplier > 0; row++) {
        const real excess = max(row_excess(&ocp->rows, row, trajectory), 0), force = min(excess / softness, multiplier);
        total += force * (2 * excess - force * softness);
    }
    return total;
}

static real largest_move(const Ocp *ocp)
{
    const Dimensions *shape = &ocp->model.shape;
    real move = 0;
    for (int j = shape->ny; j < shape->width; j++) {
        real most = 0;
        for (int i = row_index(shape, 1) + j; i < shape->size; i += shape->width)
            most = max(most, magnitude(ocp->change[i]));
        move = max(move, most / ocp->model.std[j]);
    }
    return move;
}

// Note what the QP's solution promises. Returns whether that is finite.
static bool predict_merit(const Ocp *ocp, const Iterate *iterate, SqpIteration *it)
{
    const real cost = iterate->state->cost;
    const real change = dot(ocp->step, ocp->step, ocp->n_step) - 2 * dot(ocp->step, ocp->unconstrained, ocp->n_step);
    it->damped = iterate->state->damping > 0;
    it->move = largest_move(ocp);
    it->merit = cost + penalty(ocp, iterate->trajectory, it->qp.multiplier);
    it->predicted_cost = cost + change;
    it->predicted_merit = it->predicted_cost + penalty(ocp, ocp->trial, it->qp.multiplier);
    it->predicted_violation = max_violation(&ocp->rows, ocp->trial);
    if (isfinite(it->move + cost + change)) return true;
    iterate->state->staleness = INF;
    return false;
}

// Whether the QP's solution ends the iteration, and needs no simulation: the model is linear, or the step is tiny.
static bool is_predicted_exactly(const Ocp *ocp, const SqpIteration *it, const SqpTolerance *tolerance)
{
    return it->qp.solved && (ocp->model.linear || (it->move < tolerance->move && !it->damped));
}

static Status accept_prediction(const Ocp *ocp, const Iterate *iterate, const SqpIteration *it)
{
    accept_trial(ocp, iterate, it->predicted_cost);
    return OPTIMAL;
}

// Halve the step until the merit falls, and take it.
static void line_search(const Ocp *ocp, const Iterate *iterate, SqpIteration *it)
{
    it->length = 1;
    for (int halvings = 0; halvings < MAX_HALVINGS; halvings++, it->length /= 2) {
        const real cost = roll_out_step(ocp, iterate, it->length);
        it->new_merit = cost + penalty(ocp, ocp->trial, it->qp.multiplier);
        if (it->new_merit <= it->merit + ROUNDING * magnitude(it->merit)) {
            accept_trial(ocp, iterate, cost);
            return;
        }
    }
    it->length = 0;
    it->new_merit = it->merit;
    roll_out(ocp, iterate, iterate->trajectory, false); // the next iteration linearises about the last simulation
}

// Whether no step was found, even with fresh factors and the most damping.
static bool has_stalled(const Iterate *iterate, const SqpIteration *it)
{
    return it->length == 0 && it->refactored && iterate->state->damping >= MAX_DAMPING;
}

// Raise the damping if the step was cut, or achieved little of the predicted decrease. Lower it if it achieved most,
// or if the step says nothing about the model: when stale factors may have cut it, or the decrease is too small.
static void update_damping(const Ocp *ocp, IterateState *state, const SqpIteration *it, const SqpTolerance *tolerance)
{
    const real predicted = it->merit - it->predicted_merit, achieved = (it->merit - it->new_merit) / predicted;
    const bool is_telling = !ocp->model.linear && (it->refactored || it->length == 1) &&
                            predicted > tolerance->share * magnitude(it->merit);
    if (is_telling && (it->length < 1 || achieved < POOR_DECREASE)) {
        state->damping = min(max(state->damping, MIN_DAMPING) * 3 / max(it->length, (real)0.05), MAX_DAMPING);
        state->staleness = INF;
    } else if (it->damped && !(is_telling && achieved < GOOD_DECREASE)) {
        state->damping = state->damping > MIN_DAMPING ? state->damping / 6 : 0;
        state->staleness = INF;
    }
}

// Estimate the rate of convergence, from the error of the QP's prediction and from the last two moves.
static real estimate_contraction(const SqpIteration *it, real last_move)
{
    if (it->length < 1) return 1;
    const real predicted = magnitude(it->merit - it->predicted_merit) + ROUNDING * magnitude(it->merit) + TINY;
    const real mismatch = magnitude(it->new_merit - it->predicted_merit) / predicted;
    return clip(max(mismatch, it->move / last_move), MIN_CONTRACTION, 1);
}

// Blame the factors for slow convergence, but not for what was as slow with fresh ones: Gauss-Newton lacks the model's
// curvature. Fresh factors are out of date by no more than the plan has moved. A multi-step predictor's iteration is so
// much cheaper than its factors that they always get another try.
static void update_staleness(const Model *model, IterateState *state, const SqpIteration *it, real contraction)
{
    if (!it->refactored) {
        state->staleness = max(state->staleness, contraction - state->best_contraction);
        return;
    }
    state->best_contraction = min(contraction, SLOWEST_CONTRACTION);
    if (!model->plain) state->staleness = max(state->staleness, min(contraction, it->move));
}

static bool has_converged(const Ocp *ocp, const Iterate *iterate, const SqpIteration *it, real contraction,
                          const SqpTolerance *tolerance)
{
    if (ocp->model.linear && it->length == 1) return true; // another QP would be the same
    const real decrease_left = (it->merit - it->predicted_merit) * (it->damped ? 1 : square(contraction));
    const bool is_near = decrease_left < tolerance->share * magnitude(it->merit) ||
                         (!it->damped && contraction * it->move < tolerance->move);
    return is_near && max_violation(&ocp->rows, iterate->trajectory) < it->predicted_violation + tolerance->excess;
}

// Improve `iterate`, which must be the plan that was simulated last. Counts down the `iterations` that are left.
static Status run_sqp(const Ocp *ocp, const Iterate *iterate, int *iterations, const SqpTolerance *tolerance,
                      bool keeps_envelope)
{
    real last_move = INF;
    while (*iterations > 0) {
        SqpIteration it;
        --*iterations;

        it.refactored = linearise(ocp, iterate);
        it.qp = keeps_envelope ? solve_qp_within_envelope(ocp, iterate) : solve_qp(ocp, iterate);
        const Status at_the_end = it.qp.solved ? OPTIMAL : ACTIVE_SET_LIMIT;
        if (!predict_merit(ocp, iterate, &it)) return FAILED;
        if (is_predicted_exactly(ocp, &it, tolerance)) return accept_prediction(ocp, iterate, &it);

        line_search(ocp, iterate, &it);
        if (has_stalled(iterate, &it)) return STALLED;
        update_damping(ocp, iterate->state, &it, tolerance);

        const real contraction = estimate_contraction(&it, last_move);
        if (has_converged(ocp, iterate, &it, contraction, tolerance)) return at_the_end;
        update_staleness(&ocp->model, iterate->state, &it, contraction);
        last_move = it.move;
    }
    return ITERATION_LIMIT;
}
