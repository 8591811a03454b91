// A step with the guards that the controller node would otherwise provide, for exported controllers.
//
// The measurement is validated (sensor_validation.h), and position commands are limited (command_limiter.h). Without a
// usable state, the command is the safe input. Unlike the node, this never retries by itself after a frozen sensor.
#pragma once

#include "command_limiter.h"
#include "sensor_validation.h"
#include "step.h"

enum { BRAKING_PREVIEWS = 2 }; // lookaheads for which a plant is braked on the prediction alone

typedef struct {
    int refusals;     // steps in a row with an argument that is not finite
    int braking;      // steps since a sensor froze
    bool has_command; // one has been given since the reset
    bool has_plan;    // the workspace's `result` predicts the next sample
    bool as_planned;  // the last command was the plan's own
} GuardedState;

typedef struct {
    GuardedState *state;
    Workspace work;
    bool validates; // whether the `validator` is used
    SensorValidator validator;
    CommandLimiter limiter;
    int n_servo_inputs;
    const int *servo_inputs, *servo_states; // each position command, and the position that follows it
    const real *servo_error;                // that servo's largest steady-state error
    const real *safe;                       // the safe input. NaN for a servo that is to hold its position
    const real *resting;                    // the state at rest. NaN where any value will do, as for a position
    const real *tolerance;                  // within which a state counts as at its target
    const real *blank;                      // the state in a message that was never filled in: 0, less any origin
    bool stops_by_itself;                   // whether the safe input stops the plant, so that it needs no braking
    real *stop;                             // the reference while braking
    real *command;                          // the result. NaN for a position command, until a state is known
    real *previous;                         // work array
} GuardedController;

// Make the command the safe input, and start control afresh at the next usable state.
static void send_safe_input(const GuardedController *controller)
{
    const OutlierGate *gate = &controller->validator.gate;
    const Constraints *rows = &controller->work.ocp.rows;
    const int nu = rows->n_rate;
    for (int i = 0; i < controller->n_servo_inputs && controller->validates && gate->state->has_last; i++) {
        const real position = gate->last[controller->servo_states[i]], error = controller->servo_error[i];
        real *command = controller->command + controller->servo_inputs[i];
        *command = clip(*command, position - error, position + error); // a loaded joint would sink at `position`
    }
    for (int a = 0; a < nu; a++) {
        const real safe = isnan(controller->safe[a]) ? controller->command[a] : controller->safe[a];
        controller->command[a] = clip(safe, rows->user_bounds[a], rows->user_bounds[nu + a]);
    }
    controller->state->has_plan = controller->state->as_planned = false;
    reset_workspace(&controller->work);
}

// Whether every servo reads exactly 0, as in a message that was never filled in.
static bool is_blank(const GuardedController *controller)
{
    for (int i = 0; i < controller->n_servo_inputs; i++) {
        const int j = controller->servo_states[i];
        if (controller->work.measured[j] != controller->blank[j]) return false;
    }
    return controller->n_servo_inputs > 0;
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
    copy(work->applied, controller->previous, nu);
}

// Put the validated state in place of the `measured` one.
static EstimateKind validate_measurement(const GuardedController *controller)
{
    const Workspace *work = &controller->work;
    const SensorValidator *validator = &controller->validator;
    const int nx = work->ocp.model.shape.nx;
    bool at_target = controller->state->has_plan;
    state_difference(&validator->model, work->admissible.nearest, validator->gate.last, validator->estimate);
    for (int j = 0; j < nx; j++) at_target = at_target && magnitude(validator->estimate[j]) <= controller->tolerance[j];
    validator->detector.state->at_target = at_target;
    const real *predicted = controller->state->has_plan ? work->result : NULL;
    const EstimateKind kind = validate_sample(validator, work->measured, 1, predicted,
                                              predicted ? controller->previous : NULL, is_blank(controller));
    if (kind == CONFIRMED_JUMP || kind == JUST_FROZEN) reset_workspace(work);
    if (kind == JUST_FROZEN) replay_simulated_past(controller);
    if (!validator->state->is_measured) skip_row(&work->estimator.gate);
    copy(work->measured, validator->estimate, nx);
    return kind;
}

// With a frozen sensor, make the reference the state at which to stop. Returns false once the safe input is due.
static bool brake(const GuardedController *controller)
{
    const Workspace *work = &controller->work;
    const Dimensions *shape = &work->ocp.model.shape;
    const int steps = controller->state->braking = min_int(controller->state->braking + 1, LONG_AGO);
    for (int j = 0; j < shape->nx && steps == 1; j++)
        controller->stop[j] = isnan(controller->resting[j]) ? work->measured[j] : controller->resting[j];
    copy(work->reference, controller->stop, shape->nx);
    const bool has_feedback = count_estimated(&controller->validator) < shape->nx;
    return !controller->stops_by_itself && (has_feedback || steps <= BRAKING_PREVIEWS * shape->steps);
}

// Plan, and make the command the plan's first input, within the limits on position commands.
static Status plan_command(const GuardedController *controller, int rows, bool has_applied)
{
    const Workspace *work = &controller->work;
    const int nx = work->ocp.model.shape.nx, nu = work->ocp.model.shape.nu;
    const real *bounds = work->ocp.rows.user_bounds;
    for (int i = 0; i < controller->n_servo_inputs && !has_applied && !controller->state->has_command; i++)
        controller->previous[controller->servo_inputs[i]] = work->measured[controller->servo_states[i]];
    const Status status = run_step(work, rows, has_applied);
    copy(controller->command, work->result + nx, nu);
    // The step has made the reference admissible, and may have governed it.
    const int previewed = min_int(status == HELD ? rows : work->target.state->rows, work->n_result);
    limit_commands(&controller->limiter, work->measured, work->reference, previewed, controller->previous,
                   controller->command);
    for (int a = 0; a < nu; a++) controller->command[a] = clip(controller->command[a], bounds[a], bounds[nu + a]);
    controller->state->as_planned = are_equal(controller->command, work->result + nx, nu);
    controller->state->has_command = true;
    controller->state->has_plan = all_finite(work->result, nx);
    return status;
}

// As `run_step`, with the result in `command`.
static Status run_guarded_step(const GuardedController *controller, int rows, bool has_applied)
{
    const Workspace *work = &controller->work;
    GuardedState *state = controller->state;
    const int nx = work->ocp.model.shape.nx, nu = work->ocp.model.shape.nu;
    if (!has_finite_arguments(work, rows, has_applied)) {
        state->refusals = min_int(state->refusals + 1, CONFIRMING_SAMPLES + 1);
        if (state->refusals > CONFIRMING_SAMPLES || !state->has_command) send_safe_input(controller);
        return REFUSED;
    }
    state->refusals = 0;
    if (!has_applied) copy(work->applied, controller->command, nu);
    copy(controller->previous, work->applied, nu);

    const EstimateKind kind = controller->validates ? validate_measurement(controller) : ACCEPTED;
    const bool is_frozen = controller->validates && has_frozen_signal(&controller->validator.detector, nx);
    if (!is_frozen) state->braking = 0;
    if (kind == NO_ESTIMATE || (is_frozen && !brake(controller))) {
        send_safe_input(controller);
        return is_frozen ? FROZEN_STATE : LOST_STATE;
    }

    const bool knows_input = has_applied || (state->has_command && (!state->as_planned || kind != ACCEPTED));
    const Status status = plan_command(controller, is_frozen ? 1 : rows, knows_input);
    if (is_frozen) return FROZEN_STATE;
    return kind == PREDICTED ? IMPLAUSIBLE_STATE : status;
}
