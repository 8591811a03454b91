// A validation gate on the measured state, which tells a false sample from a real jump.
//
// A sample passes if each state's distance from the interval [last state, prediction] is at most
//
//     periods * max(largest recorded change, 2 * rare validation error, 8 * recent RMS error) + |predicted change| / 2.
//
// Unlike a Kalman filter's gate on the innovation, it also passes a plant that has not moved. A real jump is accepted
// once the next samples confirm it. A larger factor below lets more outliers through, and rejects fewer real moves.
#pragma once

#include "model.h"

static const real RARE_ERRORS = 2;
static const real RMS_ERRORS = 8;      // for a loop that is noisier than its recording
static const real CHANGE_SHARE = 0.5;  // as the model errs most when the plant is driven hardest
static const real SPEED_FACTOR = 3;    // times the largest recorded change: how fast a plant may move if it is pushed
static const real ERROR_FILTER = 0.05; // the gain of the recent mean square. More follows a change of noise sooner
enum { CONFIRMING_SAMPLES = 4 };       // that must agree on an implausible jump. More delays the response to a push

typedef struct {
    bool has_last;
    int periods;         // since `last`
    int agreeing;        // samples in a row that agree on a jump
    bool is_implausible; // the last sample was out of the plant's reach
    bool has_jumped;     // the last sample confirmed a jump
    int worst;           // the index of the state that lay furthest outside
} OutlierGateState;

typedef struct {
    OutlierGateState *state;
    const real *max_change;                   // of each state in one period of the recording
    const real *rare_error;                   // of its one-step prediction on held-out data
    const real *middle, *half_range;          // of the recorded inputs. An input beyond that range widens the gate
    real *mean_square;                        // of the recent prediction errors
    real *last;                               // the last accepted state, or the prediction that replaced a sample
    real *suspect;                            // the last rejected sample
    real *width, *excess, *change, *expected; // work arrays
} OutlierGate;

static void set_gate_state(const Model *model, const OutlierGate *gate, const real *state)
{
    copy(gate->last, state, model->shape.nx);
    gate->state->has_last = true;
    gate->state->periods = 0;
}

// Write the gate's `width`, and each state's `excess` over the interval. Returns whether the `sample` passes.
static bool is_within_gate(const Model *model, const OutlierGate *gate, const real *sample, const real *predicted,
                           int periods, const real *applied)
{
    real drive = 1, worst = 0;
    bool passes = true;
    for (int a = 0; a < model->shape.nu && applied; a++)
        drive = max(drive, magnitude(applied[a] - gate->middle[a]) / gate->half_range[a]);
    state_difference(model, sample, gate->last, gate->change);
    state_difference(model, predicted ? predicted : gate->last, gate->last, gate->expected);
    for (int j = 0; j < model->shape.nx; j++) {
        const real change = gate->change[j], expected = gate->expected[j];
        const real least = max(gate->max_change[j], RARE_ERRORS * gate->rare_error[j]);
        gate->width[j] = max(min(drive, SPEED_FACTOR) * least, RMS_ERRORS * MATH(sqrt)(gate->mean_square[j]));
        gate->excess[j] = magnitude(change - clip(change, min(expected, 0), max(expected, 0)));
        const real room = predicted ? gate->width[j] * (real)periods + CHANGE_SHARE * magnitude(expected)
                                    : gate->width[j] + gate->max_change[j];
        if (gate->excess[j] <= room) continue;
        if (passes || gate->excess[j] / room > worst) {
            worst = gate->excess[j] / room;
            gate->state->worst = j;
        }
        passes = false;
    }
    return passes;
}

// Accept a jump once enough samples agree: two if there was no prediction and the jump is plausible.
static bool confirm_jump(const Model *model, const OutlierGate *gate, const real *sample, bool unpredicted, bool blank)
{
    OutlierGateState *state = gate->state;
    bool agrees = state->agreeing > 0, plausible = unpredicted && !blank;
    state_difference(model, sample, gate->suspect, gate->change);
    for (int j = 0; j < model->shape.nx; j++) {
        const real step = SPEED_FACTOR * gate->max_change[j];
        agrees = agrees && magnitude(gate->change[j]) <= gate->width[j] + step;
        plausible = plausible && gate->excess[j] <= gate->width[j] + step * (real)state->periods;
    }
    copy(gate->suspect, sample, model->shape.nx);
    state->agreeing = agrees ? min_int(state->agreeing + 1, CONFIRMING_SAMPLES) : 1;
    state->has_jumped = !blank && state->agreeing >= (plausible ? 2 : CONFIRMING_SAMPLES);
    state->is_implausible = !state->has_jumped && !plausible;
    return state->has_jumped;
}

// Test a `sample` that came `periods` after the last. `predicted` and the `applied` input are NULL if they are unknown.
// A `blank` sample looks like a message that was never filled in, and is never confirmed.
static bool gate_accepts(const Model *model, const OutlierGate *gate, const real *sample, const real *predicted,
                         int periods, const real *applied, bool blank)
{
    OutlierGateState *state = gate->state;
    state->periods = min_int(state->periods + periods, LONG_AGO);
    state->is_implausible = state->has_jumped = false;
    if (state->has_last && !is_within_gate(model, gate, sample, predicted, periods, applied)) {
        if (!confirm_jump(model, gate, sample, !predicted, blank)) return false;
    } else if (state->has_last && predicted && periods == 1) {
        for (int j = 0; j < model->shape.nx; j++)
            update_mean(gate->mean_square + j, ERROR_FILTER, square(gate->change[j] - gate->expected[j]));
    }
    state->agreeing = 0;
    set_gate_state(model, gate, sample);
    return true;
}
