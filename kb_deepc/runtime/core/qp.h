// The QP of one SQP iteration: the OCP, linearised along the plan, in the change du of the inputs.
//
//     minimise  g' du + du' (H + damping) du / 2 + |violations|^2 / SOFTNESS   within the hard input bounds
//
// H is the Gauss-Newton Hessian. riccati.h factors it, and active_set.h finds the multipliers. The gradient g is always
// exact. The factors only set the rate of convergence, so they are reused across iterations and control steps until
// they are too inaccurate.
#pragma once

#include "ocp.h"

static const real SOFTNESS = 1e-7; // a violation e, in standard deviations, costs e^2 / SOFTNESS times the cost's scale
static const real MAX_STALENESS = 0.2; // the relative error allowed in the factors. More saves factorisations
static const real MAX_DRIFT = 0.3;     // standard deviations by which an output may move before it is factored again
static const real FEASIBLE = BY_PRECISION(1e-9, 1e-5); // a violation that is only rounding
enum { MAX_ENTRIES = 3 }; // rows that may enter the active set in one QP, for each input of the plan

typedef struct {
    bool solved;     // within the limits on the active set
    real multiplier; // twice the largest of a soft row
} QpResult;

// Whether an output of the plan has moved by `MAX_DRIFT` since the factors were computed.
static bool has_drifted(const Ocp *ocp, const Iterate *iterate)
{
    const Model *model = &ocp->model;
    for (int j = 0; j < model->shape.ny; j++) {
        if (model->free[j]) continue;
        for (int i = row_index(&model->shape, 0) + j; i < model->shape.size; i += model->shape.width)
            if (!(magnitude(iterate->trajectory[i] - iterate->factored[i]) < MAX_DRIFT * model->std[j])) return true;
    }
    return false;
}

// Add a constraint `row` to the active set, with its normal in the coordinates w of riccati.h.
static void activate(const Ocp *ocp, const Iterate *iterate, int row)
{
    const Constraints *rows = &ocp->rows;
    const Dimensions *shape = &ocp->model.shape;
    real *gradient = ocp->error;
    set_zero(gradient, window_index(shape, rows->segments[row]) + segment_size(shape));
    for (int i = rows->starts[row]; i < rows->starts[row + 1]; i++) gradient[rows->indices[i]] = rows->weights[i];
    backward_pass(&ocp->model, &ocp->riccati, iterate->jacobians, iterate->factors, rows->segments[row], gradient,
                  normal_of(&iterate->active, *iterate->active.count));
    add_active_row(&iterate->active, row, row >= rows->first_soft ? SOFTNESS / ocp->objective.scale : 0);
}

// Build the active set again for new Jacobians, from the same constraints, or from those a step earlier after a shift.
static void reactivate(const Ocp *ocp, const Iterate *iterate)
{
    const ActiveSet *active = &iterate->active;
    const int count = *active->count;
    clear_active_set(active);
    for (int i = 0; i < count; i++) {
        const int row = iterate->state->shifted ? ocp->rows.earlier[active->rows[i]] : active->rows[i];
        if (row >= 0 && !active->member[row]) activate(ocp, iterate, row);
    }
}

static bool has_active_soft_row(const Ocp *ocp, const ActiveSet *active)
{
    for (int i = 0; i < *active->count; i++)
        if (active->rows[i] >= ocp->rows.first_soft) return true;
    return false;
}

// Set up the QP about the plan that was simulated last. Returns whether the factors were computed again.
static bool linearise(const Ocp *ocp, const Iterate *iterate)
{
    const Model *model = &ocp->model;
    const real staleness = iterate->state->staleness;
    const bool refactors = model->linear ? staleness > 0 : staleness > MAX_STALENESS || has_drifted(ocp, iterate);
    const bool needs_jacobians = !model->linear && (!model->plain || has_active_soft_row(ocp, &iterate->active));
    if (refactors)
        refactor(ocp, iterate);
    else if (needs_jacobians)
        update_jacobians(ocp, iterate);
    if (refactors || needs_jacobians || model->linear) {
        newton_direction(ocp, iterate, ocp->unconstrained);
    } else { // a multi-step predictor's gradient is far cheaper than its Jacobian
        input_gradient(model, &ocp->scratch, ocp->gradient, ocp->unconstrained);
        solve_transposed(iterate->factors, ocp->n_step, ocp->unconstrained, ocp->n_step, ocp->n_step);
        copy_scaled(ocp->unconstrained, -1, ocp->unconstrained, ocp->n_step);
    }
    if (refactors || needs_jacobians) reactivate(ocp, iterate);
    iterate->state->shifted = false;
    return refactors;
}

// Return the inactive row that `trial` violates most, or -1.
static int most_violated_row(const Ocp *ocp, const ActiveSet *active)
{
    int worst = -1;
    real most = FEASIBLE;
    for (int row = 0; row < ocp->rows.n_limits; row++) {
        const real excess = row_excess(&ocp->rows, row, ocp->trial);
        if (excess > most && !active->member[row]) {
            worst = row;
            most = excess;
        }
    }
    return worst;
}

// Write the QP's solution `step`, the `change` that it makes, and the linearised new plan as `trial`.
static QpResult solve_qp(const Ocp *ocp, const Iterate *iterate)
{
    const ActiveSet *active = &iterate->active;
    QpResult result = {false, 0};
    for (int entries = 0, known = 0;; entries++) {
        for (int i = known; i < *active->count; i++)
            active->excess[i] = row_excess(&ocp->rows, active->rows[i], iterate->trajectory) +
                                dot(ocp->unconstrained, normal_of(active, i), ocp->n_step);
        solve_dual(active, ocp->unconstrained, ocp->step);
        linear_response(ocp, iterate, ocp->step, ocp->change);
        set_sum(ocp->trial, iterate->trajectory, 1, ocp->change, ocp->model.shape.size);
        const int worst = most_violated_row(ocp, active);
        result.solved = worst < 0;
        if (result.solved || is_full(active) || entries == MAX_ENTRIES * ocp->n_step) break;
        known = *active->count;
        activate(ocp, iterate, worst);
    }
    for (int i = 0; i < *active->count; i++)
        if (active->rows[i] >= ocp->rows.first_soft)
            result.multiplier = max(result.multiplier, 2 * active->multipliers[i]);
    return result;
}

// If the constraints push the QP's plan out of the envelope, relax them to admit a plan on its boundary.
// That plan lies between the QP's solution and the unconstrained one. Returns whether they were relaxed.
static bool relax_to_envelope(const Ocp *ocp, const Iterate *iterate)
{
    const Dimensions *shape = &ocp->model.shape;
    const Box box = is_violated(&ocp->rows, iterate->trajectory, true) ? BOUNDED : WIDER;
    const real usage = usage_of(ocp, ocp->trial, box);
    if (usage <= 1) return false;
    real *plan = ocp->error, *towards = ocp->spare;
    linear_response(ocp, iterate, ocp->unconstrained, plan);
    set_sum(towards, ocp->change, -1, plan, shape->size);
    add_scaled(plan, 1, iterate->trajectory, shape->size);
    if (!(usage_of(ocp, plan, box) < usage)) return false;
    const StepLengths lengths = step_lengths(&ocp->envelope, shape, ocp->target, plan, shape->steps, towards, box);
    add_scaled(plan, lengths.allowed, towards, shape->size);
    relax_to(&ocp->rows, plan);
    return true;
}

// Solve the QP, with the user's constraints relaxed where only a plan outside the envelope could satisfy them.
static QpResult solve_qp_within_envelope(const Ocp *ocp, const Iterate *iterate)
{
    undo_relaxation(&ocp->rows);
    const QpResult result = solve_qp(ocp, iterate);
    return result.multiplier > 0 && relax_to_envelope(ocp, iterate) ? solve_qp(ocp, iterate) : result;
}
