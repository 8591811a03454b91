// The multi-step (DeePC) predictor: its regressors, its roll-out and the roll-out's derivatives.
//
//     (z_1, ..., z_N) = w @ gains,   w = (c, s_0, ..., s_{N-1}),   s_i = u_i (x) (1, z_i), or u_i if it is linear
//
// z is the lifted state, and (x) the Kronecker product. c = (1, z_0, past changes of z, past inputs) is known before
// planning. The gains are causal: s_i does not act on z_1..z_i, so one pass in time order yields each z_i in time.
#pragma once

#include "tape.h"

typedef struct {
    Tape tape; // the lifting: x -> z
    int n_input_center;
    const real *input_center; // subtracted from every input
    int past;
    int horizon; // N
    int factors; // the length of (1, z_i) in s_i: 1 for a linear predictor
} RegressorLayout;

typedef struct {
    int nz; // how many coordinates of z are predicted
    int n_c;
    real *c;
    real *u;         // u_0..u_{N-1}, less their centre
    real *z;         // z_0..z_N
    real *jacobian;  // d(z_1, ..., z_N)/du, with a row for each entry of `u`
    real *on_z;      // a gradient in z_1..z_N
    real *through_z; // the effect of one z_i on the later ones
    real *s;         // one s_i
} Rollout;

// Set c from past+1 rows of `history`. Each starts with a state, and ends with the input before it.
static void set_initial_condition(const RegressorLayout *layout, const Rollout *rollout, const real *history, int width)
{
    const int lifted = layout->tape.n_results, nu = layout->n_input_center;
    real *z = rollout->c + 1, *changes = z + lifted, *inputs = changes + layout->past * lifted;
    rollout->c[0] = 1;
    evaluate(&layout->tape, history, z);
    for (int k = 0; k < layout->past; k++) {
        const real *row = history + (k + 1) * width;
        copy(changes + k * lifted, z, lifted);
        evaluate(&layout->tape, row, z);
        set_sum(changes + k * lifted, z, -1, changes + k * lifted, lifted);
        set_sum(inputs + k * nu, row + width - nu, -1, layout->input_center, nu);
    }
}

// Predict z from c and u.
static void roll(const RegressorLayout *layout, const real *gains, const Rollout *rollout)
{
    const int nu = layout->n_input_center, nz = rollout->nz, size = layout->horizon * nz, terms = nu * layout->factors;
    real *future = rollout->z + nz;
    copy(rollout->z, rollout->c + 1, nz);
    set_zero(future, size);
    add_rows(future, size, 1, rollout->c, 1, gains, size, rollout->n_c);
    for (int i = 0; i < layout->horizon; i++) {
        for (int a = 0; a < nu; a++) {
            real *s = rollout->s + a * layout->factors;
            s[0] = rollout->u[i * nu + a];
            for (int k = 1; k < layout->factors; k++) s[k] = s[0] * rollout->z[i * nz + k - 1];
        }
        const real *step_gains = gains + (rollout->n_c + i * terms) * size;
        add_rows(future + i * nz, size - i * nz, 1, rollout->s, 1, step_gains + i * nz, size, terms);
    }
}

// Write the `gradient` in u of a function whose gradient in z_1..z_N is `on_z`, which this overwrites.
// It is reverse-mode differentiation of the roll-out, and costs as much as the roll-out.
static void backpropagate(const RegressorLayout *layout, const real *gains, const Rollout *rollout, real *gradient)
{
    const int nu = layout->n_input_center, nz = rollout->nz, size = layout->horizon * nz;
    for (int i = layout->horizon - 1; i >= 0; i--) {
        for (int a = 0; a < nu; a++) {
            const real *row = gains + (rollout->n_c + (i * nu + a) * layout->factors) * size + i * nz;
            const real *on_later = rollout->on_z + i * nz;
            real total = dot(on_later, row, size - i * nz);
            for (int k = 0; k < layout->factors - 1; k++) {
                const real on_term = dot(on_later, row + (k + 1) * size, size - i * nz);
                total += on_term * rollout->z[i * nz + k];
                if (i > 0) rollout->on_z[(i - 1) * nz + k] += on_term * rollout->u[i * nu + a];
            }
            gradient[i * nu + a] = total;
        }
    }
}

// Set the roll-out's `jacobian`, from each input's own step on.
static void sensitivity(const RegressorLayout *layout, const real *gains, const Rollout *rollout)
{
    const int nu = layout->n_input_center, nz = rollout->nz, size = layout->horizon * nz, factors = layout->factors;
    for (int i = 0; i < layout->horizon; i++) {
        const int start = i * nz, later = size - start;
        const real *step_gains = gains + (rollout->n_c + i * nu * factors) * size + start;
        for (int a = 0; a < nu; a++) { // u_i acts on later states through s_i
            const real *rows = step_gains + a * factors * size;
            real *effect = rollout->jacobian + (i * nu + a) * size + start;
            copy(effect, rows, later);
            add_rows(effect, later, 1, rollout->z + start, 1, rows + size, size, factors - 1);
        }
        if (i == 0 || factors == 1) continue;
        for (int k = 0; k < nz; k++) { // so does z_i, and with it every earlier input
            real *effect = rollout->through_z + k * size;
            set_zero(effect, later);
            add_rows(effect, later, 1, rollout->u + i * nu, 1, step_gains + (1 + k) * size, factors * size, nu);
        }
        for (int earlier = 0; earlier < i * nu; earlier++) {
            real *effect = rollout->jacobian + earlier * size + start;
            add_rows(effect, later, 1, effect - nz, 1, rollout->through_z, size, nz);
        }
    }
}
