// Target calculation under constraints: if a setpoint r violates them, find the nearest admissible steady state.
//
//     minimise (x - r)' Q (x - r)   such that   f(x, u) = x   and   c(x, u) <= -margin
//
// It is the steady-state problem of Limon, Alvarado, Alamo and Camacho (2008), "MPC for tracking piecewise constant
// references for constrained linear systems". Ours is solved apart from the plan, by SQP with a trust region, and with
// f(x, u) = x as a heavy penalty. A plan for that target has no active constraint, so noise does not make its inputs
// chatter. Input bounds are left to the plan, since a saturated input is quiet anyway.
#pragma once

#include "target.h"

// The damping regularises the step in the variables that are otherwise undetermined. The others are in standard
// deviations. With a smaller radius, a point that has come off its constraint would pass for converged.
static const real STEADY_DAMPING = 1e-10;
static const real STEADY_DELTA = BY_PRECISION(1e-5, 1e-2);     // the step of finite differences
static const real STEADY_TOLERANCE = BY_PRECISION(1e-5, 1e-4); // a shorter step ends the iteration
static const real FIRST_RADIUS = 0.5;                          // of the trust region
static const real MIN_RADIUS = 1e-3;
static const real MAX_RADIUS = 1e3;
enum { STEADY_ITERATIONS = 24 }; // in one control step. The next step goes on from there

typedef struct {
    bool replaced; // the reference was changed
    bool solving;  // `point` is in use
    bool solved;
    bool binding; // `point` lies on a constraint
    real radius;
} TargetProblemState;

// Constraint i is forms[i] @ row <= limits[i] - margins[i], on a row of a trajectory array.
typedef struct {
    TargetProblemState *state;
    const real *box;   // (2, nx): a reference on or beyond these bounds is moved into `inner`
    const real *inner; // `box` less the margins
    int n_limits;
    const real *forms, *limits, *margins;
    const bool *on_goal;  // marks the constraints that r alone decides: they read no input or unweighted state
    const bool *weighted; // marks the states with a weight
    int n_variables;
    const int *variables; // the columns of the states and the inputs
    const real *weights;  // Q, for states in standard deviations
    const real *drift;    // the usual size of f(x, u) - x
    real *goal;           // r
    real *nearest;        // the last row of the reference, after it was made admissible
    real *point;          // the iterate: a row of the trajectory
    real *last_step;
    real *values, *jacobian, *factor, *unconstrained, *step; // work arrays
    ActiveSet active;
} TargetProblem;

// Clip each state that reaches a bound in any row. Returns whether the last row has changed.
static bool clip_reference(const Ocp *ocp, const TargetProblem *problem, real *reference, int rows)
{
    const int nx = ocp->model.shape.nx;
    bool changed = false;
    for (int j = 0; j < nx; j++) {
        if (problem->box[j] == -INF && problem->box[nx + j] == INF) continue;
        const real away = reference[j] - present_row(ocp)[j],
                   turns = is_angle(&ocp->model, j) ? away - wrapped(away) : 0;
        real low = -INF, high = INF;
        for (int k = 0; k < rows; k++) {
            if (reference[k * nx + j] - turns <= problem->box[j]) low = problem->inner[j] + turns;
            if (reference[k * nx + j] - turns >= problem->box[nx + j]) high = problem->inner[nx + j] + turns;
        }
        changed = changed || reference[(rows - 1) * nx + j] < low || reference[(rows - 1) * nx + j] > high;
        for (int k = 0; k < rows; k++) reference[k * nx + j] = clip(reference[k * nx + j], low, high);
    }
    return changed;
}

// Whether `row` lies on or beyond a constraint. Only constraints with this value of `on_goal` are tested.
static bool reaches_constraint(const TargetProblem *problem, const real *row, int width, bool on_goal)
{
    for (int i = 0; i < problem->n_limits; i++) {
        const real excess = dot(problem->forms + i * width, row, width) - problem->limits[i];
        if (problem->on_goal[i] == on_goal && (excess > 0 || (excess == 0 && problem->margins[i] > 0))) return true;
    }
    return false;
}

// Write f(x, u) - x and the constraints to `values`, at `point` with `delta` added to one `column`.
static void evaluate_steady_state(const Ocp *ocp, const TargetProblem *problem, int column, real delta, real *values)
{
    const Model *model = &ocp->model;
    const Dimensions *shape = &model->shape;
    real *row = ocp->trial, *drift = ocp->error;
    copy(row, problem->point, shape->width);
    row[column] += delta;
    measure(model, row);
    for (int i = shape->width; i < segment_size(shape); i += shape->width) copy(row + i, row, shape->width);
    prediction_errors(model, &ocp->scratch, row, 1, drift);
    for (int j = 0; j < shape->nx; j++) {
        const bool may_run_on = model->free[j] && !problem->weighted[j];
        values[j] = may_run_on ? 0 : drift[(shape->span - 1) * shape->ny + j] / problem->drift[j];
    }
    for (int i = 0; i < problem->n_limits; i++)
        values[shape->nx + i] =
            dot(problem->forms + i * shape->width, row, shape->width) - problem->limits[i] + problem->margins[i];
}

// Write the `values` at `point`, and their `jacobian` by forward differences, with a row for each variable.
static void linearise_steady_state(const Ocp *ocp, const TargetProblem *problem)
{
    const int count = ocp->model.shape.nx + problem->n_limits;
    evaluate_steady_state(ocp, problem, 0, 0, problem->values);
    for (int i = 0; i < problem->n_variables; i++) {
        real *row = problem->jacobian + i * count;
        evaluate_steady_state(ocp, problem, problem->variables[i], STEADY_DELTA * ocp->model.std[problem->variables[i]],
                              row);
        for (int j = 0; j < count; j++) row[j] = (row[j] - problem->values[j]) / STEADY_DELTA;
    }
}

// Factor the QP's Hessian, and write its unconstrained solution. Returns the distance from `point` to the goal.
static real set_up_steady_qp(const Model *model, const TargetProblem *problem)
{
    const int nx = model->shape.nx, size = problem->n_variables, count = nx + problem->n_limits;
    real *towards = problem->step, distance = TINY;
    for (int j = 0; j < nx; j++) {
        const real away = problem->weighted[j] ? problem->goal[j] - problem->point[j] : 0;
        towards[j] = (is_angle(model, j) ? wrapped(away) : away) / model->std[j];
        distance = max(distance, magnitude(towards[j]));
    }
    for (int i = 0; i < size; i++) {
        const real *row = problem->jacobian + i * count;
        problem->unconstrained[i] = -dot(row, problem->values, nx);
        if (i < nx)
            problem->unconstrained[i] +=
                min(1, problem->state->radius / distance) * dot(problem->weights + i * nx, towards, nx);
        for (int j = i; j < size; j++)
            problem->factor[i * size + j] =
                dot(row, problem->jacobian + j * count, nx) + (j < nx ? problem->weights[i * nx + j] : 0);
        problem->factor[i * size + i] += STEADY_DAMPING;
    }
    cholesky(problem->factor, size, size);
    solve_transposed(problem->factor, size, problem->unconstrained, size, size);
    return distance;
}

static void write_steady_normal(const TargetProblem *problem, int nx, int constraint, real *normal)
{
    const int size = problem->n_variables;
    for (int i = 0; i < size; i++) normal[i] = problem->jacobian[i * (nx + problem->n_limits) + nx + constraint];
    solve_transposed(problem->factor, size, normal, size, size);
}

// Write the QP's solution to `step`, in standard deviations.
static void solve_steady_qp(const TargetProblem *problem, int nx)
{
    const ActiveSet *active = &problem->active;
    const int size = problem->n_variables;
    clear_active_set(active);
    copy(problem->step, problem->unconstrained, size);
    for (int entries = 0; entries < 3 * problem->n_limits && !is_full(active); entries++) {
        real *normal = normal_of(active, *active->count), most = 0;
        int worst = -1;
        for (int i = 0; i < problem->n_limits; i++) {
            if (active->member[i]) continue;
            write_steady_normal(problem, nx, i, normal);
            const real excess =
                (problem->values[nx + i] + dot(normal, problem->step, size)) / MATH(sqrt)(dot(normal, normal, size));
            if (excess > most && excess < INF) {
                worst = i;
                most = excess;
            }
        }
        if (worst < 0) break;
        write_steady_normal(problem, nx, worst, normal);
        active->excess[*active->count] = problem->values[nx + worst] + dot(normal, problem->unconstrained, size);
        for (int i = 0; i < size; i++) active->entering[i * SIMD_WIDTH] = normal[i];
        add_active_rows(active, &worst, 1, 0, 0);
        solve_dual(active, 0, problem->unconstrained, problem->step);
    }
    solve(problem->factor, size, problem->step, size, size);
}

// Take one Gauss-Newton SQP step. Returns its length.
static real improve_steady_state(const Ocp *ocp, const TargetProblem *problem)
{
    TargetProblemState *state = problem->state;
    const int size = problem->n_variables;
    linearise_steady_state(ocp, problem);
    const real distance = set_up_steady_qp(&ocp->model, problem);
    solve_steady_qp(problem, ocp->model.shape.nx);
    const real length = MATH(sqrt)(dot(problem->step, problem->step, size));
    state->binding = isfinite(length) && *problem->active.count > 0;
    if (!isfinite(length)) return 0;
    for (int i = 0; i < size; i++)
        problem->point[problem->variables[i]] += problem->step[i] * ocp->model.std[problem->variables[i]];
    // The constraints' curvature is left out, so a step that turns back has gone too far.
    const bool turned_back = dot(problem->step, problem->last_step, size) < 0;
    state->radius = clip(turned_back ? min(state->radius, distance) / 2 : 2 * state->radius, MIN_RADIUS, MAX_RADIUS);
    copy(problem->last_step, problem->step, size);
    return length;
}

// Iterate on `point`, if the `goal` or the last target violates a constraint.
static void solve_setpoint(const Ocp *ocp, const TargetProblem *problem, const real *goal, bool cold, bool disturbed)
{
    TargetProblemState *state = problem->state;
    const int nx = ocp->model.shape.nx, width = ocp->model.shape.width;
    const bool changed = cold || !are_equal(goal, problem->goal, nx);
    bool needed = state->solving && !cold && (state->binding || !(changed || state->solved));
    if (changed) {
        copy(problem->goal, goal, nx);
        copy(ocp->trial, ocp->model.center, width);
        copy(ocp->trial, goal, nx);
        measure(&ocp->model, ocp->trial);
        needed = needed || state->replaced || reaches_constraint(problem, ocp->trial, width, true);
    }
    if (changed || disturbed) state->solved = false;
    if (!needed && !cold && !state->solved) needed = reaches_constraint(problem, last_target_row(ocp), width, false);
    if (needed && (cold || !state->solving)) copy(problem->point, present_row(ocp), width);
    if (needed && (changed || !state->solving)) state->radius = FIRST_RADIUS;
    state->solving = needed;
    for (int i = 0; i < STEADY_ITERATIONS && needed && !state->solved; i++)
        state->solved = improve_steady_state(ocp, problem) <= STEADY_TOLERANCE;
}

// Move the `rows` of `reference` to within the constraints. `disturbed` says that the model has changed.
// A moving reference is clipped to the state bounds. A setpoint becomes the nearest admissible steady state.
static void make_admissible(const Ocp *ocp, const TargetProblem *problem, real *reference, int rows, bool cold,
                            bool disturbed)
{
    TargetProblemState *state = problem->state;
    const int nx = ocp->model.shape.nx;
    state->replaced = clip_reference(ocp, problem, reference, rows);
    if (problem->n_limits && distinct_rows(reference, rows, nx) == 1) {
        solve_setpoint(ocp, problem, reference, cold, disturbed);
    } else {
        state->solving = false;
        problem->goal[0] = NAN;
    }
    if (state->solving && state->binding) {
        state->replaced = true;
        for (int i = 0; i < rows * nx; i++)
            if (problem->weighted[i % nx]) reference[i] = problem->point[i % nx];
    }
    copy(problem->nearest, reference + (rows - 1) * nx, nx);
}
