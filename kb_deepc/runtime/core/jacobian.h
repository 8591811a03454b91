// The Jacobian J of a segment's outputs in its variables (model.h), as a sparse matrix.
//
// All segments share one pattern. Most entries of an identified model are constant, so a segment stores only those
// that vary. In a multi-step predictor all vary, and each row has the inputs up to its own step.
#pragma once

#include "linalg.h"

typedef struct {
    int rows;
    const int *starts;        // row y has the entries starts[y] to starts[y + 1]
    const int *splits;        // those before splits[y] are in the columns of the inputs
    const int *columns;       // of each entry
    const int *column_starts; // likewise, into `by_column`
    const int *by_column;     // the row and the index of each entry, ordered by columns
    int stored;               // entries for each segment
    const int *varying;       // the index of each of them
    real *entries;            // all entries: the constant ones, and the others of one segment
    bool is_dense;            // whether each row begins with the columns 0, 1, 2 and so on, up to its split
} Sparsity;

// Return all entries of the Jacobian that has these `stored` ones. They hold until the next call.
static inline const real *all_entries(const Sparsity *pattern, const real *stored)
{
    if (pattern->stored == pattern->starts[pattern->rows]) return stored;
    for (int i = 0; i < pattern->stored; i++) pattern->entries[pattern->varying[i]] = stored[i];
    return pattern->entries;
}

static inline int row_end(const Sparsity *pattern, int y, bool inputs_only)
{
    return inputs_only ? pattern->splits[y] : pattern->starts[y + 1];
}

// Return J[y] @ vector.
static inline real dot_jacobian_row(const Sparsity *pattern, const real *entries, int y, bool inputs_only,
                                    const real *vector)
{
    const int start = pattern->starts[y];
    if (pattern->is_dense && inputs_only) return dot(entries + start, vector, pattern->splits[y] - start);
    real total = 0;
    for (int i = start, end = row_end(pattern, y, inputs_only); i < end; i++)
        total += entries[i] * vector[pattern->columns[i]];
    return total;
}

// vector += weight * J[y]
static inline void add_jacobian_row(const Sparsity *pattern, const real *entries, int y, bool inputs_only, real weight,
                                    real *vector)
{
    int i = pattern->starts[y];
    if (pattern->is_dense) {
        add_scaled(vector, weight, entries + i, pattern->splits[y] - i);
        i = pattern->splits[y];
    }
    for (const int end = row_end(pattern, y, inputs_only); i < end; i++)
        vector[pattern->columns[i]] += weight * entries[i];
}

// vector += J[:, column] @ matrix, for a `matrix` with a row of `size` entries for each output.
static inline void add_jacobian_column(const Sparsity *pattern, const real *entries, int column, const real *matrix,
                                       real *vector, int size)
{
    const int *at = pattern->by_column + 2 * pattern->column_starts[column];
    const int *end = pattern->by_column + 2 * pattern->column_starts[column + 1];
    for (; end - at >= 8; at += 8) {
        const real weights[4] = {entries[at[1]], entries[at[3]], entries[at[5]], entries[at[7]]};
        const real *const rows[4] = {matrix + at[0] * size, matrix + at[2] * size, matrix + at[4] * size,
                                     matrix + at[6] * size};
        add_four(vector, weights, rows, size);
    }
    if (end - at >= 4) {
        add_two(vector, entries[at[1]], matrix + at[0] * size, entries[at[3]], matrix + at[2] * size, size);
        at += 4;
    }
    if (at < end) add_scaled(vector, entries[at[1]], matrix + at[0] * size, size);
}
