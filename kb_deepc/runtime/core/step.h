// One step of the controller. Start reading at `run_step`, at the end; trajectory.h has the data layout.
#pragma once

#include "observation.h"

static const SqpTolerance COLD_TOLERANCE = {1e-4, BY_PRECISION(1e-10, 1e-5), BY_PRECISION(1e-6, 1e-4)};
static const SqpTolerance WARM_TOLERANCE = {1e-3, 1e-5, 2e-4}; // looser: later control steps refine the same plan

static bool has_finite_arguments(const Workspace *work, int rows, bool has_applied)
{
    const Dimensions *shape = &work->ocp.model.shape;
    return all_finite(work->measured, shape->nx) && all_finite(work->reference, rows * shape->nx) &&
           (!has_applied || all_finite(work->applied, shape->nu));
}

// Make the reference admissible, govern it, find its inputs, and update the terminal cost.
// `unfactored` says that the plan has no Riccati factors, because another solver made it.
static void set_target(const Workspace *work, int rows, bool unfactored)
{
    const Ocp *ocp = &work->ocp;
    const Target *target = &work->target;
    const bool cold = work->state->cold, disturbed = work->disturbance.gain > 0;
    make_admissible(ocp, &work->admissible, work->reference, rows, cold, disturbed || !target->state->converged);
    if (work->governor.n_governed) {
        const bool restart = cold || work->state->failed; // the last target may be that of an absurd state
        const Iterate *iterate = restart ? &work->multistart.candidate : &work->iterate;
        rows = govern(ocp, &work->governor, target, iterate, work->reference, rows, restart,
                      unfactored || target->state->rows == 0);
        if (restart) work->iterate.state->staleness = INF; // with no multistart, the two share their factors
    }
    if (calculate_target(ocp, target, work->reference, rows, cold, disturbed))
        work->multistart.state->losses = work->multistart.state->wait = 0;
    check_steady_input(ocp, &work->governor, is_moving(target));
    const real change = update_terminal_cost(ocp, &work->terminal, is_moving(target));
    work->iterate.state->staleness += change;
    work->multistart.candidate.state->staleness += change;
}

// Start from the target's inputs, or under the LQR law about the target if that costs less.
// Returns whether either can be simulated; if not, the plan is unchanged.
static bool start_cold(const Ocp *ocp, const Iterate *iterate)
{
    const Model *model = &ocp->model;
    real cost = roll_out(ocp, iterate, ocp->target, false);
    clear_active_set(&iterate->active);
    iterate->state->damping = 0;
    if (!model->is_multistep) {
        Iterate at_target = *iterate;
        at_target.trajectory = ocp->target;
        refactor(ocp, &at_target);
        const real under_lqr = roll_out(ocp, iterate, ocp->target, true);
        cost = under_lqr <= cost || !isfinite(cost) ? under_lqr : roll_out(ocp, iterate, ocp->target, false);
    }
    if (!model->linear) iterate->state->staleness = INF;
    if (isfinite(cost)) accept_trial(ocp, iterate, cost);
    return isfinite(cost);
}

// Run SQP from the shifted plan, or else from a cold start, and then the multistart.
static Status solve_ocp(const Workspace *work)
{
    const Ocp *ocp = &work->ocp;
    const Iterate *iterate = &work->iterate;
    const bool warm = !work->state->cold && simulate_iterate(ocp, iterate, true);
    undo_relaxation(&ocp->rows);
    shrink_margins(&ocp->rows, iterate->trajectory, warm);
    if (!warm) work->multistart.state->remaining = 0;
    if (!warm && !start_cold(ocp, iterate)) return FAILED;
    int iterations = work->iterations;
    const Status status = run_sqp(ocp, iterate, &iterations, warm ? &WARM_TOLERANCE : &COLD_TOLERANCE,
                                  !needs_swing_up(ocp, &work->governor));
    if (status == FAILED) return FAILED;
    if (work->multistart.iterations) run_multistart(ocp, &work->multistart, iterate, work->terminal.factor);
    return is_violated(&ocp->rows, iterate->trajectory, false) ? SOFTENED : status;
}

// Write `result`, with the inputs within their hard bounds, and each quaternion with the measured sign.
static void write_result(const Workspace *work)
{
    const Dimensions *shape = &work->ocp.model.shape;
    const int nx = shape->nx, width = nx + shape->nu;
    for (int k = 0; k < work->n_result; k++) {
        const real *planned = work->iterate.trajectory + row_index(shape, k + 1);
        real *row = work->result + k * width;
        copy(row, planned, nx);
        align_quaternions(&work->ocp.model, row, k ? row - width : work->measured);
        for (int a = 0; a < shape->nu; a++) {
            const real input = isfinite(planned[shape->ny + a]) ? planned[shape->ny + a] : work->rest[a];
            row[nx + a] = clip_input(&work->ocp.rows, a, k, input, k ? row[nx + a - width] : 0);
        }
    }
}

// Plan from the `measured` state towards the first `rows` of the `reference`. `has_applied` says that `applied` is set.
static Status run_step(const Workspace *work, int rows, bool has_applied)
{
    Status status = HELD;
    if (!has_finite_arguments(work, rows, has_applied)) return REFUSED;
    if (observe(work, has_applied)) {
        set_target(work, rows, false);
        status = solve_ocp(work);
    }
    if (status == FAILED) work->state->age = work->control_horizon; // so that the next step solves again
    write_result(work);
    return status;
}
