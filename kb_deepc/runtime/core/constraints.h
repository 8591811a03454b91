// The inequality constraints, as sparse rows a_i' t <= limit_i on the trajectory array t.
//
// Each row is scaled by the data's standard deviation. Input and rate bounds come first, and are hard. The servos'
// limits and the user's state constraints follow. Those are soft (see qp.h), so that every problem is feasible.
#pragma once

#include "real.h"

static const real VIOLATION = 1e-3; // standard deviations: the excess from which a constraint counts as violated

typedef struct {
    int n_limits;
    const int *starts;  // row i has the entries starts[i] to starts[i + 1]
    const int *indices; // of each entry in the trajectory array
    const real *weights;
    real *limits;         // the right sides in force
    const real *original; // the right sides with no margins
    const real *margins;  // the constraint tightening
    int n_early;
    const int *early;    // the rows so early in the plan that the inputs cannot restore a lost margin
    real *relaxed;       // by how much `relax_to` has raised the limit of each of the user's rows
    const int *segments; // the last segment that each row reads
    const int *earlier;  // the row of the same constraint one step earlier, or -1; used to shift the active set
    int first_soft;      // the first row that is not hard
    int first_user;      // the first of the user's state constraints
    int n_rate;
    const real *lower, *upper, *rate; // the user's input bounds, within the actuators' limits
    real *first_bounds;               // (2, nu): those of u_0, given the last command. They are the first 2 nu rows
    const real *user_bounds;          // (3, nu): the user's own lower, upper and rate bounds
} Constraints;

// Return a_i' t.
static inline real row_value(const Constraints *rows, int row, const real *trajectory)
{
    real total = 0;
    for (int i = rows->starts[row]; i < rows->starts[row + 1]; i++)
        total += rows->weights[i] * trajectory[rows->indices[i]];
    return total;
}

static inline real row_excess(const Constraints *rows, int row, const real *trajectory)
{
    return row_value(rows, row, trajectory) - rows->limits[row];
}

// Set the bounds of u_0, from the last command and from the input that really acted.
static void set_first_bounds(const Constraints *rows, const real *commanded, const real *acting)
{
    const int nu = rows->n_rate;
    for (int a = 0; a < nu; a++) {
        const real lower = rows->user_bounds[a], upper = rows->user_bounds[nu + a],
                   rate = rows->user_bounds[2 * nu + a];
        const real before = clip(commanded[a], lower, upper); // the bounds take priority over the rate
        for (int side = 0; side < 2; side++) {
            const real reached =
                clip(acting[a] + (side ? rows->rate[a] : -rows->rate[a]), rows->lower[a], rows->upper[a]);
            const real bound = clip(reached, max(lower, before - rate), min(upper, before + rate));
            rows->first_bounds[side * nu + a] = bound;
            rows->limits[2 * a + side] = rows->weights[2 * a + side] * bound;
        }
    }
}

// Reduce each `early` row's margin to the distance that the warm start `trajectory` keeps from its constraint.
// Noise uses up these margins, and restoring them at once would drive the inputs from bound to bound.
static void shrink_margins(const Constraints *rows, const real *trajectory, bool warm)
{
    for (int i = 0; i < rows->n_early; i++) {
        const int row = rows->early[i];
        const real room = warm ? rows->original[row] - row_value(rows, row, trajectory) : INF;
        rows->limits[row] = rows->original[row] - clip(room, 0, rows->margins[row]);
    }
}

// Raise the limits of the user's constraints just enough for `trajectory` to satisfy them.
static void relax_to(const Constraints *rows, const real *trajectory)
{
    for (int row = rows->first_user; row < rows->n_limits; row++) {
        const real excess = max(row_excess(rows, row, trajectory), 0);
        rows->relaxed[row - rows->first_user] = excess;
        rows->limits[row] += excess;
    }
}

static void undo_relaxation(const Constraints *rows)
{
    for (int row = rows->first_user; row < rows->n_limits; row++) {
        rows->limits[row] -= rows->relaxed[row - rows->first_user];
        rows->relaxed[row - rows->first_user] = 0;
    }
}

// Return `value` within the hard bounds of input `a` at this step, given the input `before` it.
static inline real clip_input(const Constraints *rows, int a, int step, real value, real before)
{
    if (step == 0) return clip(value, rows->first_bounds[a], rows->first_bounds[rows->n_rate + a]);
    return clip(clip(value, rows->lower[a], rows->upper[a]), before - rows->rate[a], before + rows->rate[a]);
}

// Return the largest violation of a soft row by `trajectory`, or 0.
static real max_violation(const Constraints *rows, const real *trajectory)
{
    real worst = 0;
    for (int row = rows->first_soft; row < rows->n_limits; row++) worst = max(worst, row_excess(rows, row, trajectory));
    return worst;
}

// Whether `trajectory` violates one of the user's constraints, without its margin: at all, or only at its first step.
static bool is_violated(const Constraints *rows, const real *trajectory, bool at_first_step)
{
    for (int row = rows->first_user; row < rows->n_limits; row++) {
        if (at_first_step && rows->earlier[row] >= 0) continue;
        if (row_value(rows, row, trajectory) > rows->original[row] + VIOLATION) return true;
    }
    return false;
}
