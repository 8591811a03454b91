// The target: the states and inputs from which the cost measures its errors. This file holds its parametrisation.
//
//     target = reference + basis @ coefficients   in the columns of the inputs and of the unweighted states
//
// For a setpoint only the constant basis function is used, which gives a steady state. For a moving reference,
// B-splines in time give a feed-forward. target_calculation.h writes the reference, and feedforward.h fits the rest.
#pragma once

#include "ocp.h"

static const real FAR = 0.25; // standard deviations. A reference that jumps farther is fitted from scratch

typedef struct {
    int rows;          // of the reference
    int basis_size;    // the basis functions in use: 1 for a setpoint
    int valid_columns; // of the Jacobian
    bool converged;
} TargetState;

// The data of the target calculation. The target itself is the OCP's.
typedef struct {
    TargetState *state;
    int horizon;       // a reference of this many rows whose last row keeps moving is a sliding preview
    real *reference;   // (steps, nx): the reference of the last control step
    real *base;        // the target with zero coefficients: a trajectory array
    real *origin;      // the row whose values `base` has in the fitted columns
    const bool *given; // marks the outputs that the reference sets
    int n_columns;
    const int *columns; // the trajectory's columns that are fitted
    int functions;      // in the basis
    const real *basis;  // a row for each row of the trajectory
    real *coefficients; // (functions, columns), in standard deviations
    int n_starts;
    const real *starts;               // alternative initial coefficients, tried if a setpoint fits poorly
    real *best;                       // the best coefficients so far, while `starts` are tried
    const real *scale;                // the weight of each output's residual
    const real *whiten;               // (span, span): decorrelates the residuals along a segment
    const real *drift_limit;          // (span, nx): how far a setpoint's target may follow the predictor's drift
    real *point;                      // the target's first future row when `jacobian` was computed
    real *jacobian;                   // of the residuals, with a row for each coefficient
    real *factor;                     // of the normal equations
    real *weighted, *residual, *step; // work arrays
} Target;

// Return the number of `rows`, not counting repeats of the last row at the end. A setpoint has one.
static int distinct_rows(const real *reference, int rows, int nx)
{
    while (rows > 1 && are_equal(reference + (rows - 1) * nx, reference + (rows - 2) * nx, nx)) rows--;
    return rows;
}

static inline bool is_moving(const Target *target) { return target->state->basis_size > 1; }

// Write the rows of the target up to `last`, for the present coefficients.
static void write_target(const Ocp *ocp, const Target *target, int last)
{
    const Dimensions *shape = &ocp->model.shape;
    copy(ocp->target, target->base, row_index(shape, last + 1));
    for (int f = 0; f < target->state->basis_size; f++) {
        for (int i = 0; i < target->n_columns; i++) {
            const int column = target->columns[i];
            const real size = target->coefficients[f * target->n_columns + i] * ocp->model.std[column];
            for (int k = 0; k <= shape->past + last; k++)
                ocp->target[k * shape->width + column] += size * target->basis[k * target->functions + f];
        }
    }
}
