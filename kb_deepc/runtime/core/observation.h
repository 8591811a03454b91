// The first phase of a step: enter the measurement into the history, adapt, and estimate the state and the disturbance.
#pragma once

#include "workspace.h"

// Standard deviations by which an applied input may differ from the planned one, as by rounding, and count as the same.
static const real SAME_INPUT = 1e-5;

// Write the input that led to the new row: the applied one, else the planned one, else at first a steady one.
// Returns whether it is the planned one.
static bool enter_input(const Workspace *work, bool first, bool has_applied)
{
    const Model *model = &work->ocp.model;
    const int nu = model->shape.nu;
    const real *planned = first ? work->rest : work->result + model->shape.nx, *bounds = work->ocp.rows.user_bounds;
    real *input = work->row + model->shape.ny;
    bool followed = true, is_bounded = true;
    if (!has_applied) copy(work->applied, planned, nu);
    for (int a = 0; a < nu; a++)
        followed = followed && magnitude(work->applied[a] - planned[a]) <= SAME_INPUT * model->std[model->shape.ny + a];
    const bool starts_steady = first && !has_applied && !model->is_multistep && model->shape.past > 0;
    if (starts_steady) find_steady_input(model, &work->ocp.scratch, &work->steady_input, work->measured, input);
    for (int a = 0; a < nu && starts_steady; a++)
        is_bounded = is_bounded && input[a] >= bounds[a] && input[a] <= bounds[nu + a];
    if (!starts_steady || !is_bounded) copy(input, work->applied, nu);
    return followed;
}

// Write the new row's outputs. If an angle has wrapped around, the stored trajectories follow it.
static void enter_outputs(const Workspace *work, bool first, const real *predicted)
{
    const Model *model = &work->ocp.model;
    copy(work->row, work->measured, model->shape.nx);
    align_quaternions(model, work->row, first ? model->center : present_row(&work->ocp));
    measure(model, work->row);
    for (int i = 0; i < model->n_angles; i++) {
        const real jump = work->row[model->angles[i]] - predicted[model->angles[i]];
        displace(work, model->angles[i], jump - wrapped(jump));
    }
}

// Whether a state is a standard deviation or more from its prediction.
static bool is_mispredicted(const Workspace *work, const real *predicted)
{
    for (int j = 0; j < work->ocp.model.shape.nx; j++)
        if (!(magnitude(work->row[j] - predicted[j]) < work->ocp.model.std[j])) return true;
    return false;
}

// Move the history along with a position that has jumped, as by relocalisation, so that it implies no velocity.
static void absorb_jumps(const Workspace *work)
{
    const Ocp *ocp = &work->ocp;
    for (int j = 0; j < ocp->model.shape.nx; j++) {
        const real jump = work->row[j] - present_row(ocp)[j],
                   most = ocp->model.std[j] + upper_limit(&ocp->envelope, WIDER, j);
        if (ocp->model.free[j] && ocp->envelope.steady[j] && magnitude(jump) > most) displace(work, j, jump);
    }
}

// Fill the history as if the plant had come to its first state at a constant velocity, under a constant input.
static void initialise_history(const Ocp *ocp)
{
    const Dimensions *shape = &ocp->model.shape;
    evaluate(&ocp->model.velocity, present_row(ocp), ocp->scratch.row);
    for (int k = -1; k >= -shape->past; k--) {
        real *row = ocp->history + row_index(shape, k);
        copy(row, row + shape->width, shape->width);
        add_scaled(row, -1, ocp->scratch.row, shape->ny);
    }
}

// Adapt the model, and mark what was computed from the old one.
static void adapt_model(const Workspace *work, bool first, bool followed)
{
    const ModelChange change = adapt(&work->ocp, &work->estimator, work->row, first, followed);
    if (change != UNCHANGED) work->target.state->converged = false;
    if (change != CHANGED) return;
    work->iterate.state->staleness = work->multistart.candidate.state->staleness = INF;
    work->target.state->valid_columns = 0;
    work->terminal.state->stale = true;
}

// Shift the history and the plan by a step, and enter the new state. Returns whether a solve is due.
static bool observe(const Workspace *work, bool has_applied)
{
    const Ocp *ocp = &work->ocp;
    const Model *model = &ocp->model;
    const Dimensions *shape = &model->shape;
    StepState *state = work->state;
    const bool first = state->age < 0, followed = enter_input(work, first, has_applied);
    real *present = present_row(ocp), *predicted = work->iterate.trajectory + row_index(shape, 0);

    shift_iterate(ocp, &work->iterate);
    if (work->multistart.state->remaining > 0) shift_iterate(ocp, &work->multistart.candidate);
    enter_outputs(work, first, predicted);
    state->cold = first || is_mispredicted(work, predicted);
    if (state->cold && !first) absorb_jumps(work);
    state->seen = first ? 1 : min_int(state->seen + 1, LONG_AGO);
    if (followed && state->seen > shape->past + 1) resize_envelope(ocp, &work->governor, work->row, predicted);
    append_row(ocp->history, row_index(shape, 1), work->row, shape->width);
    if (first) initialise_history(ocp);
    limit_row(&model->limits, ocp->history, shape->past, shape->width);

    if (work->estimator.fit.outputs) adapt_model(work, first, followed);
    if (work->disturbance.gain > 0) observe_disturbance(model, &ocp->scratch, &work->disturbance, present);
    if (work->state_filter.n_gain) {
        filter_state(&work->state_filter, present, predicted, state->age == 0 && followed);
        measure(model, present);
    }

    set_first_bounds(&ocp->rows, work->applied, present + shape->ny);
    for (int i = 0; i < shape->size && first; i += shape->width)
        copy(work->iterate.trajectory + i, present, shape->width);
    state->failed = state->age >= work->control_horizon && work->target.state->rows > 0;
    state->age++;
    if (state->age >= work->control_horizon || !followed) state->age = 0;
    return state->age == 0;
}
