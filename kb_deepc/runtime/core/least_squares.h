// Recursive least squares with exponential forgetting (Ljung 1999, "System Identification: Theory for the User").
//
//     R <- (1 - f) R + w phi phi',   b <- (1 - f) b + w phi e,   theta = (R + R0)^-1 b
//
// phi is the regressor, e an output's residual, w the sample's weight and f the forgetting rate. Ours updates the
// normal equations and not their inverse, and adds a penalty R0, from the recording's Gram matrix, that is never
// forgotten. So the covariance cannot wind up: with no excitation, theta returns to zero.
#pragma once

#include "linalg.h"

enum { SOLVING_WORK = 100000 }; // multiplications in a step, after which the remaining outputs wait for the next step

// The normal equations and the parameters theta (the weights) of all outputs.
typedef struct {
    int terms, outputs;
    real *sums;          // the rows of R, then b of each output, then theta of each output
    const real *penalty; // R0
    const int *starts;   // output j is corrected by the terms members[starts[j]] to members[starts[j + 1]]
    const int *members;
    int *last_solved;      // outputs are solved for in rotation
    real *factor, *vector; // work arrays
} RlsFit;

static inline int sums_size(const RlsFit *fit) { return (fit->terms + 2 * fit->outputs) * fit->terms; }

// Return the index of an output's theta in `sums`.
static inline int theta_index(const RlsFit *fit, int output)
{
    return (fit->terms + fit->outputs + output) * fit->terms;
}

// Return theta' phi for one output.
static inline real correction_of(const RlsFit *fit, int output, const real *terms)
{
    return dot(fit->sums + theta_index(fit, output), terms, fit->terms);
}

// Shrink R and b by a `share`.
static void forget_samples(const RlsFit *fit, real share)
{
    copy_scaled(fit->sums, 1 - share, fit->sums, theta_index(fit, 0));
}

// Update R and b with a `sample` of the terms and the residuals.
static void add_sample(const RlsFit *fit, const real *sample, real weight, real forgetting)
{
    forget_samples(fit, forgetting);
    for (int i = 0; i < fit->terms + fit->outputs; i++)
        add_scaled(fit->sums + i * fit->terms, weight * sample[i], sample, fit->terms);
}

// Solve for theta of the next few outputs, as many as `SOLVING_WORK` allows.
static void solve_weights(const RlsFit *fit)
{
    for (int solved = 0, work = 0; solved < fit->outputs && work <= SOLVING_WORK; solved++) {
        const int output = *fit->last_solved = (*fit->last_solved + 1) % fit->outputs;
        const int *members = fit->members + fit->starts[output], size = fit->starts[output + 1] - fit->starts[output];
        for (int i = 0; i < size; i++) {
            const int row = members[i] * fit->terms;
            fit->vector[i] = fit->sums[(fit->terms + output) * fit->terms + members[i]];
            for (int k = i; k < size; k++)
                fit->factor[i * size + k] = fit->sums[row + members[k]] + fit->penalty[row + members[k]];
        }
        cholesky(fit->factor, size, size);
        solve_cholesky(fit->factor, fit->vector, size);
        for (int i = 0; i < size; i++)
            fit->sums[theta_index(fit, output) + members[i]] = isfinite(fit->vector[i]) ? fit->vector[i] : 0;
        work += size * size / 6 * size;
    }
}
