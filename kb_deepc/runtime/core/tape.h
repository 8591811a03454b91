// A tape is a list of expressions with their derivatives: the model's equations, a lifting or a nonlinear cost.
//
// In exported code each tape is a pair of generated functions. Python interprets its tapes instead, so that it needs
// no compiler. Either way the caller writes the variables to `registers`, and calls `run_tape`. To evaluate up to
// `LANES` points at once, it writes variable i of point p to lanes[i * LANES + p].
#pragma once

#include "linalg.h"

#ifdef INTERPRETED
#include "../host/interpreter.h"
#else
enum { LANES = 1 };

typedef struct {
    int variables, n_results;
    real *registers, *lanes;
    void (*values)(const real *variables, real *results);
    void (*derivatives)(const real *variables, real *partials);
} Tape;

static inline void run_tape(const Tape *tape, real *results) { tape->values(tape->registers, results); }

// Write the results of each point, `stride` entries apart.
static inline void run_lanes(const Tape *tape, real *results, int stride, int points)
{
    for (int p = 0; p < points; p++) tape->values(tape->lanes, results + p * stride);
}

// Likewise for the partial derivatives that are not zero.
static inline void differentiate_lanes(const Tape *tape, real *partials, int stride, int points)
{
    for (int p = 0; p < points; p++) tape->derivatives(tape->lanes, partials + p * stride);
}
#endif

// Write the `results` at a `point`. The two may be the same array.
static inline void evaluate(const Tape *tape, const real *point, real *results)
{
    copy(tape->registers, point, tape->variables);
    run_tape(tape, results);
}
