// Model update: writes the estimated correction into the model that the solver plans with (certainty equivalence).
//
// For a NARX model the correction is added to the weights. A multi-step predictor has gains for the whole horizon, so
// the correction is propagated along it. With phi_k the nominal terms at step k and W their nominal one-step weights,
// the states change by d_{k+1} = theta (phi_k + dphi_k) + W dphi_k, where dphi_k is the change that d makes to the
// terms. That is costly, so a few rows of the gains are computed in each control step, and all are installed together.
#pragma once

#include "least_squares.h"
#include "model.h"

enum { UPDATE_WORK = 200000 }; // multiplications in a step, beyond those for one row of the gains

typedef struct {
    real *used;    // theta (outputs, terms) of the model in use
    real *pending; // theta of the update in progress
    int size;
    real *parameters;    // the model's own gains, or the weights of a NARX model
    const real *nominal; // those as identified
    int n_pending_gains;
    real *pending_gains; // the gains for `pending`, complete up to `next_row`
    int *next_row;
    const int *rows;      // each term's row in the gains
    const real *one_step; // W
    real *terms, *step;   // work arrays: phi_k and dphi_k; the nominal state and d
} ModelUpdate;

// Shift the `terms` (1, state, earlier differences, earlier inputs, input) by a step, to a new `state`.
static void advance_terms(const Dimensions *shape, real *terms, const real *state)
{
    const int nx = shape->nx;
    real *present = terms + 1, *inputs = present + (shape->past + 1) * nx;
    if (shape->past) {
        copy(present + nx, present + 2 * nx, (shape->past - 1) * nx);
        set_sum(inputs - nx, state, -1, present, nx);
    }
    copy(present, state, nx);
    copy(inputs, inputs + shape->nu, shape->past * shape->nu);
}

// Compute one `row` of the gains: the response of the corrected model to a unit value of that regressor.
static void correct_row(const Model *model, const ModelUpdate *update, int terms, int row)
{
    const Dimensions *shape = &model->shape;
    const int length = update->size / update->n_pending_gains, nz = length / shape->span;
    real *nominal = update->terms, *added = nominal + terms, *state = update->step, *change = state + shape->nx;
    for (int i = 0; i < terms; i++) nominal[i] = update->rows[i] == row ? 1 : 0;
    set_zero(added, terms);
    for (int k = 0; k < shape->span; k++) {
        for (int i = terms - shape->nu; i < terms; i++)
            nominal[i] = update->rows[i] + k * shape->nu * model->layout.factors == row ? 1 : 0;
        for (int j = 0; j < shape->nx; j++) {
            const real *theta = update->pending + j * terms;
            state[j] = update->nominal[row * length + k * nz + j];
            change[j] =
                dot(theta, nominal, terms) + dot(theta, added, terms) + dot(update->one_step + j * terms, added, terms);
            update->pending_gains[row * length + k * nz + j] = state[j] + change[j];
        }
        advance_terms(shape, nominal, state);
        advance_terms(shape, added, change);
    }
}

// Compute some more rows of the pending gains. Returns whether they are complete.
static bool correct_gains(const Model *model, const ModelUpdate *update, const RlsFit *fit)
{
    const int affordable = 1 + UPDATE_WORK / (3 * model->shape.span * fit->outputs * fit->terms);
    const int last = min_int(*update->next_row + affordable, update->n_pending_gains);
    for (int row = *update->next_row; row < last; row++) correct_row(model, update, fit->terms, row);
    *update->next_row = last % update->n_pending_gains;
    return last == update->n_pending_gains;
}

// Continue computing the corrected model for the `enabled` outputs, and install it once it is complete.
static void update_model(const Model *model, const ModelUpdate *update, const RlsFit *fit, const real *enabled,
                         const real *bias)
{
    for (int j = 0; j < fit->outputs && *update->next_row == 0; j++) {
        copy_scaled(update->pending + j * fit->terms, enabled[j], fit->sums + theta_index(fit, j), fit->terms);
        update->pending[j * fit->terms] += enabled[j] * bias[j];
    }
    if (model->is_multistep) {
        if (!correct_gains(model, update, fit)) return;
        copy(update->parameters, update->pending_gains, update->size);
    } else {
        for (int j = 0; j < fit->outputs; j++)
            for (int i = fit->starts[j]; i < fit->starts[j + 1]; i++)
                update->parameters[i] = update->nominal[i] + update->pending[j * fit->terms + fit->members[i]];
    }
    copy(update->used, update->pending, fit->outputs * fit->terms);
}

static void restore_nominal(const ModelUpdate *update, const RlsFit *fit)
{
    *update->next_row = 0;
    set_zero(update->used, fit->outputs * fit->terms);
    copy(update->parameters, update->nominal, update->size);
}
