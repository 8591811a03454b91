// The optimal control problem (OCP) of one step, the solver's iterate, and the forward simulation of a plan.
#pragma once

#include "active_set.h"
#include "constraints.h"
#include "envelope.h"
#include "linearisation.h"
#include "riccati.h"

// Minimise `objective` about `target`, for `model` started from `history`, subject to the constraint `rows`.
typedef struct {
    Model model;
    Objective objective;
    Constraints rows;
    EnvelopeLimits envelope;
    Scratch scratch;
    Riccati riccati;
    real *history;  // the rows -past..0 of a trajectory array
    real *target;   // a whole trajectory array, as are `trial` to `spare`
    real *trial;    // the plan that was simulated last
    real *change;   // the change of the trajectory that the QP's solution makes
    real *error;    // `trial` - `target`
    real *gradient; // half the cost's gradient at `trial`
    real *spare;    // work array
    int n_step;
    real *unconstrained; // the QP's unconstrained solution, in the coordinates w of riccati.h
    real *step;          // the QP's solution, in the same coordinates
} Ocp;

typedef struct {
    real cost;
    real staleness;        // the estimated relative error of the factors
    real best_contraction; // the rate of convergence that was last seen with fresh factors
    real damping;          // Levenberg-Marquardt's weight on the inputs' change, in units of the cost's scale
    bool shifted;          // whether the active set dates from the previous step
} IterateState;

// A plan, and the solver's warm start for it.
typedef struct {
    IterateState *state;
    real *trajectory;
    real *jacobians; // the stored entries of each segment's
    real *factors;   // each segment's Riccati factor [R S]
    real *factored;  // the trajectory at which `factors` were computed
    ActiveSet active;
} Iterate;

static inline real *present_row(const Ocp *ocp) { return ocp->history + row_index(&ocp->model.shape, 0); }

static inline real *last_target_row(const Ocp *ocp)
{
    return ocp->target + row_index(&ocp->model.shape, ocp->model.shape.steps);
}

static inline int factor_size(const Ocp *ocp) { return ocp->riccati.inputs * ocp->riccati.columns; }

static inline real usage_of(const Ocp *ocp, const real *trajectory, Box box)
{
    return envelope_usage(&ocp->envelope, &ocp->model.shape, ocp->target, trajectory, box);
}

// Write the Riccati feedback on the deviation of a segment's window, `here`, from the `planned` one.
static inline void write_feedback(const Ocp *ocp, const real *factor, const real *here, const real *planned, real *out)
{
    const Model *model = &ocp->model;
    const int inputs = ocp->riccati.inputs, columns = ocp->riccati.columns, size = row_index(&model->shape, 1);
    real *deviation = ocp->scratch.window;
    set_sum(deviation, here, -1, planned, size);
    for (int a = 0; a < model->n_angles; a++)
        for (int i = model->angles[a]; i < size; i += model->shape.width) deviation[i] = wrapped(deviation[i]);
    for (int i = 0; i < inputs; i++) out[i] = 0;
    for (int i = inputs; i < columns; i++) out[i] = deviation[model->indices[i]];
    solve(factor, columns, out, inputs, columns);
}

// Simulate the inputs of the plan `planned` from the history into `trial`, and return the cost.
// They are clipped to their hard bounds. With `feedback`, the gains of `iterate` correct the deviations from that plan.
static real roll_out(const Ocp *ocp, const Iterate *iterate, const real *planned, bool feedback)
{
    const Model *model = &ocp->model;
    const Dimensions *shape = &model->shape;
    real *correction = ocp->riccati.vector;
    copy(ocp->trial, ocp->history, row_index(shape, 1));
    set_zero(correction, ocp->riccati.inputs);
    for (int segment = 0; segment < shape->segments; segment++) {
        const real *wanted = planned + window_index(shape, segment);
        real *here = ocp->trial + window_index(shape, segment);
        if (feedback && !model->is_multistep)
            write_feedback(ocp, iterate->factors + segment * factor_size(ocp), here, wanted, correction);
        for (int k = 0; k < shape->span; k++) {
            for (int a = 0; a < shape->nu; a++) {
                const int index = row_index(shape, k + 1) + shape->ny + a;
                const real input = wanted[index] + correction[k * shape->nu + a];
                here[index] = clip_input(&ocp->rows, a, segment + k, input, here[index - shape->width]);
            }
        }
        predict(model, &ocp->scratch, here);
    }
    return evaluate_cost(&ocp->objective, model, ocp->trial, ocp->target, ocp->error, ocp->gradient);
}

// Simulate `iterate` + `length` * `change` under feedback into `trial`, and return the cost.
static real roll_out_step(const Ocp *ocp, const Iterate *iterate, real length)
{
    set_sum(ocp->spare, iterate->trajectory, length, ocp->change, ocp->model.shape.size);
    return roll_out(ocp, iterate, ocp->spare, true);
}

static inline void accept_trial(const Ocp *ocp, const Iterate *iterate, real cost)
{
    copy(iterate->trajectory, ocp->trial, ocp->model.shape.size);
    iterate->state->cost = cost;
}

// Simulate `iterate` from the present history. Returns whether its cost is finite; if not, it is unchanged.
static bool simulate_iterate(const Ocp *ocp, const Iterate *iterate, bool feedback)
{
    const real cost = roll_out(ocp, iterate, iterate->trajectory, feedback);
    if (isfinite(cost)) accept_trial(ocp, iterate, cost);
    return isfinite(cost);
}

static void update_jacobians(const Ocp *ocp, const Iterate *iterate)
{
    differentiate(&ocp->model, &ocp->scratch, &ocp->riccati.pattern, iterate->trajectory, ocp->model.shape.segments,
                  iterate->jacobians);
}

// Compute the Jacobians and the Riccati factors along `iterate`. A multi-step predictor must have predicted it last.
static void refactor(const Ocp *ocp, const Iterate *iterate)
{
    update_jacobians(ocp, iterate);
    factorise(&ocp->model, &ocp->objective, &ocp->riccati, iterate->trajectory, iterate->jacobians, iterate->factors,
              iterate->state->damping);
    copy(iterate->factored, iterate->trajectory, ocp->model.shape.size);
    iterate->state->staleness = 0;
}

// Write to `w` the Newton step for the `gradient` of the OCP, which is overwritten.
static void newton_direction(const Ocp *ocp, const Iterate *iterate, real *w)
{
    backward_pass(&ocp->model, &ocp->riccati, iterate->jacobians, iterate->factors, ocp->gradient, w);
    copy_scaled(w, -1, w, ocp->n_step);
}

// Write the first-order `change` of the trajectory for the step `w`.
static inline void linear_response(const Ocp *ocp, const Iterate *iterate, const real *w, real *change)
{
    set_zero(change, row_index(&ocp->model.shape, 1));
    forward_pass(&ocp->model, &ocp->riccati, iterate->jacobians, iterate->factors, w, change);
}

// Shift the plan by a step, as the next warm start. Its last row and its last factor stay as they are.
static void shift_iterate(const Ocp *ocp, const Iterate *iterate)
{
    const Dimensions *shape = &ocp->model.shape;
    copy(iterate->trajectory, iterate->trajectory + shape->width, shape->size - shape->width);
    iterate->state->shifted = true;
    if (ocp->model.is_multistep || ocp->model.linear) return;
    copy(iterate->factored, iterate->factored + shape->width, shape->size - shape->width);
    copy(iterate->factors, iterate->factors + factor_size(ocp), (shape->segments - 1) * factor_size(ocp));
}
