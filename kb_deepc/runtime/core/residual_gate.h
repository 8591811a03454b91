// Rejects samples that would corrupt adaptation: outliers, and those taken while the plant ignores its commands.
//
// An outlier has a squared residual far above its running mean. Outliers that persist are a change of the plant, and
// widen the gate. An unresponsive plant (an emergency stop, another controller) is detected by a CUSUM test (Page 1954,
// "Continuous inspection schemes") on the log-likelihood ratio of "the inputs' variation has no effect" against "it has
// one": g <- clip(g + ratio - drift, 0, threshold). Ours clips each ratio, and keeps the alarm until g is 0 again.
#pragma once

#include "real.h"

static const real SMOOTHING = 0.3;     // the gain of the low-pass prefilter on terms and residuals. Less lags more
static const real TREND = 0.1;         // the gain of a slower filter. A smoothed signal less its trend is band-passed
static const real OUTLIER_SQUARE = 36; // times the running mean square: a squared residual that noise does not explain
static const real GATE_WIDENING = 4; // the largest factor by which a persisting outlier raises that mean in one sample
static const real VARIANCE_GAIN = 0.05; // of the running mean squares
static const real MIN_RESPONSE = 0.25;  // of the inputs' nominal effect: a plant that shows less is unresponsive
static const real CUSUM_DRIFT = 0.05;
static const real EXPLAINED_DRIFT = 0.5; // a larger one, which clears an alarm if the model fits
static const real MAX_EVIDENCE = 2;      // the largest change of the CUSUM in a step, so that a glitch raises no alarm
static const real SLOW_RECOVERY = 0.2; // the most that a step takes off it in an alarm, while the plant is mispredicted
static const real CUSUM_THRESHOLD = 20; // less detects a stop sooner, but a new load also looks like one at first
enum {
    GLITCH_SAMPLES = 6,  // skipped after an outlier has left the window. Longer faults count as a change
    OVERRIDE_STEPS = 8,  // of a constant input that mean a stop, if it is not the planned one
    SATURATED_STEPS = 25 // likewise, if it is saturated
};

typedef struct {
    int wait;     // steps for which no sample is used
    int constant; // steps of a suspect constant input
    bool was_inlier, alarm;
    real cusum;
} ResidualGateState;

// Each array has an entry for each output.
typedef struct {
    ResidualGateState *state;
    int window; // rows that a prediction reads
    int n_square;
    real *square, *band_square; // running mean squares of the raw residuals, and of the band-passed ones
    const real *least_square, *least_band_square; // their values in the recording, which are their floors
    real *smoothed, *trend;                       // of the residuals
    real *effect;                                 // the smoothed effect of the inputs' variation
} ResidualGate;

// Skip every sample whose window holds the newest row.
static inline void skip_row(const ResidualGate *gate)
{
    gate->state->wait = max_int(gate->state->wait, gate->window + 1);
}

// Whether the plant seems stopped, judged by how long the input has been constant. The CUSUM test is blind then.
// A constant input counts if it is `imposed` (not the planned one), or `saturated` while the plant is `mispredicted`.
static bool is_stopped(const ResidualGate *gate, bool imposed, bool saturated, bool mispredicted)
{
    ResidualGateState *state = gate->state;
    const bool suspect = imposed || (saturated && (mispredicted || state->constant > SATURATED_STEPS));
    state->constant = suspect ? min_int(state->constant + 1, SATURATED_STEPS + 1) : 0;
    if (!imposed && state->constant > SATURATED_STEPS) { // the input leaves its bound once adaptation pauses
        state->alarm = true;
        state->cusum = CUSUM_THRESHOLD;
    }
    return state->constant > (imposed ? OVERRIDE_STEPS : SATURATED_STEPS);
}

// Whether a sample may be used. It is an outlier if both the nominal and the corrected residual are too large.
static bool is_inlier(const ResidualGate *gate, const real *residuals, const real *corrected)
{
    ResidualGateState *state = gate->state;
    if (state->wait > 0) {
        state->wait--;
        return false;
    }
    real nominal = 0, adapted = 0;
    for (int j = 0; j < gate->n_square; j++) {
        if (!isfinite(square(corrected[j]))) return false;
        nominal = max(nominal, square(residuals[j]) / gate->square[j]);
        adapted = max(adapted, square(corrected[j]) / gate->square[j]);
    }
    const bool outlier = min(nominal, adapted) > OUTLIER_SQUARE, is_first_outlier = outlier && state->was_inlier;
    state->was_inlier = !outlier;
    if (is_first_outlier) state->wait = gate->window + GLITCH_SAMPLES;
    for (int j = 0; j < gate->n_square && !is_first_outlier; j++) {
        const real found = min(square(residuals[j]), square(corrected[j])), mean = gate->square[j];
        const real updated = outlier ? clip(found, mean, GATE_WIDENING * mean) : mean + VARIANCE_GAIN * (found - mean);
        gate->square[j] = max(updated, gate->least_square[j]);
    }
    return !outlier;
}

// Start the filters at these residuals. Otherwise the reaction to a step in the load would raise the alarm.
static void restart_filters(const ResidualGate *gate, const real *residuals)
{
    for (int j = 0; j < gate->n_square; j++) {
        gate->smoothed[j] = gate->trend[j] = isfinite(square(residuals[j])) ? residuals[j] : 0;
        gate->effect[j] = 0;
    }
}

// Update the CUSUM test, and return its alarm.
//
// `at_trend` are the residuals computed with low-pass-filtered inputs, so `at_trend - residuals` is the nominal effect
// of the inputs' variation. The two hypotheses are that the plant shows none of that effect (`ignored`), and half of
// it (`obeyed`). `cancelled` says that the estimated input gain is near zero, which counts as full evidence.
static bool is_unresponsive(const ResidualGate *gate, const real *residuals, const real *at_trend, bool explained,
                            bool cancelled)
{
    ResidualGateState *state = gate->state;
    real evidence = explained ? -EXPLAINED_DRIFT : -CUSUM_DRIFT;
    for (int j = 0; j < gate->n_square; j++) {
        gate->smoothed[j] += SMOOTHING * (residuals[j] - gate->smoothed[j]);
        gate->trend[j] += TREND * (gate->smoothed[j] - gate->trend[j]);
        gate->effect[j] += SMOOTHING * (at_trend[j] - residuals[j] - gate->effect[j]);
        const real varying = gate->smoothed[j] - gate->trend[j], ignored = square(varying + gate->effect[j]);
        const real obeyed = square(varying + (1 - 2 * MIN_RESPONSE) * gate->effect[j]);
        gate->band_square[j] += VARIANCE_GAIN * (min(min(ignored, obeyed), square(varying)) - gate->band_square[j]);
        gate->band_square[j] = max(gate->band_square[j], gate->least_band_square[j]);
        evidence += SMOOTHING * (obeyed - ignored) / (2 * gate->band_square[j]);
    }
    evidence = cancelled ? MAX_EVIDENCE
                         : clip(evidence, state->alarm && !explained ? -SLOW_RECOVERY : -MAX_EVIDENCE, MAX_EVIDENCE);
    state->cusum = clip(state->cusum + evidence, 0, CUSUM_THRESHOLD);
    state->alarm = state->cusum >= CUSUM_THRESHOLD || (state->alarm && state->cusum > 0);
    return state->alarm;
}
