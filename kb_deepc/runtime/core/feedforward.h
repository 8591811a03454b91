// Finds the target's inputs and unweighted states: the steady state of a setpoint, or a feed-forward for a trajectory.
//
//     minimise |W (predicted outputs - target outputs)|^2 + ridge^2 |c|^2   over the coefficients c of target.h
//
// This is model inversion by nonlinear least squares, with W from the predictor's held-out errors. It is solved by
// Gauss-Newton with a finite-difference Jacobian. While the reference changes little, each control step takes one chord
// step: an iteration with the old Jacobian.
#pragma once

#include "target.h"

static const real FIT_RIDGE = 0.1; // a coefficient of one standard deviation costs as much as so many prediction errors
static const real POOR_FIT = 9;    // squared prediction errors per state: above this, the other `starts` are tried
static const real BETTER_FIT = 0.1; // another start must cut the misfit to this share, since it lies farther away
static const real DATA_EDGE = 1.9;  // standard deviations
static const real DATA_EDGE_PENALTY = 2500;             // on the squared distance beyond that
static const real FIT_DELTA = BY_PRECISION(1e-4, 1e-2); // standard deviations: the step of finite differences
static const real FIT_TOLERANCE = 1e-3;                 // standard deviations: a shorter step ends the iteration
static const real LONGEST_FIT_STEP = 1; // standard deviations. Longer steps jump between an arm's kinematic solutions
enum {
    SETPOINT_ITERATIONS = 16, // of a fit from scratch
    MOVING_ITERATIONS = 4,    // likewise, for a moving reference
    COLUMNS_PER_STEP = 4      // of the Jacobian, recomputed in a control step. More tracks sooner, but is slower
};

static inline int coefficient_count(const Target *target) { return target->state->basis_size * target->n_columns; }

// Return how many steps have residuals. At a setpoint all segments are alike, so one is enough.
static inline int fitted_steps(const Ocp *ocp, const Target *target)
{
    return is_moving(target) ? ocp->model.shape.steps : ocp->model.shape.span;
}

// Write the weighted `residuals` for the present coefficients. Returns the value of the objective.
static real misfit(const Ocp *ocp, const Target *target, real *residuals)
{
    const Dimensions *shape = &ocp->model.shape;
    const int steps = fitted_steps(ocp, target), ny = shape->ny, count = coefficient_count(target);
    write_target(ocp, target, steps);
    prediction_errors(&ocp->model, &ocp->scratch, ocp->target, steps / shape->span, target->residual);
    for (int step = 0, k = 0; step < steps; step++, k = k + 1 < shape->span ? k + 1 : 0) { // k counts within a segment
        const real *segment = target->residual + (step - k) * ny;
        for (int j = 0; j < ny; j++) {
            real total = 0;
            for (int i = 0; i <= k && target->scale[j] != 0; i++)
                total += target->whiten[k * shape->span + i] * segment[i * ny + j];
            residuals[step * ny + j] = total * target->scale[j];
        }
    }
    return dot(residuals, residuals, steps * ny) +
           square(FIT_RIDGE) * dot(target->coefficients, target->coefficients, count);
}

static inline real *fit_jacobian_row(const Ocp *ocp, const Target *target, int i)
{
    return target->jacobian + i * ocp->model.shape.steps * ocp->model.shape.ny;
}

// Recompute the Jacobian's columns from `valid_columns` to `last`, and factor the normal equations.
static void update_fit_jacobian(const Ocp *ocp, const Target *target, int last)
{
    const Dimensions *shape = &ocp->model.shape;
    const int count = fitted_steps(ocp, target) * shape->ny, size = coefficient_count(target);
    if (target->state->valid_columns == 0) copy(target->point, ocp->target + row_index(shape, 1), shape->width);
    for (int i = target->state->valid_columns; i < last; i++) {
        const real coefficient = target->coefficients[i];
        real *row = fit_jacobian_row(ocp, target, i);
        target->coefficients[i] = coefficient + FIT_DELTA;
        misfit(ocp, target, row);
        target->coefficients[i] = coefficient;
        add_scaled(row, -1, target->weighted, count);
        copy_scaled(row, 1 / FIT_DELTA, row, count);
    }
    for (int i = 0; i < size; i++) {
        for (int j = i; j < size; j++)
            target->factor[i * size + j] =
                dot(fit_jacobian_row(ocp, target, i), fit_jacobian_row(ocp, target, j), count);
        target->factor[i * size + i] += square(FIT_RIDGE);
    }
    cholesky(target->factor, size, size);
    target->state->valid_columns = last;
}

// Write the negated Gauss-Newton step, or zeros if it is not finite. Returns its largest magnitude.
static real solve_fit_step(const Ocp *ocp, const Target *target)
{
    const int count = fitted_steps(ocp, target) * ocp->model.shape.ny, size = coefficient_count(target);
    real longest = TINY;
    for (int i = 0; i < size; i++)
        target->step[i] = dot(target->weighted, fit_jacobian_row(ocp, target, i), count) +
                          square(FIT_RIDGE) * target->coefficients[i];
    solve_cholesky(target->factor, target->step, size);
    if (!isfinite(dot(target->step, target->step, size))) set_zero(target->step, size);
    for (int i = 0; i < size; i++) longest = max(longest, magnitude(target->step[i]));
    return longest;
}

// Return a penalty for a target state outside the recorded range, as on the far side of a joint's stop.
static real beyond_data(const Model *model, const Target *target)
{
    real total = 0;
    for (int i = 0; i < target->n_columns; i++) {
        const int j = target->columns[i];
        const real now = (target->origin[j] - model->center[j]) / model->std[j];
        if (j < model->shape.nx && !is_angle(model, j) && magnitude(now) < DATA_EDGE + 1)
            total += square(max(magnitude(now + target->coefficients[i]) - max(DATA_EDGE, magnitude(now)), 0));
    }
    return DATA_EDGE_PENALTY * total;
}

// Minimise the misfit, and return it. For a moving reference the Jacobian is costly, and is computed once.
static real gauss_newton(const Ocp *ocp, const Target *target)
{
    const int size = coefficient_count(target),
              iterations = is_moving(target) ? MOVING_ITERATIONS : SETPOINT_ITERATIONS;
    real least = misfit(ocp, target, target->weighted);
    for (int iteration = 0; iteration < iterations; iteration++) {
        if (iteration == 0 || !is_moving(target)) {
            target->state->valid_columns = 0;
            update_fit_jacobian(ocp, target, size);
        }
        const real longest = solve_fit_step(ocp, target);
        real length = min(1, LONGEST_FIT_STEP / longest);
        add_scaled(target->coefficients, -length, target->step, size);
        if (longest < FIT_TOLERANCE) break;
        real found = misfit(ocp, target, target->weighted);
        while (!(found < least) && length * longest > FIT_TOLERANCE) {
            length /= 2;
            add_scaled(target->coefficients, length, target->step, size);
            found = misfit(ocp, target, target->weighted);
        }
        if (!(found < least)) break;
        least = found;
    }
    return least + beyond_data(&ocp->model, target);
}

// Iterate from the present coefficients. If a setpoint then fits poorly, try the other `starts` too.
static void fit_fully(const Ocp *ocp, const Target *target)
{
    const int count = target->n_columns;
    real least = gauss_newton(ocp, target);
    for (int start = 0; start < target->n_starts && !is_moving(target); start++) {
        if (least < POOR_FIT * (real)ocp->model.shape.nx) break;
        copy(target->best, target->coefficients, count);
        copy(target->coefficients, target->starts + start * count, count);
        const real found = gauss_newton(ocp, target);
        if (found < BETTER_FIT * least) {
            least = found;
        } else {
            copy(target->coefficients, target->best, count);
            target->state->valid_columns = 0;
        }
    }
    target->state->converged = true;
}

// Whether the target has moved so far from `point` that the Jacobian is out of date.
static bool has_left_fit_point(const Ocp *ocp, const Target *target)
{
    const Model *model = &ocp->model;
    const real *first = ocp->target + row_index(&model->shape, 1);
    if (has_constant_jacobian(model)) return false;
    for (int j = model->planar ? 3 : 0; j < model->shape.width; j++)
        if (!model->free[j] && !(magnitude(first[j] - target->point[j]) < FAR * model->std[j])) return true;
    return false;
}

// Take one step with the old Jacobian. If the target has moved, recompute a few of its columns first.
static void fit_by_chord(const Ocp *ocp, const Target *target)
{
    TargetState *state = target->state;
    const int size = coefficient_count(target);
    misfit(ocp, target, target->weighted);
    if (state->valid_columns == size && has_left_fit_point(ocp, target)) state->valid_columns = 0;
    if (state->valid_columns < size)
        update_fit_jacobian(ocp, target, min_int(state->valid_columns + COLUMNS_PER_STEP, size));
    const real longest = solve_fit_step(ocp, target);
    add_scaled(target->coefficients, -min(1, LONGEST_FIT_STEP / longest), target->step, size);
    state->converged = longest < square(FIT_TOLERANCE);
}
