// The state filter, the disturbance observer of `offset_free`, and the input that is assumed before the first step.
//
//     filter:     x = x_predicted + K (x_measured - x_predicted)
//     observer:   d <- d + gain (y_measured - y_predicted),  where each prediction includes d
//
// The filter is a steady-state Kalman filter with a diagonal gain. The observer gives offset-free tracking (Pannocchia
// and Rawlings 2003, "Disturbance models for offset-free model-predictive control"). Ours has a d for each step of a
// segment, so that at rest a multi-step prediction is exact at every step.
#pragma once

#include "model.h"

static const real GLITCH = 5;                // standard deviations, from which a residual is not noise
static const real STEADY_INPUT_RIDGE = 0.01; // keeps a steady input near its guess where the inputs have little effect
static const real STEADY_INPUT_DELTA = BY_PRECISION(1e-3, 1e-1); // standard deviations: the step of finite differences

// With noise-free data the filter has no gains, and does nothing.
typedef struct {
    int *samples; // since the last restart
    int n_gain;
    const real *gain; // K. Just after a restart, 1 / samples is used if that is larger
    const real *gate; // a larger innovation restarts the filter
} StateFilter;

// The observer's history. The estimate d itself is the model's `offset`.
typedef struct {
    int *samples; // since the last reset
    real gain;    // 0 turns the observer off
    int n_window;
    real *window; // the latest segment and its window, as measured
    real *residual;
} DisturbanceObserver;

typedef struct {
    const real *guess;            // of the input, unless it is a position command
    const real *error;            // the usual one-step error of each state
    real *drifts, *factor, *step; // work arrays
} SteadyInput;

// Replace `measured` by the estimate. If the prediction is not `valid` or fails the gate, restart instead.
static void filter_state(const StateFilter *filter, real *measured, const real *predicted, bool valid)
{
    for (int j = 0; j < filter->n_gain; j++) valid = valid && magnitude(measured[j] - predicted[j]) < filter->gate[j];
    *filter->samples = valid ? min_int(*filter->samples + 1, LONG_AGO) : 1;
    for (int j = 0; j < filter->n_gain && valid; j++)
        measured[j] = predicted[j] + max(filter->gain[j], 1 / (real)*filter->samples) * (measured[j] - predicted[j]);
}

// Update d with the newest measured `row` of the trajectory.
static void observe_disturbance(const Model *model, const Scratch *scratch, const DisturbanceObserver *observer,
                                const real *row)
{
    const Dimensions *shape = &model->shape;
    append_row(observer->window, observer->n_window, row, shape->width);
    *observer->samples = min_int(*observer->samples + 1, LONG_AGO);
    if (*observer->samples <= shape->past + shape->span) return;
    prediction_errors(model, scratch, observer->window, 1, observer->residual);
    for (int k = 0; k < shape->span; k++)
        for (int j = 0; j < shape->nx; j++) // a glitch would linger in d
            if (!(magnitude(observer->residual[k * shape->ny + j]) < GLITCH * model->std[j])) return;
    for (int j = 0; j < shape->ny; j++) {
        if (j >= shape->nx && !is_angle(model, j)) continue;
        for (int i = j; i < shape->span * shape->ny; i += shape->ny)
            scratch->offset[i] -= observer->gain * observer->residual[i];
    }
}

// Write the `input` that best holds the plant at the state `x`: one damped Gauss-Newton step from a guess.
static void find_steady_input(const Model *model, const Scratch *scratch, const SteadyInput *steady, const real *x,
                              real *input)
{
    const int nx = model->shape.nx, nu = model->shape.nu;
    const real *std = model->std + model->shape.ny;
    real *drift = steady->drifts + nu * nx; // at the guess. The rows before it become its Jacobian
    for (int a = 0; a < nu; a++)
        input[a] = model->limits.reach[a] < INF ? x[model->limits.anchor[a]] : steady->guess[a];
    for (int a = nu; a >= 0; a--) {
        real *row = steady->drifts + a * nx;
        copy(steady->step, input, nu);
        if (a < nu) steady->step[a] += STEADY_INPUT_DELTA * std[a];
        state_difference(model, predict_next_state(model, scratch, x, steady->step, 0), x, row);
        for (int j = 0; j < nx; j++) row[j] /= steady->error[j];
        for (int j = 0; j < nx && a < nu; j++) row[j] = (row[j] - drift[j]) / STEADY_INPUT_DELTA;
    }
    for (int a = 0; a < nu; a++) {
        for (int b = a; b < nu; b++)
            steady->factor[a * nu + b] = dot(steady->drifts + a * nx, steady->drifts + b * nx, nx);
        steady->factor[a * nu + a] += STEADY_INPUT_RIDGE;
        steady->step[a] = dot(steady->drifts + a * nx, drift, nx);
    }
    cholesky(steady->factor, nu, nu);
    solve_cholesky(steady->factor, steady->step, nu);
    if (!all_finite(steady->step, nu)) return;
    for (int a = 0; a < nu; a++) input[a] -= std[a] * steady->step[a];
}
