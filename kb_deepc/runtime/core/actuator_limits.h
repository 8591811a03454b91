// Actuator saturation and rate limits, which turn a command into the input that acts on the plant.
#pragma once

#include "real.h"

// Each array has an entry for each input, which is infinite for no limit.
typedef struct {
    int n_rate;
    const real *lower, *upper; // saturation
    const real *rate;          // the largest change in one step
    const real *reach;         // a position servo's largest following error, to which its command is clipped
    const int *anchor;         // the index of that servo's position among the states
    int delay;                 // steps until a command reaches the servo
} ActuatorLimits;

// Replace the command in the nth `row` of `trajectory` by the input that acts. Earlier rows must be limited already.
static void limit_row(const ActuatorLimits *limits, real *trajectory, int row, int width)
{
    for (int a = 0; a < limits->n_rate; a++) {
        real *input = trajectory + (row + 1) * width - limits->n_rate + a;
        const real before = row ? input[-width] : *input;
        *input = clip(*input, before - limits->rate[a], before + limits->rate[a]);
        *input = clip(*input, limits->lower[a], limits->upper[a]);
        if (row > limits->delay && limits->reach[a] < INF) {
            const real position = trajectory[(row - 1) * width + limits->anchor[a]];
            real *arriving = input - limits->delay * width;
            *arriving = clip(*arriving, position - limits->reach[a], position + limits->reach[a]);
        }
    }
}
