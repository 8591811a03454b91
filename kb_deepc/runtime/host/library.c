// The runtime as a shared library for Python (runtime/library.py). Each function only calls the core.
#define INTERPRETED
#include "../core/guarded_step.h"

#define EXPORTED __attribute__((visibility("default")))

#ifndef SOURCE_DIGEST
#define SOURCE_DIGEST 0
#endif

EXPORTED int kb_source_digest(void) { return SOURCE_DIGEST; }

EXPORTED int kb_has_avx2(void)
{
#ifdef __x86_64__
    unsigned a = 1, b = 0, c = 0, d = 0; // the compilers' own test needs a support library, which not all of them link
    __asm__("cpuid" : "+a"(a), "=b"(b), "+c"(c), "=d"(d));
    const unsigned xsave_and_avx = 3U << 27U;
    if ((c & xsave_and_avx) != xsave_and_avx) return 0;
    __asm__("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    if ((a & 6U) != 6U) return 0; // the system must save the vector registers
    a = 7;
    c = 0;
    __asm__("cpuid" : "+a"(a), "=b"(b), "+c"(c), "=d"(d));
    return (b & 32U) != 0;
#else
    return 0;
#endif
}

// A step, and its phases for the general-purpose solvers.

EXPORTED int kb_step(const Workspace *work, int rows, bool has_applied)
{
    return (int)run_step(work, rows, has_applied);
}

EXPORTED void kb_reset(const Workspace *work) { reset_workspace(work); }

EXPORTED void kb_skip_sample(const Workspace *work) { skip_row(&work->estimator.gate); }

EXPORTED int kb_observe(const Workspace *work, int rows, bool has_applied)
{
    if (!has_finite_arguments(work, rows, has_applied)) return REFUSED;
    return observe(work, has_applied) ? OPTIMAL : HELD;
}

EXPORTED void kb_set_target(const Workspace *work, int rows) { set_target(work, rows, true); }

// Predict under the plan's inputs, with no clipping and no feedback.
EXPORTED void kb_simulate_plan(const Workspace *work)
{
    const Ocp *ocp = &work->ocp;
    copy(work->iterate.trajectory, ocp->history, row_index(&ocp->model.shape, 1));
    for (int segment = 0; segment < ocp->model.shape.segments; segment++)
        predict(&ocp->model, &ocp->scratch, work->iterate.trajectory + window_index(&ocp->model.shape, segment));
}

EXPORTED void kb_update_jacobians(const Workspace *work)
{
    if (work->ocp.model.is_multistep) roll_segment(&work->ocp.model, &work->ocp.scratch, work->iterate.trajectory);
    update_jacobians(&work->ocp, &work->iterate);
}

EXPORTED void kb_write_result(const Workspace *work) { write_result(work); }

// The guards: for the controller node, and to record the steps of an exported controller's self-test.

EXPORTED int kb_guarded_step(const GuardedController *controller, int rows, bool has_applied)
{
    return (int)run_guarded_step(controller, rows, has_applied);
}

EXPORTED int kb_validate_sample(const SensorValidator *validator, const real *sample, int periods,
                                const real *predicted, const real *applied, bool blank)
{
    return (int)validate_sample(validator, sample, periods, predicted, applied, blank);
}

EXPORTED void kb_restart_detector(const SensorValidator *validator, const real *state, const real *applied)
{
    restart_detector(&validator->model, &validator->scratch, &validator->detector, state, applied);
}

EXPORTED void kb_limit_commands(const CommandLimiter *limiter, const real *state, const real *reference, int rows,
                                const real *previous, real *u)
{
    limit_commands(limiter, state, reference, rows, previous, u);
}

// The model, outside a step.

// Write the registers `wanted` of a tape, after its first `lines`, at `count` points of `size` entries.
EXPORTED void kb_evaluate_tape(const Tape *tape, int lines, const int *wanted, int results, const real *points,
                               int count, int size, real *out)
{
    for (long first = 0; first < count; first += LANES) {
        const int lanes = min_int(LANES, count - (int)first);
        for (int p = 0; p < lanes; p++)
            for (int i = 0; i < tape->variables; i++) tape->lanes[i * LANES + p] = points[(first + p) * size + i];
        interpret_lanes(tape, lines, lanes);
        read_lanes(tape, wanted, results, out + first * results, results, lanes);
    }
}

EXPORTED void kb_limit_rows(const ActuatorLimits *limits, real *trajectory, int rows, int width)
{
    for (int row = 0; row < rows; row++) limit_row(limits, trajectory, row, width);
}

// Fill in `count` trajectories of a NARX model from their first past+1 rows. Its limits apply from the row `first`.
EXPORTED void kb_simulate_narx(const Dimensions *shape, const Tape *tape, const int *indices,
                               const ActuatorLimits *limits, const real *disturbance, real *trajectories, int count,
                               int rows, int first)
{
    const int variables = tape->variables - shape->ny;
    copy(tape->registers + variables, disturbance, shape->ny);
    for (real *trajectory = trajectories; count > 0; count--, trajectory += (long)rows * shape->width) {
        for (int row = first; row < rows; row++) {
            limit_row(limits, trajectory, row, shape->width);
            if (row <= shape->past) continue;
            const real *window = trajectory + (row - shape->past - 1) * shape->width;
            for (int i = 0; i < variables; i++) tape->registers[i] = window[indices[i]];
            run_tape(tape, trajectory + row * shape->width);
        }
    }
}

// Write z_1..z_N for `count` histories of rows of `width`, and as many sequences of centred inputs.
EXPORTED void kb_roll(const RegressorLayout *layout, const real *gains, const Rollout *rollout, const real *histories,
                      int width, const real *inputs, int count, real *out)
{
    const int planned = layout->horizon * layout->n_input_center, size = layout->horizon * rollout->nz;
    for (long i = 0; i < count; i++) {
        set_initial_condition(layout, rollout, histories + i * (layout->past + 1) * width, width);
        copy(rollout->u, inputs + i * planned, planned);
        roll(layout, gains, rollout);
        copy(out + i * size, rollout->z + rollout->nz, size);
    }
}

EXPORTED void kb_find_steady_input(const Model *model, const Scratch *scratch, const SteadyInput *steady, const real *x,
                                   real *input)
{
    find_steady_input(model, scratch, steady, x, input);
}

// Parts of the solver, so that tests can compare each with dense linear algebra and finite differences.

// Write the OCP's `change` for the Newton step on its `gradient`.
EXPORTED void kb_newton_step(const Workspace *work)
{
    refactor(&work->ocp, &work->iterate);
    newton_direction(&work->ocp, &work->iterate, work->ocp.step);
    linear_response(&work->ocp, &work->iterate, work->ocp.step, work->ocp.change);
}

EXPORTED void kb_activate(const ActiveSet *active, int row, real softness, const real *unconstrained, real *step)
{
    for (int i = 0; i < active->variables; i++) active->entering[i * SIMD_WIDTH] = normal_of(active, *active->count)[i];
    add_active_rows(active, &row, 1, 0, softness);
    solve_dual(active, 0, unconstrained, step);
}

EXPORTED void kb_differentiate_roll(const RegressorLayout *layout, const real *gains, const Rollout *rollout,
                                    real *gradient)
{
    sensitivity(layout, gains, rollout);
    backpropagate(layout, gains, rollout, gradient);
}

EXPORTED bool kb_correct_gains(const Workspace *work)
{
    return correct_gains(&work->ocp.model, &work->estimator.update, &work->estimator.fit);
}
