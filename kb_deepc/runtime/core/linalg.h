// Dense linear algebra on short vectors, where most of a step's time goes. BLAS does not pay at this size.
//
// Matrices are stored by rows. Each loop takes its first few entries one by one, and the rest in SIMD vectors. Sums
// are taken in the same order for every SIMD width, so the width does not change a result.
#pragma once

#include "real.h"

#if defined(__GNUC__) && (defined(__SSE2__) || defined(__aarch64__))
#if defined(__AVX__) || defined(SINGLE_PRECISION)
#define SIMD_WIDTH 4
#else
#define SIMD_WIDTH 2
#endif
typedef real simd __attribute__((vector_size(SIMD_WIDTH * sizeof(real)), aligned(sizeof(real))));
#else
#define SIMD_WIDTH 1
typedef real simd;
#endif
enum { WIDEST_SIMD = 4 }; // arrays of SIMD vectors are sized for this width
#define LOAD(address) (*(const simd *)(address))
#define STORE(address, value) (*(simd *)(address) = (value))

// Relative to the diagonal entry: it lets a singular matrix be factored.
static const real MIN_PIVOT = BY_PRECISION(1e-13, 1e-6);

// Return how many of `size` entries do not fill a SIMD vector.
static inline int odd_entries(int size) { return size & (SIMD_WIDTH - 1); }

// The two may overlap, if `to` begins earlier.
static inline void copy(real *to, const real *from, int size)
{
    for (int i = 0; i < odd_entries(size); i++) to[i] = from[i];
    for (int i = odd_entries(size); i < size; i += SIMD_WIDTH) STORE(to + i, LOAD(from + i));
}

static inline void set_zero(real *to, int size)
{
    const simd zero = {0};
    for (int i = 0; i < odd_entries(size); i++) to[i] = 0;
    for (int i = odd_entries(size); i < size; i += SIMD_WIDTH) STORE(to + i, zero);
}

// to = factor * from
static inline void copy_scaled(real *to, real factor, const real *from, int size)
{
    for (int i = 0; i < odd_entries(size); i++) to[i] = factor * from[i];
    for (int i = odd_entries(size); i < size; i += SIMD_WIDTH) STORE(to + i, factor * LOAD(from + i));
}

// to = base + factor * from
static inline void set_sum(real *to, const real *base, real factor, const real *from, int size)
{
    for (int i = 0; i < odd_entries(size); i++) to[i] = base[i] + factor * from[i];
    for (int i = odd_entries(size); i < size; i += SIMD_WIDTH) STORE(to + i, LOAD(base + i) + factor * LOAD(from + i));
}

// to += factor * from
static inline void add_scaled(real *to, real factor, const real *from, int size)
{
    set_sum(to, to, factor, from, size);
}

// to += a * b, entry by entry
static inline void add_products(real *to, const real *a, const real *b, int size)
{
    for (int i = 0; i < odd_entries(size); i++) to[i] += a[i] * b[i];
    for (int i = odd_entries(size); i < size; i += SIMD_WIDTH) STORE(to + i, LOAD(to + i) + LOAD(a + i) * LOAD(b + i));
}

// to += a * p + b * q
static inline void add_two(real *to, real a, const real *p, real b, const real *q, int size)
{
    for (int i = 0; i < odd_entries(size); i++) to[i] += a * p[i] + b * q[i];
    for (int i = odd_entries(size); i < size; i += SIMD_WIDTH)
        STORE(to + i, LOAD(to + i) + (a * LOAD(p + i) + b * LOAD(q + i)));
}

// to += the sum of four `rows`, each times its weight
static inline void add_four(real *to, const real weights[4], const real *const rows[4], int size)
{
    const real a = weights[0], b = weights[1], c = weights[2], d = weights[3];
    const real *p = rows[0], *q = rows[1], *r = rows[2], *s = rows[3];
    for (int i = 0; i < odd_entries(size); i++) to[i] += (a * p[i] + b * q[i]) + (c * r[i] + d * s[i]);
    for (int i = odd_entries(size); i < size; i += SIMD_WIDTH)
        STORE(to + i, LOAD(to + i) + ((a * LOAD(p + i) + b * LOAD(q + i)) + (c * LOAD(r + i) + d * LOAD(s + i))));
}

// to += factor * (the sum of `count` rows, each times its weight). Both lie `stride` entries apart.
static inline void add_rows(real *to, int size, real factor, const real *weights, int weight_stride, const real *rows,
                            int row_stride, int count)
{
    for (; count >= 4; count -= 4, weights += 4 * weight_stride, rows += 4 * row_stride) {
        const real four[4] = {factor * weights[0], factor * weights[weight_stride], factor * weights[2 * weight_stride],
                              factor * weights[3 * weight_stride]};
        const real *const sources[4] = {rows, rows + row_stride, rows + 2 * row_stride, rows + 3 * row_stride};
        add_four(to, four, sources, size);
    }
    if (count >= 2) add_two(to, factor * weights[0], rows, factor * weights[weight_stride], rows + row_stride, size);
    if (count % 2) add_scaled(to, factor * weights[(count - 1) * weight_stride], rows + (count - 1) * row_stride, size);
}

static inline real dot(const real *a, const real *b, int size)
{
    real first = 0;
    for (int i = 0; i < (size & 3); i++) first += a[i] * b[i];
#if SIMD_WIDTH == 4
    simd sums = {0};
    for (int i = size & 3; i < size; i += 4) sums += LOAD(a + i) * LOAD(b + i);
#else
    real sums[4] = {0};
    for (int i = size & 3; i < size; i += 4) {
        sums[0] += a[i] * b[i];
        sums[1] += a[i + 1] * b[i + 1];
        sums[2] += a[i + 2] * b[i + 2];
        sums[3] += a[i + 3] * b[i + 3];
    }
#endif
    return first + ((sums[0] + sums[2]) + (sums[1] + sums[3]));
}

// Return the number of entries in the lower triangle of a square matrix. Row i of it starts at triangle_size(i).
static inline int triangle_size(int rows) { return rows * (rows + 1) / 2; }

static inline bool all_finite(const real *values, int size)
{
    for (int i = 0; i < size; i++)
        if (!isfinite(values[i])) return false;
    return true;
}

static inline bool are_equal(const real *a, const real *b, int size)
{
    for (int i = 0; i < size; i++)
        if (a[i] != b[i]) return false;
    return true;
}

// Replace the first `count` rows of a symmetric matrix H, of which the upper half is read, by those of its Cholesky
// factor U, where H = U' U. The diagonal of U is stored inverted.
static void cholesky(real *matrix, int count, int columns)
{
    for (int p = 0; p < count; p++) {
        real *row = matrix + p * columns + p;
        const real least = max(MIN_PIVOT * row[0], TINY);
        add_rows(row, columns - p, -1, matrix + p, columns, matrix + p, columns, p);
        row[0] = 1 / MATH(sqrt)(max(row[0], least));
        copy_scaled(row + 1, row[0], row + 1, columns - p - 1);
    }
}

// Forward substitution with U' on the first `count` entries of `vector`. Also updates its entries up to `size`.
static inline void solve_transposed(const real *factor, int columns, real *vector, int count, int size)
{
    for (int p = 0; p < count; p++) {
        vector[p] *= factor[p * columns + p];
        if (vector[p] != 0) add_scaled(vector + p + 1, -vector[p], factor + p * columns + p + 1, count - p - 1);
    }
    if (size > count) add_rows(vector + count, size - count, -1, vector, 1, factor + count, columns, count);
}

// Back substitution with U on the first `count` entries of `vector`. Its entries up to `size` are taken as known.
static inline void solve(const real *factor, int columns, real *vector, int count, int size)
{
    for (int p = 0; p < count && size > count; p++)
        vector[p] -= dot(factor + p * columns + count, vector + count, size - count);
    for (int p = count - 1; p >= 0; p--) {
        const real value = vector[p] * factor[p * columns + p];
        vector[p] = value;
        for (int i = 0; i < p; i++) vector[i] -= value * factor[i * columns + p];
    }
}

// Replace `vector` by the solution of H x = vector, given the whole `factor` of H.
static void solve_cholesky(const real *factor, real *vector, int size)
{
    solve_transposed(factor, size, vector, size, size);
    solve(factor, size, vector, size, size);
}

// Drop the first row of `rows`, which has `size` entries, and append a new `row`.
static inline void append_row(real *rows, int size, const real *row, int width)
{
    copy(rows, rows + width, size - width);
    copy(rows + size - width, row, width);
}
