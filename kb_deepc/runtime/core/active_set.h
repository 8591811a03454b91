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
    real *factor;      // the lower Cholesky factor L of A A' + diag(softness), with its diagonal inverted
    real *excess;      // c + A w0: the violations at the unconstrained optimum
    real *multipliers; // lambda
    real *reduced;     // L^-1 excess
    real *optimal;     // lambda without the condition lambda >= 0
    bool *member;      // for every constraint, whether it is active
    real *entering;    // the normals of the rows that enter next, side by side: each is one lane of SIMD vectors
    real *products;    // work array: their new rows of L, likewise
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

// Return the SIMD vector sum of weights[i] * vectors[i].
static inline simd combine_lanes(const real *weights, const real *vectors, int size)
{
    const simd zero = {0};
    simd sums[4] = {zero, zero, zero, zero};
    for (int i = 0; i < (size & 3); i++) sums[0] += weights[i] * LOAD(vectors + i * SIMD_WIDTH);
    for (int i = size & 3; i < size; i += 4) {
        sums[0] += weights[i] * LOAD(vectors + i * SIMD_WIDTH);
        sums[1] += weights[i + 1] * LOAD(vectors + (i + 1) * SIMD_WIDTH);
        sums[2] += weights[i + 2] * LOAD(vectors + (i + 2) * SIMD_WIDTH);
        sums[3] += weights[i + 3] * LOAD(vectors + (i + 3) * SIMD_WIDTH);
    }
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

// Compute column i of the entering rows of the factor.
static inline void extend_factor(const ActiveSet *active, int i)
{
    const simd product = combine_lanes(normal_of(active, i), active->entering, active->variables);
    const simd known = combine_lanes(factor_row(active, i), active->products, i);
    STORE(active->products + i * SIMD_WIDTH, (product - known) * factor_row(active, i)[i]);
}

// Add up to SIMD_WIDTH constraint `rows`, whose normals are `entering`. Those from `first_soft` on have a `softness`.
static void add_active_rows(const ActiveSet *active, const int *rows, int count, int first_soft, real softness)
{
    for (int i = 0; i < *active->count; i++) extend_factor(active, i);
    for (int lane = 0; lane < count; lane++) {
        const int at = (*active->count)++;
        real *normal = normal_of(active, at), *row = factor_row(active, at);
        for (int i = 0; i < active->variables; i++) normal[i] = active->entering[i * SIMD_WIDTH + lane];
        for (int i = 0; i < at; i++) row[i] = active->products[i * SIMD_WIDTH + lane];
        const real length = dot(normal, normal, active->variables), left = max(length - dot(row, row, at), 0);
        row[at] = 1 / MATH(sqrt)(left + (rows[lane] >= first_soft ? softness : 0) + REGULARISATION * length + TINY);
        active->rows[at] = rows[lane];
        active->multipliers[at] = 0;
        active->member[rows[lane]] = true;
        if (lane + 1 < count) extend_factor(active, at);
    }
}

// Drop a row, and make the factor triangular again by Givens rotations.
static void drop_active_row(const ActiveSet *active, int index)
{
    const int count = --*active->count;
    active->member[active->rows[index]] = false;
    for (int i = index; i < count; i++) {
        real *next = factor_row(active, i + 1);
        const real diagonal = 1 / next[i + 1], inverse = 1 / MATH(sqrt)(square(next[i]) + square(diagonal));
        const real cosine = next[i] * inverse, sine = -diagonal * inverse;
        for (int j = i + 2; j <= count; j++)
            rotate(factor_row(active, j) + i, factor_row(active, j) + i + 1, cosine, sine);
        next[i] = inverse;
        copy(factor_row(active, i), next, i + 1);
        copy(normal_of(active, i), normal_of(active, i + 1), active->variables);
        active->rows[i] = active->rows[i + 1];
        active->excess[i] = active->excess[i + 1];
        active->multipliers[i] = active->multipliers[i + 1];
    }
}

// Move the multipliers towards the `optimal` ones until one reaches zero. Returns its index, or -1 if none does.
// The first `known` entries of `reduced` are up to date.
static int advance_multipliers(const ActiveSet *active, int known)
{
    const int count = *active->count;
    real *optimal = active->optimal, *multipliers = active->multipliers;
    for (int i = known; i < count; i++)
        active->reduced[i] =
            (active->excess[i] - dot(factor_row(active, i), active->reduced, i)) * factor_row(active, i)[i];
    copy(active->products, active->reduced, count);
    for (int i = count - 1; i >= 0; i--) { // in whole SIMD vectors, which run on into entries that are done with
        const real *row = factor_row(active, i), value = optimal[i] = active->products[i] * row[i];
        for (int j = 0; j < i; j += SIMD_WIDTH)
            STORE(active->products + j, LOAD(active->products + j) - value * LOAD(row + j));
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
// The first `known` rows are as they were after the last call, and so is their `excess`.
static void solve_dual(const ActiveSet *active, int known, const real *unconstrained, real *step)
{
    for (int blocking = advance_multipliers(active, known); blocking >= 0;
         blocking = advance_multipliers(active, blocking))
        drop_active_row(active, blocking);
    copy(step, unconstrained, active->variables);
    add_rows(step, active->variables, -1, active->multipliers, 1, active->normals, active->variables, *active->count);
}
