// All the data of one controller. Nothing is allocated: each pointer leads to an array that was sized beforehand.
//
// Structs never change. Constant arrays may lie in flash. The numbers that change are in structs named `...State`.
#pragma once

#include "adaptation.h"
#include "admissible_target.h"
#include "estimation.h"
#include "governor.h"
#include "multistart.h"
#include "target_calculation.h"
#include "terminal_cost.h"

typedef struct {
    int age;     // steps since the last solve, or -1 before the first
    int seen;    // measurements since the last reset
    bool cold;   // the last plan is no use as a warm start
    bool jumped; // the target has jumped in this step
    bool failed; // the last solve broke down
} StepState;

// The caller fills `measured`, `reference` and `applied`, and reads `result`.
typedef struct {
    StepState *state;
    real *measured;  // (nx,)
    real *reference; // (steps, nx)
    real *applied;   // (nu,): the input that acted since the last step
    int n_result;
    real *result;     // each row is x_{k+1} and u_k
    const real *rest; // the command that is assumed before the first step
    real *row;        // the newest row of the trajectory, as measured
    Ocp ocp;
    Iterate iterate;
    Multistart multistart;
    TargetProblem admissible;
    Governor governor;
    Target target;
    TerminalCost terminal;
    StateFilter state_filter;
    DisturbanceObserver disturbance;
    SteadyInput steady_input;
    Estimator estimator;
    int control_horizon; // steps between solves
    int iterations;      // the most of SQP in a step
    int warm_iterations; // and in a step that only continues the last plan
} Workspace;

static inline void add_to_column(real *rows, int size, int width, int column, real distance)
{
    for (int i = column; i < size; i += width) rows[i] += distance;
}

// Add `distance` to one column of the plant's past and of the plans, such as full turns to an angle.
static void displace(const Workspace *work, int column, real distance)
{
    const Dimensions *shape = &work->ocp.model.shape;
    const Iterate *candidate = &work->multistart.candidate;
    if (distance == 0 || !isfinite(distance)) return;
    add_to_column(work->ocp.history, row_index(shape, 1), shape->width, column, distance);
    add_to_column(work->disturbance.window, work->disturbance.n_window, shape->width, column, distance);
    add_to_column(work->estimator.window, work->estimator.n_window, shape->width, column, distance);
    add_to_column(work->iterate.trajectory, shape->size, shape->width, column, distance);
    add_to_column(work->iterate.factored, shape->size, shape->width, column, distance);
    if (work->multistart.state->remaining == 0) return;
    add_to_column(candidate->trajectory, shape->size, shape->width, column, distance);
    add_to_column(candidate->factored, shape->size, shape->width, column, distance);
}

// Discard the history, the warm start and the disturbance estimate. The correction of `adapt` stays.
static void reset_workspace(const Workspace *work)
{
    const MultistartState no_search = {0, 0, 0, 0, 0, 0, 0};
    const GovernorState not_governing = {false, false, false, 0};
    work->state->age = -1;
    work->iterate.state->staleness = INF;
    *work->multistart.state = no_search;
    *work->governor.state = not_governing;
    *work->disturbance.samples = 0;
    set_zero(work->ocp.scratch.offset, work->ocp.model.shape.span * work->ocp.model.shape.ny);
    restore_terminal_cost(&work->ocp, &work->terminal);
    work->terminal.state->stale = is_in_use(&work->estimator);
}
