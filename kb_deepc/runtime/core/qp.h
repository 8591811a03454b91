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
enum {
    ENTERING = 4,  // violated rows that enter the active set in one round. More would often have to leave again
    MAX_ROUNDS = 3 // in one QP, for each input of the plan
};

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

// Write the normals of up to SIMD_WIDTH constraint `rows` in the coordinates w of riccati.h, each to one lane of `w`.
static void write_normals(const Ocp *ocp, const Iterate *iterate, const int *rows, int count, real *w)
{
    const Constraints *all = &ocp->rows;
    const Dimensions *shape = &ocp->model.shape;
    const Riccati *sweep = &ocp->riccati;
    const int size = sweep->inputs * SIMD_WIDTH;
    int last = 0;
    for (int lane = 0; lane < count; lane++) last = max_int(last, all->segments[rows[lane]]);
    set_zero(w + (last + 1) * size, (shape->segments - last - 1) * size);
    set_zero(sweep->lanes, (ocp->model.n_indices + sweep->pattern.rows) * SIMD_WIDTH);
    for (int segment = last; segment >= 0; segment--) {
        if (segment < last) pull_back_lanes(&ocp->model, sweep);
        for (int lane = 0; lane < count; lane++) {
            if (all->segments[rows[lane]] < segment) continue;
            for (int i = all->starts[rows[lane]]; i < all->starts[rows[lane] + 1]; i++) {
                const int index = all->indices[i] - window_index(shape, segment);
                if (index >= row_index(shape, 1) && index < segment_size(shape))
                    sweep->lanes[sweep->slots[index] * SIMD_WIDTH + lane] += all->weights[i];
            }
        }
        eliminate_lanes(&ocp->model, sweep, iterate->jacobians + segment * sweep->pattern.stored,
                        iterate->factors + segment * factor_size(ocp), segment == 0);
        copy(w + segment * size, sweep->lanes, size);
    }
}

// Add constraint `rows` to the active set.
static void activate(const Ocp *ocp, const Iterate *iterate, const int *rows, int count)
{
    for (int first = 0; first < count; first += SIMD_WIDTH) {
        const int lanes = min_int(SIMD_WIDTH, count - first);
        write_normals(ocp, iterate, rows + first, lanes, iterate->active.entering);
        add_active_rows(&iterate->active, rows + first, lanes, ocp->rows.first_soft, SOFTNESS / ocp->objective.scale);
    }
}

// Build the active set again for new Jacobians, from the same constraints, or from those a step earlier after a shift.
static void reactivate(const Ocp *ocp, const Iterate *iterate)
{
    const ActiveSet *active = &iterate->active;
    const int before = *active->count;
    int count = 0;
    clear_active_set(active);
    for (int i = 0; i < before; i++) {
        const int row = iterate->state->shifted ? ocp->rows.earlier[active->rows[i]] : active->rows[i];
        if (row < 0 || active->member[row]) continue;
        active->member[row] = true;
        int place = count++; // in order of time, so that the lanes of a backward pass are about equally long
        for (; place > 0 && ocp->rows.segments[active->rows[place - 1]] > ocp->rows.segments[row]; place--)
            active->rows[place] = active->rows[place - 1];
        active->rows[place] = row;
    }
    activate(ocp, iterate, active->rows, count);
}

static bool has_active_soft_row(const Ocp *ocp, const ActiveSet *active)
{
    for (int i = 0; i < *active->count; i++)
        if (active->rows[i] >= ocp->rows.first_soft) return true;
    return false;
}

// Write a multi-step predictor's unconstrained step from its gradient alone, which is far cheaper than its Jacobian.
// The active rows keep their old normals. Their error enters the gradient, so that the iteration still converges to the
// true optimum (Bock, Diehl, Kostina and Schloeder 2007, "Constrained optimal feedback control of systems governed by
// large differential algebraic equations").
static void adjoint_direction(const Ocp *ocp, const Iterate *iterate)
{
    const Constraints *rows = &ocp->rows;
    const ActiveSet *active = &iterate->active;
    for (int k = 0; k < *active->count; k++) {
        if (active->rows[k] < rows->first_soft) continue; // a bound on the inputs is exact
        for (int i = rows->starts[active->rows[k]]; i < rows->starts[active->rows[k] + 1]; i++)
            ocp->gradient[rows->indices[i]] += active->multipliers[k] * rows->weights[i];
    }
    input_gradient(&ocp->model, &ocp->scratch, ocp->gradient, ocp->unconstrained);
    solve_transposed(iterate->factors, ocp->n_step, ocp->unconstrained, ocp->n_step, ocp->n_step);
    copy_scaled(ocp->unconstrained, -1, ocp->unconstrained, ocp->n_step);
    for (int k = 0; k < *active->count; k++)
        if (active->rows[k] >= rows->first_soft)
            add_scaled(ocp->unconstrained, active->multipliers[k], normal_of(active, k), ocp->n_step);
}

// Set up the QP about the plan that was simulated last. Returns whether the factors were computed again.
static bool linearise(const Ocp *ocp, const Iterate *iterate)
{
    const Model *model = &ocp->model;
    IterateState *state = iterate->state;
    const bool refactors =
        model->linear ? state->staleness > 0 : state->staleness > MAX_STALENESS || has_drifted(ocp, iterate);
    const bool needs_jacobians =
        !model->linear && (!model->plain || (state->shifted && has_active_soft_row(ocp, &iterate->active)));
    if (refactors)
        refactor(ocp, iterate);
    else if (needs_jacobians)
        update_jacobians(ocp, iterate);
    if (refactors || needs_jacobians || model->linear)
        newton_direction(ocp, iterate, ocp->unconstrained);
    else
        adjoint_direction(ocp, iterate);
    if (refactors || needs_jacobians) reactivate(ocp, iterate);
    state->shifted = false;
    return refactors;
}

// Write the inactive `rows` that `trial` violates most, the worst first. Returns their number, up to `ENTERING`.
static int most_violated_rows(const Ocp *ocp, const ActiveSet *active, int rows[ENTERING + 1])
{
    real excesses[ENTERING + 1];
    int count = 0;
    for (int row = 0; row < ocp->rows.n_limits; row++) {
        if (active->member[row]) continue;
        const real excess = row_excess(&ocp->rows, row, ocp->trial);
        if (!(excess > FEASIBLE)) continue;
        int place = count;
        for (; place > 0 && excesses[place - 1] < excess; place--) {
            excesses[place] = excesses[place - 1];
            rows[place] = rows[place - 1];
        }
        excesses[place] = excess;
        rows[place] = row;
        count = min_int(count + 1, ENTERING);
    }
    return count;
}

// Write the QP's solution `step`, the `change` that it makes, and the linearised new plan as `trial`.
static QpResult solve_qp(const Ocp *ocp, const Iterate *iterate)
{
    const ActiveSet *active = &iterate->active;
    QpResult result = {false, 0};
    for (int rounds = 0, known = 0;; rounds++) {
        for (int i = known; i < *active->count; i++)
            active->excess[i] = row_excess(&ocp->rows, active->rows[i], iterate->trajectory) +
                                dot(ocp->unconstrained, normal_of(active, i), ocp->n_step);
        solve_dual(active, known, ocp->unconstrained, ocp->step);
        linear_response(ocp, iterate, ocp->step, ocp->change);
        set_sum(ocp->trial, iterate->trajectory, 1, ocp->change, ocp->model.shape.size);
        int violated[ENTERING + 1];
        const int count = most_violated_rows(ocp, active, violated);
        result.solved = count == 0;
        if (result.solved || is_full(active) || rounds == MAX_ROUNDS * ocp->n_step) break;
        known = *active->count;
        activate(ocp, iterate, violated, min_int(count, active->n_rows - known));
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
