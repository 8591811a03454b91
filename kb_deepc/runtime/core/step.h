// One step of the controller. Start reading at `run_step`, at the end; trajectory.h has the data layout.
#pragma once

#include "observation.h"

static const SqpTolerance COLD_TOLERANCE = {1e-4, BY_PRECISION(1e-10, 1e-5), BY_PRECISION(1e-6, 1e-4)};
static const SqpTolerance WARM_TOLERANCE = {1e-3, 1e-5, 2e-4}; // looser: later control steps refine the same plan

enum { STALLED_LOOKAHEADS = 8 }; // a plan whose cost would take longer to fall to zero may be in a poor local minimum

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
    work->state->jumped = calculate_target(ocp, target, work->reference, rows, cold, disturbed);
    if (work->state->jumped) work->multistart.state->losses = work->multistart.state->wait = 0;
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

// Make the shifted plan the solver's start, or else start cold. Returns whether any plan can be simulated.
static bool start_solver(const Workspace *work)
{
    const Ocp *ocp = &work->ocp;
    const int width = ocp->model.shape.width;
    real *last = work->iterate.trajectory + ocp->model.shape.size - width; // the shift has only repeated this row
    if (is_moving(&work->target)) add_two(last, 1, last_target_row(ocp), -1, last_target_row(ocp) - width, width);
    work->state->cold = work->state->cold || !simulate_iterate(ocp, &work->iterate, true);
    undo_relaxation(&ocp->rows);
    shrink_margins(&ocp->rows, work->iterate.trajectory, !work->state->cold);
    if (!work->state->cold) return true;
    work->multistart.state->remaining = work->multistart.state->tried = 0;
    return start_cold(ocp, &work->iterate);
}

// Improve the plan, with every iteration if `in_full` or if it violates a constraint. Otherwise the next steps carry on
// the work, so that all take about as long (Diehl, Bock and Schloeder 2005, "A real-time iteration scheme for nonlinear
// optimization in optimal feedback control").
static Status improve_plan(const Workspace *work, bool in_full)
{
    const Ocp *ocp = &work->ocp;
    const SqpTolerance *tolerance = work->state->cold ? &COLD_TOLERANCE : &WARM_TOLERANCE;
    const bool keeps_envelope = !needs_swing_up(ocp, &work->governor);
    int iterations = in_full ? work->iterations : work->warm_iterations, reserve = work->iterations - iterations;
    const Status status = run_sqp(ocp, &work->iterate, &iterations, tolerance, keeps_envelope);
    if (status != ITERATION_LIMIT || !is_violated(&ocp->rows, work->iterate.trajectory, false)) return status;
    return run_sqp(ocp, &work->iterate, &reserve, tolerance, keeps_envelope);
}

// Search for a better plan: at once for a new problem, and a little in each step while the cost does not fall.
static void search_further(const Workspace *work, bool is_new, real last_cost)
{
    const Multistart *search = &work->multistart;
    const real fall = last_cost - work->iterate.state->cost;
    const bool is_stuck = fall * (real)(STALLED_LOOKAHEADS * work->ocp.model.shape.steps) < magnitude(last_cost);
    if (search->effort && (is_new || is_stuck))
        run_multistart(&work->ocp, search, &work->iterate, work->terminal.factor,
                       is_new ? search->effort : search->warm_effort);
}

static Status solve_ocp(const Workspace *work)
{
    const real last_cost = work->iterate.state->cost;
    if (!start_solver(work)) return FAILED;
    const bool is_new = work->state->cold || (work->state->jumped && !work->governor.state->governing);
    const bool is_upset = work->iterate.state->cost - last_cost > magnitude(last_cost); // as by a push: it has doubled
    const Status status = improve_plan(work, is_new || is_upset);
    if (status == FAILED) return FAILED;
    search_further(work, is_new, last_cost);
    return is_violated(&work->ocp.rows, work->iterate.trajectory, false) ? SOFTENED : status;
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
