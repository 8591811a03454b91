// Sensor validation: the model's prediction replaces a measurement that is an outlier, or that has frozen.
#pragma once

#include "frozen_signals.h"
#include "outlier_gate.h"

// What the `estimate` is.
typedef enum {
    NO_ESTIMATE,    // there is no usable state
    ACCEPTED,       // the sample, with the prediction for any signals that are `estimated`
    PREDICTED,      // the prediction, in place of an outlier
    CONFIRMED_JUMP, // the sample. The plant has jumped to it, so the controller's past is invalid
    JUST_FROZEN     // the last of the detector's simulated states, which also replace the controller's past
} EstimateKind;

typedef struct {
    int outliers;        // in a row
    bool expects_jump;   // a frozen signal jumps when it recovers
    bool is_implausible; // the last sample was out of the plant's reach, and that was not expected
    bool is_measured;    // the estimate is the last sample itself, with no signal suspect
} ValidatorState;

// It has its own model, as identified, so that it can run beside the solver and is not misled by adaptation.
typedef struct {
    ValidatorState *state;
    Model model;
    Scratch scratch;
    OutlierGate gate;
    FrozenSignalDetector detector;
    bool *estimated; // marks the signals that are replaced by their predictions
    real *estimate;
} SensorValidator;

static int count_estimated(const SensorValidator *validator)
{
    int count = 0;
    for (int j = 0; j < validator->model.shape.nx; j++) count += validator->estimated[j];
    return count;
}

static EstimateKind reject_outlier(const SensorValidator *validator, const real *sample, int periods,
                                   const real *predicted, const real *applied, bool blank)
{
    const Model *model = &validator->model;
    ValidatorState *state = validator->state;
    if (!predicted && count_estimated(validator)) return NO_ESTIMATE;
    for (int j = 0; j < model->shape.nx; j++)
        validator->estimate[j] = predicted && validator->estimated[j] ? predicted[j] : sample[j];
    if (gate_accepts(model, &validator->gate, validator->estimate, predicted, periods, applied, blank)) {
        state->outliers = 0;
        state->expects_jump = state->expects_jump && count_estimated(validator);
        return validator->gate.state->has_jumped ? CONFIRMED_JUMP : ACCEPTED;
    }
    state->is_implausible = validator->gate.state->is_implausible && !state->expects_jump;
    state->outliers = min_int(state->outliers + 1, CONFIRMING_SAMPLES + 1);
    if (!predicted || state->outliers > CONFIRMING_SAMPLES) return NO_ESTIMATE;
    copy(validator->estimate, predicted, model->shape.nx);
    set_gate_state(model, &validator->gate, predicted);
    return PREDICTED;
}

// A signal has just frozen: from now on, estimate all that repeat.
static EstimateKind begin_estimating(const SensorValidator *validator, const real *predicted)
{
    const FrozenSignalDetector *detector = &validator->detector;
    const int nx = validator->model.shape.nx, last = (detector->n_states - 1) * nx;
    for (int j = 0; j < nx; j++)
        validator->estimated[j] = validator->estimated[j] || detector->signals[j].repeats >= MIN_REPEATS;
    if (!detector->state->has_history) {
        if (predicted) copy(validator->estimate, predicted, nx);
        return predicted ? PREDICTED : NO_ESTIMATE;
    }
    set_sum(validator->estimate, detector->states + last, 1, detector->residuals + last, nx);
    set_gate_state(&validator->model, &validator->gate, validator->estimate);
    return JUST_FROZEN;
}

// Write the `estimate` for a period with no finite sample. Such periods count as outliers.
static inline EstimateKind bridge_missing_sample(const SensorValidator *validator, const real *predicted,
                                                 const real *applied)
{
    const Model *model = &validator->model;
    ValidatorState *state = validator->state;
    state->is_measured = false;
    state->outliers = min_int(state->outliers + 1, CONFIRMING_SAMPLES + 1);
    validator->gate.state->periods = min_int(validator->gate.state->periods + 1, LONG_AGO);
    if (!predicted || state->outliers > CONFIRMING_SAMPLES) return NO_ESTIMATE;
    copy(validator->estimate, predicted, model->shape.nx);
    set_gate_state(model, &validator->gate, predicted);
    simulate_signals(model, &validator->scratch, &validator->detector, predicted, applied);
    return PREDICTED;
}

// Trust every signal again, and accept the next sample wherever it lies.
static inline void restart_validator(const SensorValidator *validator)
{
    const ValidatorState no_fault = {0, false, false, false};
    *validator->state = no_fault;
    validator->gate.state->has_last = false;
    for (int j = 0; j < validator->model.shape.nx; j++) {
        validator->estimated[j] = false;
        validator->detector.signals[j].reading = NAN;
        validator->detector.signals[j].new_values = validator->detector.signals[j].exceedances = 0;
        validator->detector.signals[j].frozen = false;
    }
}

// Write the `estimate` of the state for a `sample`. The arguments are as for `gate_accepts`.
static EstimateKind validate_sample(const SensorValidator *validator, const real *sample, int periods,
                                    const real *predicted, const real *applied, bool blank)
{
    const FrozenSignalDetector *detector = &validator->detector;
    const int nx = validator->model.shape.nx;
    ValidatorState *state = validator->state;
    state->is_implausible = state->is_measured = false;
    observe_signals(detector, sample, nx);
    const bool has_frozen = has_frozen_signal(detector, nx);
    for (int j = 0; j < nx; j++) {
        if (!validator->estimated[j] || (has_frozen && detector->signals[j].repeats > 0)) continue;
        validator->estimated[j] = false;
        state->expects_jump = true;
    }
    const EstimateKind kind = reject_outlier(validator, sample, periods, predicted, applied, blank);
    simulate_signals(&validator->model, &validator->scratch, detector,
                     kind == NO_ESTIMATE ? sample : validator->estimate,
                     periods == 1 && kind != CONFIRMED_JUMP ? applied : NULL);
    for (int j = 0; j < nx; j++)
        if (detector->signals[j].frozen && !validator->estimated[j]) return begin_estimating(validator, predicted);
    state->is_measured = kind == ACCEPTED && !count_estimated(validator) && !has_suspect_signal(detector, nx);
    return kind;
}
