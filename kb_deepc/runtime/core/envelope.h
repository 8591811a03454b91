// Tests a plan against the operating envelope, which is the constraint set of the reference governor.
//
// The envelope is a box about the recorded motion. It bounds the rate of each *steady* state, one that can rest at any
// level, such as a position. Of the other states and of the inputs, it bounds the value.
#pragma once

#include "model.h"

typedef enum {
    RECORDED, // the envelope itself
    WIDER,    // how far a plan may go to keep a constraint
    BOUNDED,  // the envelope, intersected with the user's state bounds
    EXCEEDED  // slightly larger: a plan beyond it has left `BOUNDED`
} Box;

static const real EXCEEDED_FACTOR = 1.05; // the size of `EXCEEDED`. With less, noise would trigger the test
static const real BOUNDARY_ROOM = 0.05;   // half-widths per lookahead that a plan on the boundary may still move
static const real TARGET_ROOM = 0.25;     // of a state's recorded range: the room about a steady state outside it

typedef struct {
    int n_watched;
    const int *watched; // the columns that are limited
    const bool *steady; // marks the columns whose change is limited, and not their value
    int n_angular;
    const bool *angular; // marks the angles
    const real *limits;  // (4, 2, width): the lower and upper limits of each box
    real *scale;         // the governor shrinks `BOUNDED` and `EXCEEDED` by this factor
} EnvelopeLimits;

typedef struct {
    real middle, radius;
} Interval;

typedef struct {
    real allowed; // the longest step, up to 1, that stays in the box
    real repair;  // the step that best removes the violations, by least squares
} StepLengths;

static inline real lower_limit(const EnvelopeLimits *envelope, Box box, int j)
{
    return envelope->limits[2 * (int)box * envelope->n_angular + j];
}

static inline real upper_limit(const EnvelopeLimits *envelope, Box box, int j)
{
    return envelope->limits[(2 * (int)box + 1) * envelope->n_angular + j];
}

// Return `one` - `other` for column j, wrapped if that is an angle.
static inline real minus(const EnvelopeLimits *envelope, int j, real one, real other)
{
    return envelope->angular[j] ? wrapped(one - other) : one - other;
}

// Return the limits of column j, widened to take in a `target` that lies outside.
static Interval limits_about(const EnvelopeLimits *envelope, Box box, int j, real target)
{
    real low = lower_limit(envelope, box, j), high = upper_limit(envelope, box, j);
    if (box >= BOUNDED && *envelope->scale < 1) {
        const real least = lower_limit(envelope, RECORDED, j), most = upper_limit(envelope, RECORDED, j);
        const real cut = (most - least) / 2 * (1 - *envelope->scale * (box == EXCEEDED ? EXCEEDED_FACTOR : 1));
        if (max(low, least + cut) < min(high, most - cut)) {
            low = max(low, least + cut);
            high = min(high, most - cut);
        }
    }
    if (!envelope->steady[j]) {
        const real middle = (low + high) / 2, room = TARGET_ROOM * (high - low);
        const real nearest = middle + minus(envelope, j, target, middle);
        if (nearest < low) low = nearest - room;
        if (nearest > high) high = nearest + room;
    }
    const Interval interval = {(low + high) / 2, (high - low) / 2};
    return interval;
}

// Return how far an `entry` of a trajectory array, in column j, lies from the `middle` of its limits.
static inline real deviation(const EnvelopeLimits *envelope, int j, const real *entry, int width, real middle)
{
    return envelope->steady[j] ? entry[0] - entry[-width] : minus(envelope, j, entry[0], middle);
}

// Return the plan's largest distance from the middle of the `box`, in half-widths. Up to 1, it is inside.
static real envelope_usage(const EnvelopeLimits *envelope, const Dimensions *shape, const real *target,
                           const real *trajectory, Box box)
{
    real most = 0;
    for (int i = 0; i < envelope->n_watched; i++) {
        const int j = envelope->watched[i];
        const Interval limits = limits_about(envelope, box, j, target[row_index(shape, shape->steps) + j]);
        for (int index = row_index(shape, 1) + j; index < shape->size; index += shape->width) {
            const real distance = magnitude(deviation(envelope, j, trajectory + index, shape->width, limits.middle));
            if (!(distance <= most * limits.radius)) most = isfinite(distance) ? distance / limits.radius : INF;
        }
    }
    return most;
}

// Return the lengths of a step along `change`, from the first `steps` of the plan `trajectory`.
static StepLengths step_lengths(const EnvelopeLimits *envelope, const Dimensions *shape, const real *target,
                                const real *trajectory, int steps, const real *change, Box box)
{
    StepLengths lengths = {1, 0};
    real weight = 0;
    for (int i = 0; i < envelope->n_watched; i++) {
        const int j = envelope->watched[i];
        const Interval limits = limits_about(envelope, box, j, target[row_index(shape, shape->steps) + j]);
        for (int index = row_index(shape, 1) + j; index < row_index(shape, steps + 1); index += shape->width) {
            const real rate =
                (change[index] - (envelope->steady[j] ? change[index - shape->width] : 0)) / limits.radius;
            const real place = deviation(envelope, j, trajectory + index, shape->width, limits.middle) / limits.radius;
            const real speed = magnitude(rate), ahead = rate > 0 ? place : -place; // in the direction of the step
            const real room = max(1 - ahead, BOUNDARY_ROOM / (real)shape->steps);
            if (!(speed * lengths.allowed <= room)) lengths.allowed = isfinite(room / speed) ? room / speed : 0;
            if (ahead < -1) {
                lengths.repair += speed * (-1 - ahead);
                weight += square(speed);
            }
        }
    }
    lengths.repair = weight > 0 ? lengths.repair / weight : 0;
    return lengths;
}
