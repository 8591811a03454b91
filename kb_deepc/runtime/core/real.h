// The runtime's one number type, and the scalar functions on it. Define SINGLE_PRECISION for float.
//
// NaN and infinity carry meaning: no bound is infinite, and a plan that overflows has no finite cost.
#pragma once

#include <math.h>
#include <stdbool.h>
#include <stddef.h>

#ifdef __FAST_MATH__
#error "Compile without -ffast-math and -Ofast: the controller must be able to detect NaN and infinity."
#endif

#ifdef SINGLE_PRECISION
typedef float real;
#define MATH(function) function##f
#define BY_PRECISION(in_double, in_single) (in_single)
#else
typedef double real;
#define MATH(function) function
#define BY_PRECISION(in_double, in_single) (in_double)
#endif

static const real INF = INFINITY;
static const real TURN = 6.283185307179586;
static const real TINY = BY_PRECISION(1e-200, 1e-30);     // keeps a divisor above zero
static const real ROUNDING = BY_PRECISION(1e-12, 1e-5);   // the relative rounding error of a long sum
static const real RESOLUTION = BY_PRECISION(2e-15, 1e-6); // and that of a few operations
enum { LONG_AGO = 1000000 };                              // steps, at which counts stop so that they cannot overflow

// These two return `a` if either argument is NaN.
static inline real min(real a, real b) { return b < a ? b : a; }
static inline real max(real a, real b) { return b > a ? b : a; }

static inline int min_int(int a, int b) { return b < a ? b : a; }
static inline int max_int(int a, int b) { return b > a ? b : a; }
static inline real clip(real value, real low, real high) { return min(max(value, low), high); }
static inline real square(real value) { return value * value; }
static inline real magnitude(real value) { return MATH(fabs)(value); }
static inline real sign(real value) { return value > 0 ? 1 : value < 0 ? -1 : value; }

// Update a running `mean`: a first-order low-pass filter.
static inline void update_mean(real *mean, real gain, real value) { *mean += gain * (value - *mean); }

// Return the same angle within [-pi, pi].
static inline real wrapped(real angle)
{
    return magnitude(angle) <= TURN / 2 ? angle : angle - TURN * MATH(rint)(angle / TURN);
}

// Turn the vector (x, y) by the angle that has this cosine and sine.
static inline void rotate(real *x, real *y, real cosine, real sine)
{
    const real turned_x = cosine * *x - sine * *y;
    *y = sine * *x + cosine * *y;
    *x = turned_x;
}
