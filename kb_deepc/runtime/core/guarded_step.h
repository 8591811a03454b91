// A step with the guards that the controller node would otherwise provide, for exported controllers.
//
// Start reading at `run_guarded_step`, at the end. The measurement is validated (sensor_validation.h), and position
// commands are limited (command_limiter.h). Without a usable state or plan, the command is the safe input. Unlike the
// node, this does not detect a runaway, and does not retry by itself after a frozen sensor.
#pragma once

#include "command_limiter.h"
#include "sensor_validation.h"
#include "step.h"

// More of either rides out a longer fault, and relies for longer on the prediction alone.
enum {
    BRAKING_PREVIEWS = 2, // lookaheads for which a plant with no working sensor is braked
    MAX_FAILURES = 5      // failed solves in a row, through which the last plan is followed
};

typedef struct {
    int failures;     // solves in a row that broke down
    int frozen_steps; // since a sensor froze
    bool is_stopping; // the reference is `stop`
    bool has_command; // one has been planned since the restart
    bool has_plan;    // the workspace's `result` predicts the next sample
    bool as_planned;  // the last command was the plan's own
} GuardedState;

// Each array has an entry for each position command.
typedef struct {
    int n_inputs;
    const int *inputs, *states; // the index of the command, and of the position that follows it
    const real *steady_error;   // the largest in the recording, as under gravity
    const real *margin;         // a joint this near its command counts as there
    const real *blank;          // the position in a message that was never filled in: 0, less any origin
    real *pose;                 // the positions at the last planned step
} PositionServos;

typedef struct {
    GuardedState *state;
    Workspace work;
    bool validates; // whether a finite sample is tested by the `validator`
    SensorValidator validator;
    CommandLimiter limiter;
    PositionServos servos;
    const real *safe;       // the safe input. NaN for a servo that is to hold its position
    const real *resting;    // the state at rest. NaN where any value will do, as for a position
    const real *tolerance;  // within which a state counts as at its target
    bool stops_by_itself;   // whether the safe input stops the plant, so that it needs no braking
    bool needs_first_input; // whether the first plan must be told that the servos were commanded to their positions
    real *stop;             // the reference for coming to rest
    real *command;          // the result. NaN for a position command, until a state is known
    real *previous, *lowest, *highest; // work arrays: the last command, and the limits on the next
} GuardedController;

// Forget the plant's past and any fault. The correction of `adapt` stays.
static inline void restart_guarded(const GuardedController *controller)
{
    const GuardedState unstarted = {0, 0, false, false, false, false};
    *controller->state = unstarted;
    copy(controller->command, controller->safe, controller->work.ocp.model.shape.nu);
    restart_validator(&controller->validator);
    reset_workspace(&controller->work);
}

// Make the command the safe input, and plan afresh at the next usable state.
static void send_safe_input(const GuardedController *controller)
{
    const PositionServos *servos = &controller->servos;
    const int nu = controller->work.ocp.model.shape.nu;
    const real *bounds = controller->work.ocp.rows.user_bounds;
    for (int i = 0; i < servos->n_inputs && controller->state->has_command; i++) {
        const real pose = servos->pose[i], error = servos->steady_error[i];
        real *command = controller->command + servos->inputs[i];
        *command = clip(*command, pose - error, pose + error); // a loaded joint would sink at `pose` itself
    }
    for (int a = 0; a < nu; a++) {
        const real safe = isnan(controller->safe[a]) ? controller->command[a] : controller->safe[a];
        controller->command[a] = clip(safe, bounds[a], bounds[nu + a]);
    }
    controller->state->has_plan = controller->state->as_planned = controller->state->is_stopping = false;
    reset_workspace(&controller->work);
}

// Whether every servo reads exactly 0, as in a message that was never filled in.
static bool is_blank(const PositionServos *servos, const real *sample)
{
    for (int i = 0; i < servos->n_inputs; i++)
        if (sample[servos->states[i]] != servos->blank[i]) return false;
    return servos->n_inputs > 0;
}

// Whether every command within the bounds would move some servo from its measured position.
static bool is_outside_limits(const PositionServos *servos, const Workspace *work)
{
    const real *lower = work->ocp.rows.user_bounds, *upper = lower + work->ocp.model.shape.nu;
    for (int i = 0; i < servos->n_inputs; i++) {
        const real position = work->measured[servos->states[i]];
        const real nearest = clip(position, lower[servos->inputs[i]], upper[servos->inputs[i]]);
        if (magnitude(position - nearest) > servos->margin[i]) return true;
    }
    return false;
}

// Whether the last state was within tolerance of its reference, where static friction may hold the plant.
static bool was_at_target(const GuardedController *controller)
{
    const SensorValidator *validator = &controller->validator;
    real *error = validator->gate.change;
    state_difference(&validator->model, controller->work.admissible.nearest, validator->gate.last, error);
    for (int j = 0; j < validator->model.shape.nx; j++)
        if (!(magnitude(error[j]) <= controller->tolerance[j])) return false;
    return controller->state->has_plan;
}

// Replace the controller's past by the detector's, in which a frozen signal is simulated.
static void replay_simulated_past(const GuardedController *controller)
{
    const Workspace *work = &controller->work;
    const FrozenSignalDetector *detector = &controller->validator.detector;
    const int nx = work->ocp.model.shape.nx, nu = work->ocp.model.shape.nu;
    for (int k = 0; k < detector->n_states - 1; k++) {
        set_sum(work->measured, detector->states + k * nx, 1, detector->residuals + k * nx, nx);
        copy(work->applied, detector->inputs + k * nu, nu);
        skip_row(&work->estimator.gate);
        observe(work, true);
        work->state->age = work->control_horizon; // there is no plan to hold
    }
}

// Put the validated state in place of the `measured` one.
static EstimateKind estimate_state(const GuardedController *controller)
{
    const Workspace *work = &controller->work;
    const SensorValidator *validator = &controller->validator;
    const int nx = work->ocp.model.shape.nx;
    const real *predicted = controller->state->has_plan ? work->result : NULL;
    const real *applied = predicted ? controller->previous : NULL;
    EstimateKind kind;
    if (!all_finite(work->measured, nx)) {
        kind = bridge_missing_sample(validator, predicted, applied);
    } else if (controller->validates) {
        validator->detector.state->at_target = was_at_target(controller);
        kind = validate_sample(validator, work->measured, 1, predicted, applied,
                               is_blank(&controller->servos, work->measured));
    } else {
        validator->state->outliers = 0;
        return ACCEPTED;
    }
    if (kind == CONFIRMED_JUMP || kind == JUST_FROZEN) reset_workspace(work);
    if (kind == JUST_FROZEN) replay_simulated_past(controller);
    if (!validator->state->is_measured) skip_row(&work->estimator.gate);
    copy(work->measured, validator->estimate, nx);
    return kind;
}

// Whether a plant with a frozen sensor is better off under control than under the safe input.
static bool can_brake(const GuardedController *controller)
{
    const Dimensions *shape = &controller->work.ocp.model.shape;
    const bool has_feedback = count_estimated(&controller->validator) < shape->nx;
    if (controller->stops_by_itself) return false;
    return has_feedback || controller->state->frozen_steps <= BRAKING_PREVIEWS * shape->steps;
}

// While the plant `must_stop`, make the reference a state of rest at the place where that began.
static void choose_reference(const GuardedController *controller, bool must_stop)
{
    const Workspace *work = &controller->work;
    const int nx = work->ocp.model.shape.nx;
    if (must_stop && !controller->state->is_stopping)
        for (int j = 0; j < nx; j++)
            controller->stop[j] = isnan(controller->resting[j]) ? work->measured[j] : controller->resting[j];
    if (must_stop) copy(work->reference, controller->stop, nx);
    controller->state->is_stopping = must_stop;
}

// Record the servos' positions. Until the first command, each is taken to have been commanded to where it is.
static void observe_servos(const GuardedController *controller, bool has_applied)
{
    const PositionServos *servos = &controller->servos;
    for (int i = 0; i < servos->n_inputs; i++) {
        servos->pose[i] = controller->work.measured[servos->states[i]];
        if (!has_applied && !controller->state->has_command) controller->previous[servos->inputs[i]] = servos->pose[i];
    }
}

// Find the limits on the next command from the caller's reference, before the step reshapes that by the model.
static void find_command_limits(const GuardedController *controller, int rows)
{
    const Workspace *work = &controller->work;
    const int nu = work->ocp.model.shape.nu, previewed = min_int(rows, work->n_result + 1);
    const real *bounds = work->ocp.rows.user_bounds;
    for (int side = 0; side < 2; side++) {
        real *limit = side ? controller->highest : controller->lowest;
        copy(limit, bounds + side * nu, nu);
        limit_commands(&controller->limiter, work->measured, work->reference, previewed, controller->previous, limit);
        for (int a = 0; a < nu; a++) limit[a] = clip(limit[a], bounds[a], bounds[nu + a]);
    }
}

// Plan, and make the command the plan's first input, within its limits. `knows_input` says that `previous` acted.
static Status plan_command(const GuardedController *controller, int rows, bool knows_input)
{
    const Workspace *work = &controller->work;
    GuardedState *state = controller->state;
    const int nx = work->ocp.model.shape.nx, nu = work->ocp.model.shape.nu;
    const bool had_plan = state->has_plan;
    find_command_limits(controller, rows);
    copy(work->applied, controller->previous, nu);
    const Status status = run_step(work, rows, knows_input);
    for (int a = 0; a < nu; a++)
        controller->command[a] = clip(work->result[nx + a], controller->lowest[a], controller->highest[a]);
    state->as_planned = are_equal(controller->command, work->result + nx, nu);
    state->has_plan = all_finite(work->result, nx);
    state->has_command = true;
    state->failures = status == FAILED ? min_int(state->failures + 1, LONG_AGO) : 0;
    if (status == FAILED && (!had_plan || state->failures > MAX_FAILURES)) send_safe_input(controller);
    return status;
}

// As `run_step`, with the result in `command`. With no `rows`, the plant is brought to rest where it is.
static Status run_guarded_step(const GuardedController *controller, int rows, bool has_applied)
{
    const Workspace *work = &controller->work;
    GuardedState *state = controller->state;
    const int nx = work->ocp.model.shape.nx, nu = work->ocp.model.shape.nu;
    const bool refused = !has_finite_arguments(work, rows, has_applied);
    const bool has_reference = rows > 0 && all_finite(work->reference, rows * nx);
    has_applied = has_applied && all_finite(work->applied, nu);
    copy(controller->previous, has_applied ? work->applied : controller->command, nu);

    const EstimateKind kind = estimate_state(controller);
    const bool is_frozen = has_frozen_signal(&controller->validator.detector, nx);
    state->frozen_steps = is_frozen ? min_int(state->frozen_steps + 1, LONG_AGO) : 0;
    if (kind == CONFIRMED_JUMP) state->is_stopping = false; // so that it stops at its new place
    if (kind == NO_ESTIMATE || (is_frozen && !can_brake(controller))) {
        send_safe_input(controller);
        return is_frozen ? FROZEN_STATE : LOST_STATE;
    }
    if (!state->has_command && is_outside_limits(&controller->servos, work)) return OUTSIDE_LIMITS;

    choose_reference(controller, is_frozen || !has_reference);
    observe_servos(controller, has_applied);
    const bool differs = state->has_command ? !state->as_planned || kind != ACCEPTED : controller->needs_first_input;
    const Status status = plan_command(controller, state->is_stopping ? 1 : rows, has_applied || differs);

    if (is_frozen) return FROZEN_STATE;
    if (refused) return REFUSED;
    return kind == PREDICTED ? IMPLAUSIBLE_STATE : status;
}
