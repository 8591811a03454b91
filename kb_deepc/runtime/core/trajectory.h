// The trajectory array: the memory layout shared by the history, the plan, the target and the cost's gradients.
//
// Row k holds the outputs y_k and the input u_{k-1} that led to them. Rows -past..0 are measured, and the rest planned.
// The outputs are the states, then the nonlinear functions of them that costs and constraints use, then any angles
// that are recovered from a cosine and a sine. With past = 1:
//
//     y_-1 u_-2 | y_0 u_-1 | y_1 u_0 | y_2 u_1 | ... | y_steps u_steps-1
//
// The predictor fills one *segment* of `span` rows at a time, from the past+1 rows before it, which are its *window*.
// A segment is a stage of the optimal control problem, and its window is that stage's state. A NARX model has one
// segment for each step (span = 1). A multi-step (DeePC) predictor has a single one (span = steps).
//
// Costs and constraints are written on flat indices, so rate terms and costs on earlier samples need no special code.
#pragma once

typedef struct {
    int past;     // samples before the present one that the predictor reads
    int steps;    // planned steps: the lookahead
    int span;     // rows in a segment
    int segments; // steps / span
    int nx;       // states, which are the first outputs
    int ny;       // outputs
    int nu;       // inputs
    int width;    // of a row: ny + nu
    int size;     // of the whole array
} Dimensions;

// Return the index at which row k starts. That of row 1 is also the size of the history.
static inline int row_index(const Dimensions *shape, int k) { return (shape->past + k) * shape->width; }

// Return the index at which the window of a segment starts.
static inline int window_index(const Dimensions *shape, int segment) { return segment * shape->span * shape->width; }

// Return the size of a segment together with its window.
static inline int segment_size(const Dimensions *shape) { return row_index(shape, 1 + shape->span); }
