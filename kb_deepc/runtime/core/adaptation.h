// One step of adaptation: check the new sample, update the fit, and switch between the nominal and corrected models.
//
// Both models are scored on each sample before the fit sees it. An output's correction is switched on once it predicts
// clearly better, and all are dropped once they predict worse, as in the hysteresis switching of Morse, Mayne and
// Goodwin (1992), "Applications of hysteresis switching in parameter adaptive control". Ours has a dead zone: nothing
// is added or forgotten while the plant rests as predicted. The forgetting rate rises with the fit's error.
#pragma once

#include "estimator.h"
#include "ocp.h"

// What a step did to the model. Its Jacobians are stale after `CHANGED`.
typedef enum { UNCHANGED, ADJUSTED, CHANGED } ModelChange;

static const real ERROR_GAIN = 0.07; // of the running errors. More reacts sooner, and raises more false alarms
static const real SUSPECT = 4;       // the nominal error from which samples are kept
static const real CHANGE_SHOWN = 8;  // and that from which a correction may be switched on
static const real DEAD_ZONE = 3;     // above this fitted error, samples are used even at rest, and forgetting speeds up
// Times `DEAD_ZONE`: above it, samples weigh less, so that a push does not distort the fit.
static const real DOWNWEIGHT = 60;
static const real HYSTERESIS = 1.25; // one model beats the other by this factor on the error,
static const real MIN_GAIN = 0.5;    // plus this offset
static const real FORGETTING = 0.004;
static const real FASTEST_FORGETTING = 0.02;
static const real DISCARDING = 0.3; // the forgetting rate for an unchanged plant
static const real BIAS_GAIN = 0.04; // of the running mean `bias`. More removes an offset sooner, and passes more noise
// Of the nominal squared residual: a correction that leaves less explains the sample.
static const real EXPLAINED = 0.05;
enum {
    // The correction is dropped if far worse for this many samples. The running errors would take 50.
    LONGEST_STREAK = 5,
    SAMPLES_PER_JACOBIAN = 10 // new ones, after which the solver linearises again
};

// Shift `row` into the window, and evaluate both samples. Returns whether the input equals the one before.
static bool add_row(const Model *model, const Estimator *estimator, const real *row, bool first)
{
    const Dimensions *shape = &model->shape;
    for (int k = 0; k < (first ? shape->past + 2 : 1); k++)
        append_row(estimator->window, estimator->n_window, row, shape->width);
    if (first) skip_row(&estimator->gate);
    limit_row(&model->limits, estimator->window, shape->past + 1, shape->width);
    copy(estimator->trend_window, estimator->window, estimator->n_window);
    for (int a = shape->ny; a < shape->width; a++)
        for (int i = a; i < estimator->n_window; i += shape->width)
            estimator->trend_window[i] = estimator->trend[i] + TREND * (estimator->window[i] - estimator->trend[i]);
    evaluate(&estimator->tape, estimator->window, estimator->sample);
    evaluate(&estimator->tape, estimator->trend_window, estimator->trend_sample);
    const real *input = estimator->window + estimator->n_window - shape->nu;
    return are_equal(input, input - shape->width, shape->nu);
}

// Write the residuals of the present fit, and of the older checkpoint.
static void write_residuals(const Estimator *estimator)
{
    const RlsFit *fit = &estimator->fit;
    for (int j = 0; j < fit->outputs; j++) {
        estimator->corrected[j] = estimator->sample[fit->terms + j] - correction_of(fit, j, estimator->sample);
        for (int kind = 0; kind < 2; kind++) {
            const real *sample = kind ? estimator->trend_sample : estimator->sample;
            const real trusted =
                estimator->saved_enabled[j] * dot(estimator->saved + theta_index(fit, j), sample, fit->terms);
            estimator->of_saved[kind * fit->outputs + j] = sample[fit->terms + j] - trusted;
        }
    }
}

// Whether a `constant` input, the newest of `row`, has lasted so long that the plant seems stopped.
static bool seems_stopped(const Ocp *ocp, const Estimator *estimator, const real *row, bool constant, bool followed)
{
    const real *input = row + ocp->model.shape.ny;
    bool saturated = false, mispredicted = false;
    for (int a = 0; a < ocp->model.shape.nu; a++)
        saturated = saturated || input[a] <= ocp->rows.lower[a] || input[a] >= ocp->rows.upper[a];
    for (int j = 0; j < estimator->fit.outputs; j++)
        mispredicted = mispredicted || estimator->nominal_error[j] > CHANGE_SHOWN;
    return is_stopped(&estimator->gate, constant && !followed, constant && saturated, mispredicted);
}

// Whether the correction undoes most of the nominal effect of the inputs' recent variation.
static bool cancels_inputs(const Estimator *estimator)
{
    const RlsFit *fit = &estimator->fit;
    EstimatorState *state = estimator->state;
    state->nominal_power *= 1 - ERROR_GAIN;
    state->shared_power *= 1 - ERROR_GAIN;
    for (int j = 0; j < fit->outputs; j++) {
        const real nominal = estimator->trend_sample[fit->terms + j] - estimator->sample[fit->terms + j];
        const real added = correction_of(fit, j, estimator->sample) - correction_of(fit, j, estimator->trend_sample);
        state->nominal_power += ERROR_GAIN * square(nominal) / estimator->levels[j];
        state->shared_power += ERROR_GAIN * nominal * (nominal + added) / estimator->levels[j];
    }
    return state->nominal_power > CHANGE_SHOWN && state->shared_power < MIN_RESPONSE * state->nominal_power;
}

// Pass a valid sample through the filters. Returns whether the commands seem not to reach the plant.
static bool filter_sample(const Estimator *estimator)
{
    const RlsFit *fit = &estimator->fit;
    real nominal = 0,
         used = 0; // the largest normalised squares of a smoothed residual: nominal, and of the model in use
    copy(estimator->trend, estimator->trend_window, estimator->n_window);
    for (int i = 0; i < estimator->tape.n_results; i++)
        estimator->smooth[i] += SMOOTHING * (estimator->sample[i] - estimator->smooth[i]);
    for (int j = 0; j < fit->outputs; j++) {
        const real residual = estimator->smooth[fit->terms + j];
        const real correction = dot(estimator->update.used + j * fit->terms, estimator->smooth, fit->terms);
        nominal = max(nominal, square(residual) / estimator->levels[j]);
        used = max(used, square(residual - correction) / estimator->levels[j]);
    }
    estimator->state->streak = used > SUSPECT * CHANGE_SHOWN * max(nominal / 2, 1) ? estimator->state->streak + 1 : 0;
    const bool explained = min(nominal, used) < max(CHANGE_SHOWN, EXPLAINED * nominal);
    return is_unresponsive(&estimator->gate, estimator->of_saved, estimator->of_saved + fit->outputs, explained,
                           cancels_inputs(estimator));
}

// Score both models on the new sample. Switch on the corrections that win, or drop them all. Returns whether it did.
static bool switch_models(const Estimator *estimator)
{
    bool switched = false;
    real worse = 0;
    for (int j = 0; j < estimator->fit.outputs; j++) {
        const real residual = estimator->smooth[estimator->fit.terms + j], level = estimator->levels[j];
        const real remaining = residual - correction_of(&estimator->fit, j, estimator->smooth);
        update_mean(estimator->nominal_error + j, ERROR_GAIN, square(residual) / level);
        update_mean(estimator->corrected_error + j, ERROR_GAIN, square(remaining - estimator->bias[j]) / level);
        update_mean(estimator->fitted_error + j, ERROR_GAIN, square(remaining) / level);
        update_mean(estimator->bias + j, BIAS_GAIN, remaining);
        const real nominal = estimator->nominal_error[j], corrected = estimator->corrected_error[j];
        if (estimator->enabled[j] != 0) {
            worse += corrected - HYSTERESIS * nominal;
        } else if (nominal >
                   (is_in_use(estimator) ? HYSTERESIS * corrected + MIN_GAIN : max(2 * corrected, CHANGE_SHOWN))) {
            estimator->enabled[j] = 1;
            estimator->state->returned = false;
            switched = true;
        }
    }
    if (worse < SUSPECT) return switched;
    drop_correction(estimator);
    return true;
}

// Score the models, and add the sample to the fit unless it is in the dead zone. Returns whether the model changed.
static bool update_fit(const Estimator *estimator)
{
    const RlsFit *fit = &estimator->fit;
    EstimatorState *state = estimator->state;
    bool changed = switch_models(estimator), moving = false;
    real largest = 0, error = 1;
    for (int j = 0; j < fit->outputs; j++) {
        largest = max(largest, estimator->nominal_error[j]);
        error = max(error, estimator->fitted_error[j] / DEAD_ZONE);
        moving = moving || square(estimator->smooth[fit->terms + fit->outputs + j]) > estimator->rest_level[j];
    }
    if (!is_in_use(estimator) && largest < SUSPECT) { // samples from before a change would bias its estimate
        forget_samples(fit, DISCARDING);
    } else if (moving || error > 1) {
        add_sample(fit, estimator->smooth, min(DOWNWEIGHT / error, 1),
                   min(FORGETTING * error * MATH(sqrt)(error), FASTEST_FORGETTING));
        state->fitted = min_int(state->fitted + 1, SAMPLES_PER_JACOBIAN);
    }
    if (state->fitted > 0) solve_weights(fit);
    if (state->fitted == SAMPLES_PER_JACOBIAN && is_in_use(estimator)) {
        state->fitted = 1;
        changed = true;
    }
    save_checkpoint(estimator);
    return changed;
}

// Adapt to the newest `row` of the trajectory. `followed` says that its input was the planned one.
static ModelChange adapt(const Ocp *ocp, const Estimator *estimator, const real *row, bool first, bool followed)
{
    EstimatorState *state = estimator->state;
    const ResidualGate *gate = &estimator->gate;
    const bool constant = add_row(&ocp->model, estimator, row, first);
    write_residuals(estimator);
    bool stopped = seems_stopped(ocp, estimator, row, constant, followed), changed = true;
    if (stopped) skip_row(gate);
    const bool valid = !stopped && is_inlier(gate, estimator->sample + estimator->fit.terms, estimator->corrected);
    if (valid) {
        stopped = filter_sample(estimator);
    } else {
        stopped = stopped || state->paused;
        copy(estimator->trend, estimator->window, estimator->n_window);
        restart_filters(gate, estimator->of_saved);
    }

    if (state->streak >= LONGEST_STREAK) {
        stopped = gate->state->alarm = false;
        gate->state->cusum = 0;
        drop_correction(estimator);
    } else if (stopped && !state->paused) {
        roll_back(estimator);
    } else {
        changed = valid && !stopped && update_fit(estimator);
    }
    state->paused = stopped;

    if (is_in_use(estimator))
        update_model(&ocp->model, &estimator->update, &estimator->fit, estimator->enabled, estimator->bias);
    else if (changed)
        restore_nominal(&estimator->update, &estimator->fit);
    if (changed) return CHANGED;
    return is_in_use(estimator) ? ADJUSTED : UNCHANGED;
}
