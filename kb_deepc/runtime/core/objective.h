// The cost of a plan, as a function of the trajectory array t.
//
//     J = e' W e + linear' t + e_N' P e_N,   e = t - target
//
// W holds the state, input and rate weights. e_N is the last window of e, and P the terminal cost. A nonlinear cost is
// an output of the model, and so enters through `linear`.
#pragma once

#include "model.h"

typedef struct {
    const int *starts;   // W is listed by segments, for the Riccati recursion: the first entry of each segment,
    const int *pairs;    // each entry's row and column,
    const real *weights; // and its value
    int n_offsets;
    const int *offsets; // W is also listed by its upper diagonals, to be multiplied quickly: their offsets from 0 up,
    const real *bands;  // and their values
    const real *linear;
    int n_last_window;
    const int *last_window;   // the indices of e_N
    real *terminal;           // the lower triangular L with P = L + L'
    Tape curvature;           // a row of t -> entries of half the nonlinear costs' Hessian, made positive semidefinite
    const int *curved;        // for each such entry: its two states, and the first step at which it counts
    real scale;               // the cost of an error of one standard deviation in everything
    real *window, *on_window; // work arrays
} Objective;

// Return e' W e + e_N' P e_N for the `error` e, and write half its gradient.
static real weigh_error(const Objective *objective, int size, const real *error, real *gradient)
{
    const int count = objective->n_last_window;
    set_zero(gradient, size);
    for (int i = 0; i < objective->n_offsets; i++) {
        const int offset = objective->offsets[i];
        add_products(gradient, objective->bands + i * size, error + offset, size - offset);
        if (offset) add_products(gradient + offset, objective->bands + i * size, error, size - offset);
    }
    for (int i = 0; i < count; i++) objective->window[i] = error[objective->last_window[i]];
    set_zero(objective->on_window, count);
    for (int i = 0; i < count; i++) {
        const real *row = objective->terminal + triangle_size(i);
        add_scaled(objective->on_window, objective->window[i], row, i + 1);
        gradient[objective->last_window[i]] += dot(row, objective->window, i + 1);
    }
    for (int i = 0; i < count; i++) gradient[objective->last_window[i]] += objective->on_window[i];
    return dot(gradient, error, size);
}

// Return J. Writes e to `error`, with its angles wrapped, and half of J's gradient to `gradient`.
static real evaluate_cost(const Objective *objective, const Model *model, const real *trajectory, const real *target,
                          real *error, real *gradient)
{
    const int size = model->shape.size;
    set_sum(error, trajectory, -1, target, size);
    for (int a = 0; a < model->n_angles; a++)
        for (int i = model->angles[a]; i < size; i += model->shape.width) error[i] = wrapped(error[i]);
    const real quadratic = weigh_error(objective, size, error, gradient);
    add_scaled(gradient, (real)0.5, objective->linear, size);
    return quadratic + dot(objective->linear, trajectory, size);
}
