// The state of the on-line estimator (`adapt`), and checkpoints from which its fit can be restored.
//
// A plant that ignores its commands is detected only after some bad samples have been fitted. So the fit is saved at
// intervals, and rolled back to the older of two checkpoints. "Nominal" is the predictor identified from the recording.
#pragma once

#include "model_update.h"
#include "residual_gate.h"

enum { CHECKPOINT_STEPS = 40 }; // between checkpoints. An unresponsive plant must be detected within as many

typedef struct {
    int since_saved;
    int fitted;    // new samples in the fit
    int streak;    // samples in a row that the nominal model predicted far better
    int returns;   // times that the correction was dropped
    bool returned; // none was enabled since then
    bool paused;
    real nominal_power, shared_power; // running means of a^2 and a b, for the inputs' effect a in the nominal model and
                                      // b in the corrected one
} EstimatorState;

// All that adaptation keeps between steps. With no outputs, adaptation is off.
typedef struct {
    EstimatorState *state;
    int n_window;
    real *window;       // the latest past+2 rows of the trajectory, as measured
    real *trend_window; // the same, with each input replaced by its trend
    real *trend;        // the state of that low-pass filter
    Tape tape;          // a window -> the terms, the nominal residuals, and the outputs' changes
    real *sample;       // those, on `window`
    real *smooth;       // `sample`, low-passed
    real *trend_sample; // the same as `sample`, on `trend_window`
    real *corrected;    // the residuals that the present fit leaves
    real *of_saved;     // (2, outputs): the older checkpoint's residuals, on `sample` and on `trend_sample`
    real *nominal_error, *corrected_error; // running mean squares of the smoothed residuals, in units of `levels`
    real *fitted_error;                    // the corrected one, without the bias
    const real *levels;                    // the mean squares of the smoothed residuals in the recording
    const real *rest_level;                // a squared change below this is rest
    real *enabled;                         // 1 for each output whose correction is in use
    real *bias;                            // the running mean of the residuals that the fit leaves
    real *saved;                           // two checkpoints of the fit's `sums`, the older first
    real *saved_enabled;                   // and of `enabled`
    RlsFit fit;
    ResidualGate gate;
    ModelUpdate update;
} Estimator;

static inline bool is_in_use(const Estimator *estimator)
{
    return dot(estimator->enabled, estimator->enabled, estimator->fit.outputs) > 0;
}

// Save the fit if a checkpoint is due, unless the plant may have stopped responding to its inputs.
static void save_checkpoint(const Estimator *estimator)
{
    const RlsFit *fit = &estimator->fit;
    estimator->state->since_saved = min_int(estimator->state->since_saved + 1, CHECKPOINT_STEPS);
    if (estimator->state->since_saved < CHECKPOINT_STEPS || !(estimator->gate.state->cusum < CUSUM_THRESHOLD / 2))
        return;
    estimator->state->since_saved = 0;
    append_row(estimator->saved, 2 * sums_size(fit), fit->sums, sums_size(fit));
    append_row(estimator->saved_enabled, 2 * fit->outputs, estimator->enabled, fit->outputs);
}

// Go back to the older checkpoint, and clear the filters.
static void roll_back(const Estimator *estimator)
{
    const int size = sums_size(&estimator->fit), outputs = estimator->fit.outputs;
    copy(estimator->fit.sums, estimator->saved, size);
    copy(estimator->saved + size, estimator->saved, size);
    copy(estimator->enabled, estimator->saved_enabled, outputs);
    copy(estimator->saved_enabled + outputs, estimator->saved_enabled, outputs);
    set_zero(estimator->smooth, estimator->tape.n_results);
    set_zero(estimator->bias, outputs);
    set_zero(estimator->nominal_error, outputs);
    set_zero(estimator->corrected_error, outputs);
    set_zero(estimator->fitted_error, outputs);
    estimator->state->nominal_power = estimator->state->shared_power = 0;
}

// Discard the correction and its checkpoints, and count a return to the nominal predictor.
static void drop_correction(const Estimator *estimator)
{
    estimator->state->returns++;
    estimator->state->returned = true;
    estimator->state->streak = 0;
    set_zero(estimator->saved, sums_size(&estimator->fit));
    set_zero(estimator->saved_enabled, estimator->fit.outputs);
    roll_back(estimator);
}
