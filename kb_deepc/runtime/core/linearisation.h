// The derivatives of the prediction model (model.h), written as the stored entries of jacobian.h.
#pragma once

#include "jacobian.h"
#include "model.h"

static const real WINDOW_DELTA = BY_PRECISION(1e-7, 3e-3); // standard deviations: the step of finite differences

// Write the derivatives of the raw output j of step k in the inputs up to that step.
static inline void differentiate_raw_output(const Model *model, const Rollout *rollout, int k, int j, real *out)
{
    const int nz = rollout->nz, inputs = (k + 1) * model->shape.nu, size = model->shape.span * nz;
    set_zero(out, inputs);
    for (int m = 0; m < nz; m++) {
        const real weight = model->readout[j * (1 + nz) + 1 + m];
        for (int i = 0; i < inputs && weight != 0; i++) out[i] += weight * rollout->jacobian[i * size + k * nz + m];
    }
}

// Write the inputs' columns of a multi-step predictor's Jacobian, at the `trajectory` that was predicted last.
// A plan does not need the other columns.
static void differentiate_multistep(const Model *model, const Scratch *scratch, const Sparsity *pattern,
                                    const real *trajectory, real *jacobian)
{
    const int ny = model->shape.ny;
    sensitivity(&model->layout, model->gains, &scratch->rollout);
    for (int k = 0; k < model->shape.span; k++) {
        const int *starts = pattern->starts + k * ny, inputs = (k + 1) * model->shape.nu;
        if (model->plain) {
            for (int j = 0; j < ny; j++) differentiate_raw_output(model, &scratch->rollout, k, j, jacobian + starts[j]);
            continue;
        }
        load_tape(model, scratch, trajectory, k, model->outputs.lanes, LANES);
        differentiate_lanes(&model->outputs, scratch->partials, 0, 1);
        for (int j = 0; j < ny; j++) {
            differentiate_raw_output(model, &scratch->rollout, k, j, scratch->raw_jacobian + j * inputs);
            set_zero(jacobian + starts[j], inputs);
        }
        for (int i = 0; i < model->n_partials; i++) { // the chain rule
            const int j = model->partials[2 * i], raw = model->partials[2 * i + 1] - model->n_indices;
            if (raw >= 0)
                add_scaled(jacobian + starts[j], scratch->partials[i], scratch->raw_jacobian + raw * inputs, inputs);
        }
    }
}

// Write the Jacobians of the first `segments` of `trajectory`. A multi-step predictor must have predicted it last.
static void differentiate(const Model *model, const Scratch *scratch, const Sparsity *pattern, const real *trajectory,
                          int segments, real *jacobians)
{
    if (model->is_multistep) {
        differentiate_multistep(model, scratch, pattern, trajectory, jacobians);
        return;
    }
    for (int first = 0; first < segments && pattern->stored; first += LANES) {
        const int points = min_int(LANES, segments - first);
        load_lanes(model, scratch, trajectory + first * model->shape.width, points);
        differentiate_lanes(&model->outputs, jacobians + first * pattern->stored, pattern->stored, points);
    }
}

// Write the whole Jacobian of a multi-step predictor. The window's columns are found by finite differences.
static void differentiate_with_window(const Model *model, const Scratch *scratch, const Sparsity *pattern,
                                      const real *trajectory, real *predicted, real *jacobian)
{
    const Dimensions *shape = &model->shape;
    const int inputs = shape->span * shape->nu;
    copy(predicted, trajectory, segment_size(shape));
    predict(model, scratch, predicted);
    differentiate_multistep(model, scratch, pattern, predicted, jacobian);
    for (int i = inputs; i < model->n_indices; i++) {
        const int index = model->indices[i];
        if (index >= shape->ny && index < shape->width) continue; // only the cost reads the oldest input
        const real delta = WINDOW_DELTA * model->std[index % shape->width];
        copy(scratch->segment, trajectory, segment_size(shape));
        scratch->segment[index] += delta;
        predict(model, scratch, scratch->segment);
        for (int k = 0; k < shape->span; k++)
            for (int j = 0, at = row_index(shape, k + 1); j < shape->ny; j++, at++)
                jacobian[pattern->splits[k * shape->ny + j] + i - inputs] =
                    (scratch->segment[at] - predicted[at]) / delta;
    }
}

// Backpropagate `adjoint`, a gradient in the trajectory that was predicted last, to the inputs of a `plain` model.
static void input_gradient(const Model *model, const Scratch *scratch, const real *adjoint, real *gradient)
{
    const Dimensions *shape = &model->shape;
    const int nz = scratch->rollout.nz;
    set_zero(scratch->rollout.on_z, shape->span * nz);
    for (int k = 0; k < shape->span; k++)
        add_rows(scratch->rollout.on_z + k * nz, nz, 1, adjoint + row_index(shape, k + 1), 1, model->readout + 1,
                 1 + nz, shape->ny);
    backpropagate(&model->layout, model->gains, &scratch->rollout, gradient);
    for (int i = 0; i < shape->span * shape->nu; i++) gradient[i] += adjoint[model->indices[i]];
}
