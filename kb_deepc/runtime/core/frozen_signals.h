// Detects a stuck sensor, and tells it from a plant at rest.
//
// A signal that repeats its value exactly is `frozen` if either test says so:
// 1. It was noisy until then. Noise does not stop when a plant rests, so the fault is `certain`.
// 2. It should have moved (analytical redundancy). The model simulates the signal under the applied inputs. The
//    residual, less an allowance for model error in each step, exceeds the largest change per period in the recording.
//    A blocked plant with noise-free encoders looks the same.
#pragma once

#include "model.h"

// A larger value of any of these makes false alarms rarer, and detection slower.
static const real NOISY_REVERSALS = 0.3; // of a noisy signal's changes, at least this share reverse direction
// Times the mean error before the repeats, added to the allowance: a load also acts at rest.
static const real BIAS_FACTOR = 1.5;
// Of the largest recorded change, added `at_target`, where stiction may hold the plant.
static const real FRICTION = 0.2;
static const real ENCODER_COUNTS = 6;    // test 2 must also exceed so many of a signal's smallest changes
static const real MEAN_ERROR_GAIN = 0.1; // more follows a new load sooner, and passes more noise
enum {
    NOISY_SAMPLES = 40, // changes in a row that make a signal noisy
    NOISY_REPEATS = 4,  // of one value, that trigger test 1
    MIN_REPEATS = 3     // samples in a row on which test 2 must hold
};

typedef struct {
    real reading, change; // the last of each
    real reversals;       // the running share of the changes that reversed direction
    real resolution;      // the smallest change that the signal has shown
    real mean_error;
    real bias;                            // the mean error at the signal's last change
    real drift;                           // of the model, where it was assumed to rest
    int new_values, repeats, exceedances; // each in a row
    bool frozen, certain;
} SignalState;

typedef struct {
    bool has_history;
    int assumed_rows; // of the history, that were not measured
    bool at_target;   // set by the caller, while the plant is within tolerance of its reference
} DetectorState;

typedef struct {
    DetectorState *state;
    SignalState *signals;
    const real *allowance;     // for model error, in each step
    const real *min_threshold; // of test 2
    const real *max_change;    // in one period of the recording
    int n_states;
    real *states;            // the last past+2, oldest first
    real *inputs;            // that led to each
    real *residuals;         // by how much the simulated signals differ from them
    real *simulated, *error; // work arrays
} FrozenSignalDetector;

static inline real finite_or_zero(real value) { return isfinite(value) ? value : 0; }

// A reading of 0 is exempt: a velocity from an encoder is noisy in motion, and exactly 0 at rest.
// So is a last change of a few roundings: an oscillation that dies away ends in repeats.
static inline bool is_noisy(const FrozenSignalDetector *detector, int j)
{
    const SignalState *signal = detector->signals + j;
    return signal->new_values >= NOISY_SAMPLES && signal->reversals > NOISY_REVERSALS && signal->reading != 0 &&
           magnitude(signal->change) > RESOLUTION * (magnitude(signal->reading) + detector->max_change[j]);
}

static inline real frozen_threshold(const FrozenSignalDetector *detector, int j)
{
    const real least = detector->min_threshold[j], resolution = detector->signals[j].resolution;
    return resolution < least ? max(least, ENCODER_COUNTS * resolution) : least;
}

// Whether some signal is halfway to failing test 2, or has begun to fail test 1.
static bool has_suspect_signal(const FrozenSignalDetector *detector, int nx)
{
    for (int j = 0; j < nx; j++) {
        if (magnitude(detector->residuals[(detector->n_states - 1) * nx + j]) > frozen_threshold(detector, j) / 2)
            return true;
        if (is_noisy(detector, j) && detector->signals[j].repeats > 0) return true;
    }
    return false;
}

static bool has_frozen_signal(const FrozenSignalDetector *detector, int nx)
{
    for (int j = 0; j < nx; j++)
        if (detector->signals[j].frozen) return true;
    return false;
}

// Assume that the plant has rested at `state` under `applied`. The model's drift there is tolerated at first.
static void restart_detector(const Model *model, const Scratch *scratch, const FrozenSignalDetector *detector,
                             const real *state, const real *applied)
{
    const int nx = model->shape.nx, nu = model->shape.nu;
    for (int k = 0; k < detector->n_states; k++) {
        copy(detector->states + k * nx, state, nx);
        copy(detector->inputs + k * nu, applied, nu);
    }
    set_zero(detector->residuals, detector->n_states * nx);
    state_difference(model, predict_next_state(model, scratch, state, applied, 0), state, detector->error);
    for (int j = 0; j < nx; j++) detector->signals[j].drift = magnitude(finite_or_zero(detector->error[j]));
    detector->state->has_history = true;
    detector->state->assumed_rows = detector->n_states - 1;
}

// Run test 1 on a raw sample.
static void observe_signals(const FrozenSignalDetector *detector, const real *sample, int nx)
{
    for (int j = 0; j < nx; j++) {
        SignalState *signal = detector->signals + j;
        if (sample[j] == signal->reading) {
            signal->repeats = min_int(signal->repeats + 1, LONG_AGO);
        } else {
            const real change = sample[j] - signal->reading;
            update_mean(&signal->reversals, (real)2 / NOISY_SAMPLES, change * signal->change < 0 ? 1 : 0);
            signal->new_values = signal->repeats > 0 ? 0 : min_int(signal->new_values + 1, NOISY_SAMPLES);
            signal->resolution = min(signal->resolution, magnitude(change));
            signal->reading = sample[j];
            signal->change = change;
            signal->repeats = 0;
            signal->frozen = false;
            for (int k = 0; k < detector->n_states; k++) detector->residuals[k * nx + j] = 0;
        }
        signal->certain = is_noisy(detector, j) && signal->repeats >= NOISY_REPEATS;
        signal->frozen = signal->frozen || signal->certain;
    }
}

// Write the error of the one-step prediction of `state`, from the last states with or without their residuals.
static void write_detector_error(const Model *model, const Scratch *scratch, const FrozenSignalDetector *detector,
                                 const real *state, bool with_residuals)
{
    const int nx = model->shape.nx;
    set_sum(detector->simulated, detector->states + nx, with_residuals ? 1 : 0, detector->residuals + nx,
            (detector->n_states - 1) * nx);
    const real *predicted =
        predict_next_state(model, scratch, detector->simulated, detector->inputs + model->shape.nu, 1);
    state_difference(model, predicted, state, detector->error);
}

// Run test 2 on the validated `state`. It came one period after the last under `applied`, unless that is NULL.
static void simulate_signals(const Model *model, const Scratch *scratch, const FrozenSignalDetector *detector,
                             const real *state, const real *applied)
{
    const int nx = model->shape.nx, size = detector->n_states * nx;
    if (!applied) {
        detector->state->has_history = false;
        set_zero(detector->residuals, size);
        return;
    }
    if (!detector->state->has_history) {
        restart_detector(model, scratch, detector, state, applied);
        return;
    }
    append_row(detector->inputs, detector->n_states * model->shape.nu, applied, model->shape.nu);
    detector->state->assumed_rows = max_int(detector->state->assumed_rows - 1, -1);
    write_detector_error(model, scratch, detector, state, false);
    for (int j = 0; j < nx; j++) {
        SignalState *signal = detector->signals + j;
        update_mean(&signal->mean_error, MEAN_ERROR_GAIN, -finite_or_zero(detector->error[j]));
        if (signal->repeats == 0) signal->bias = signal->mean_error;
    }
    if (dot(detector->residuals, detector->residuals, size) > 0)
        write_detector_error(model, scratch, detector, state, true);
    for (int j = 0; j < nx; j++) {
        SignalState *signal = detector->signals + j;
        real allowed = detector->allowance[j] + BIAS_FACTOR * magnitude(signal->bias);
        if (detector->state->assumed_rows >= 0) allowed += signal->drift;
        if (detector->state->at_target) allowed += FRICTION * detector->max_change[j];
        const real error = signal->repeats > 0 && state[j] == signal->reading ? finite_or_zero(detector->error[j]) : 0;
        const real residual = detector->error[j] = error - clip(error, -allowed, allowed);
        const bool exceeds =
            magnitude(residual) > frozen_threshold(detector, j) && residual * detector->residuals[size - nx + j] >= 0;
        signal->exceedances = exceeds ? min_int(signal->exceedances + 1, MIN_REPEATS) : 0;
        signal->frozen = signal->frozen || signal->exceedances == MIN_REPEATS;
    }
    append_row(detector->states, size, state, nx);
    append_row(detector->residuals, size, detector->error, nx);
}
