// Target calculation: from the reference r to the states and inputs that the cost is measured from.
//
// For a setpoint it solves f(x, u) = x with x = r in the weighted states (Muske and Rawlings 1993, "Model predictive
// control with linear models"), so that the input weight causes no offset. Ours solves this by least squares
// (feedforward.h), for nonlinear models and moving references too, warm-started from the last step's solution.
#pragma once

#include "feedforward.h"

// Standard deviations by which a preview may differ from the last one, and still continue it.
static const real SAME_PREVIEW = BY_PRECISION(1e-9, 1e-4);

// Write the `row` that follows two others at the same velocity. A planar pose goes on along its arc.
static void extrapolate_row(const Model *model, const real *last_two, real *row)
{
    const real *last = last_two + model->shape.width;
    set_sum(row, last, -1, last_two, model->shape.ny);
    if (model->planar) rotate(row, row + 1, MATH(cos)(row[2]), MATH(sin)(row[2]));
    add_scaled(row, 1, last, model->shape.ny);
}

// Whether the first row of `reference` is the second row of the last one.
static bool continues_preview(const Model *model, const Target *target, const real *reference)
{
    const int nx = model->shape.nx;
    if (target->state->rows < 2) return false;
    for (int j = 0; j < nx; j++)
        if (!(magnitude(reference[j] - target->reference[nx + j]) < SAME_PREVIEW * model->std[j])) return false;
    return true;
}

static bool is_far_from(const Model *model, const Target *target, const real *row, const real *before)
{
    for (int j = 0; j < model->shape.ny; j++)
        if (target->given[j] && !(magnitude(row[j] - before[j]) < FAR * model->std[j])) return true;
    return false;
}

// Write the reference to `base`, with angles and quaternions continuous. Returns whether the reference jumped.
static bool write_reference(const Ocp *ocp, const Target *target, const real *reference, int rows, bool moving,
                            bool restart)
{
    const Model *model = &ocp->model;
    const Dimensions *shape = &model->shape;
    const int nx = shape->nx, width = shape->width, end = (rows - 1) * nx;
    real *first = target->base + row_index(shape, 1), *row = ocp->trial;
    const bool continued = moving && !restart && continues_preview(model, target, reference);
    const bool sliding = moving && !restart && rows == target->state->rows && rows == target->horizon &&
                         !are_equal(reference + end, target->reference + end, nx);
    const real *before = restart ? present_row(ocp) : first;
    copy(target->reference, reference, rows * nx);
    write_continuous_row(model, reference, before, row);
    const bool jumped = restart || (!continued && is_far_from(model, target, row, before));
    if (jumped && !model->is_multistep) // start a NARX model's fit at the plant, to find the nearest solution
        copy(target->origin, present_row(ocp), shape->ny);
    copy(target->base, target->base + width, row_index(shape, 1));
    for (int k = 0; k < shape->steps; k++) {
        if (k > 0 && k < rows)
            write_continuous_row(model, reference + k * nx, first + (k - 1) * width, row);
        else if (k > 0 && sliding)
            extrapolate_row(model, first + (k - 2) * width, row);
        for (int j = 0; j < width; j++)
            first[k * width + j] = j < shape->ny && target->given[j] ? row[j] : target->origin[j];
    }
    for (int k = 1; k <= shape->past + 1 && !continued; k++) // a new reference has come at its first velocity
        for (int j = 0; j < width; j++)
            first[j - k * width] = first[j] - (moving ? first[width + j] - first[j] : 0) * (real)k;
    return jumped;
}

// Add the drift predicted at a setpoint to its target, so that the controller does not act on this model error.
static void follow_drift(const Ocp *ocp, const Target *target)
{
    const Dimensions *shape = &ocp->model.shape;
    real *predicted = ocp->scratch.segment;
    copy(predicted, ocp->target, shape->size);
    predict(&ocp->model, &ocp->scratch, predicted);
    for (int k = 0; k < shape->span; k++) {
        for (int j = 0; j < shape->nx; j++) {
            const int index = row_index(shape, k + 1) + j;
            const real drift = predicted[index] - ocp->target[index], limit = target->drift_limit[k * shape->nx + j];
            if (isfinite(drift)) ocp->target[index] += clip(drift, -limit, limit);
        }
    }
}

// Set the OCP's target from the `rows` of `reference`, holding the last. Returns whether the target jumped.
// `restart` discards the last solution. `disturbed` says that the model has changed since then.
static bool calculate_target(const Ocp *ocp, const Target *target, const real *reference, int rows, bool restart,
                             bool disturbed)
{
    TargetState *state = target->state;
    const int nx = ocp->model.shape.nx;
    const bool changed = restart || rows != state->rows || !are_equal(reference, target->reference, rows * nx);
    if (!changed && !disturbed && state->converged) return false;
    const bool moving = distinct_rows(reference, rows, nx) > 1;
    const bool jumped = changed && write_reference(ocp, target, reference, rows, moving, restart);
    const int basis_size = moving ? target->functions : 1, kept = jumped ? 0 : basis_size * target->n_columns;
    const bool from_scratch = jumped || basis_size != state->basis_size;
    set_zero(target->coefficients + kept, target->functions * target->n_columns - kept);
    state->rows = rows;
    state->basis_size = basis_size;
    if (from_scratch)
        fit_fully(ocp, target);
    else
        fit_by_chord(ocp, target);
    write_target(ocp, target, ocp->model.shape.steps);
    if (!moving && !disturbed && ocp->model.is_multistep) follow_drift(ocp, target);
    return jumped;
}
