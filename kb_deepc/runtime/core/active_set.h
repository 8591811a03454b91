// A dual active-set method for a QP.
//
// In coordinates w in which the Hessian is the identity (see riccati.h), the QP is a least-distance problem:
//
//     minimise |w - w0|^2   such that   c_i + a_i' w <= softness_i * lambda_i
//
// Its solution is w = w0 - A' lambda, with (A A' + diag(softness)) lambda = c + A w0 on the active rows. The caller
// adds violated rows one by one, and rows leave when their multipliers reach zero, as in Arnstrom, Bemporad and Axehill
// (2022), "A dual active-set solver for embedded quadratic programming using recursive LDL^T updates". Ours keeps every
// row slightly soft, so infeasible problems and dependent rows need no special code.
#pragma once

#include "linalg.h"

// Relative to |a_i|^2: it keeps the factor regular when rows are dependent.
static const real REGULARISATION = BY_PRECISION(1e-11, 1e-5);

// The first `count` entries of each array but `member` are in use.
typedef struct {
    int *count;
    int n_rows;        // the most that can be active at once
    int variables;     // the length of w
    int *rows;         // the index of each active constraint
    real *normals;     // A
    real *factor;      // the lower Cholesky factor of A A' + diag(softness), with no room for its zeros
    real *excess;      // c + A w0: the violations at the unconstrained optimum
    real *multipliers; // lambda
    real *optimal;     // lambda without the condition lambda >= 0
    bool *member;      // for every constraint, whether it is active
} ActiveSet;

static inline real *normal_of(const ActiveSet *active, int i) { return active->normals + i * active->variables; }
static inline real *factor_row(const ActiveSet *active, int i) { return active->factor + triangle_size(i); }
static inline bool is_full(const ActiveSet *active) { return *active->count == active->n_rows; }

// Empty the set. The entries of `rows` stay, so that the caller can warm-start from them.
static void clear_active_set(const ActiveSet *active)
{
    for (int i = 0; i < *active->count; i++) active->member[active->rows[i]] = false;
    *active->count = 0;
}

// Add a constraint, whose normal has been written to the next free row of `normals`, and extend the factor.
static void add_active_row(const ActiveSet *active, int row, real softness)
{
    const int count = (*active->count)++;
    const real *normal = normal_of(active, count);
    real *last = factor_row(active, count);
    for (int i = 0; i < count; i++) {
        const real *earlier = factor_row(active, i);
        last[i] = (dot(normal, normal_of(active, i), active->variables) - dot(last, earlier, i)) / earlier[i];
    }
    const real length = dot(normal, normal, active->variables), left = max(length - dot(last, last, count), 0);
    last[count] = MATH(sqrt)(left + softness + REGULARISATION * length + TINY);
    active->rows[count] = row;
    active->multipliers[count] = 0;
    active->member[row] = true;
}

// Drop a row, and make the factor triangular again by Givens rotations.
static void drop_active_row(const ActiveSet *active, int index)
{
    const int count = --*active->count;
    active->member[active->rows[index]] = false;
    for (int i = index; i < count; i++) {
        const real *next = factor_row(active, i + 1);
        const real length = MATH(sqrt)(square(next[i]) + square(next[i + 1]));
        const real cosine = next[i] / length, sine = -next[i + 1] / length;
        for (int j = i + 1; j <= count; j++)
            rotate(factor_row(active, j) + i, factor_row(active, j) + i + 1, cosine, sine);
        copy(factor_row(active, i), next, i + 1);
        copy(normal_of(active, i), normal_of(active, i + 1), active->variables);
        active->rows[i] = active->rows[i + 1];
        active->excess[i] = active->excess[i + 1];
        active->multipliers[i] = active->multipliers[i + 1];
    }
}

// Move the multipliers towards the `optimal` ones until one reaches zero. Returns its index, or -1 if none does.
static int advance_multipliers(const ActiveSet *active)
{
    const int count = *active->count;
    real *optimal = active->optimal, *multipliers = active->multipliers;
    for (int i = 0; i < count; i++)
        optimal[i] = (active->excess[i] - dot(factor_row(active, i), optimal, i)) / factor_row(active, i)[i];
    for (int i = count - 1; i >= 0; i--) {
        optimal[i] /= factor_row(active, i)[i];
        add_scaled(optimal, -optimal[i], factor_row(active, i), i);
    }
    real length = 1;
    int blocking = -1;
    for (int i = 0; i < count; i++) {
        if (!(optimal[i] < 0)) continue;
        const real room = multipliers[i] / (multipliers[i] - optimal[i]);
        if (blocking < 0 || room < length || (room == length && optimal[i] < optimal[blocking])) {
            length = room;
            blocking = i;
        }
    }
    for (int i = 0; i < count; i++)
        multipliers[i] = blocking < 0 ? optimal[i] : max(multipliers[i] + length * (optimal[i] - multipliers[i]), 0);
    return blocking;
}

// Solve for the multipliers, dropping each row whose multiplier reaches zero. Writes w to `step`.
static void solve_dual(const ActiveSet *active, const real *unconstrained, real *step)
{
    for (int blocking = advance_multipliers(active); blocking >= 0; blocking = advance_multipliers(active))
        drop_active_row(active, blocking);
    copy(step, unconstrained, active->variables);
    add_rows(step, active->variables, -1, active->multipliers, 1, active->normals, active->variables, *active->count);
}
