// Keeps position commands near their reference, so that a bad plan cannot throw the arm.
//
// If the reference spans [low, high] over the horizon, a command may lie outside that by margin + (high - low).
// It may also keep its last value, clipped to the margin about the joint's position to prevent windup at an obstacle.
#pragma once

#include "real.h"

// Each array has an entry for each limited command.
typedef struct {
    int n_inputs;
    const int *inputs, *states; // the index of the command, and of the position that follows it
    const real *margin;
    const real *lowest, *highest; // the position's bounds
    const real *rate;             // the command's largest change in one step
    int nx;
} CommandLimiter;

// Bring `u` within those limits for the `rows` of `reference`, as far as `rate` from the `previous` command allows.
static void limit_commands(const CommandLimiter *limiter, const real *state, const real *reference, int rows,
                           const real *previous, real *u)
{
    for (int i = 0; i < limiter->n_inputs; i++) {
        const int a = limiter->inputs[i], j = limiter->states[i];
        real low = INF, high = -INF;
        for (int k = 0; k < rows; k++) {
            const real wanted = clip(reference[k * limiter->nx + j], limiter->lowest[i], limiter->highest[i]);
            low = min(low, wanted);
            high = max(high, wanted);
        }
        const real stay = clip(previous[a], state[j] - limiter->margin[i], state[j] + limiter->margin[i]);
        const real room = limiter->margin[i] + high - low;
        u[a] = clip(u[a], min(stay, low - room), max(stay, high + room));
        u[a] = clip(u[a], previous[a] - limiter->rate[i], previous[a] + limiter->rate[i]);
    }
}
