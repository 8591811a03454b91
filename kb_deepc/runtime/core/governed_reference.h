// The reference governor's own reference v (governor.h), and the ways in which it moves: with time, towards the user's
// reference r, and back towards the plant.
#pragma once

#include "target.h"

static const real NEAR_GOAL = 2;   // lookaheads at the envelope's speed. For a farther goal, one plan covers too little
static const real MAX_RETREAT = 2; // times the distance from v to the plant. A longer one shows that v is not the cause

typedef struct {
    bool governing;        // v differs from r
    bool released;         // no path of steady states leads to r, so the envelope may be left
    bool input_infeasible; // the target's input lies beyond its bounds
    real shrink;           // the share of the envelope that is out of use
} GovernorState;

typedef struct {
    GovernorState *state;
    int n_governed;
    const int *governed; // the steady states that have a weight in the cost
    int n_rates;
    const int *rates;        // the other weighted states, such as velocities
    const real *most_lead;   // the farthest that r may lie from the plant
    const real *steady_map;  // (nx, width): the change of the equilibrium for a unit change of each state of v
    bool inputs_recorded;    // whether the input bounds lie within the range of the data
    const real *large_error; // the one-step error of each state from which the envelope shrinks
    real *expected;          // the first row of the next r, if r goes on as previewed
    real *v;                 // (steps, nx)
    real *move;              // a direction in which to move v
    real *unconstrained;     // work array: the plan with no constraints
} Governor;

// Whether the rows `one` and `other` are at most `steps` apart, at the envelope's speed.
static bool is_near(const Ocp *ocp, const Governor *governor, const real *one, const real *other, real steps)
{
    for (int i = 0; i < governor->n_governed; i++) {
        const int j = governor->governed[i];
        if (magnitude(minus(&ocp->envelope, j, one[j], other[j])) > steps * upper_limit(&ocp->envelope, RECORDED, j))
            return false;
    }
    return true;
}

static inline real within_box(const Ocp *ocp, Box box, int j, real value)
{
    return clip(value, lower_limit(&ocp->envelope, box, j), upper_limit(&ocp->envelope, box, j));
}

// Write the `row` that the plant reaches in so many steps at its present velocity, limited by the envelope.
static void coast(const Ocp *ocp, real *row, int steps)
{
    const Dimensions *shape = &ocp->model.shape;
    copy(row, present_row(ocp), shape->width);
    for (int j = 0; j < shape->nx && shape->past; j++)
        if (ocp->envelope.steady[j])
            row[j] += (real)steps * within_box(ocp, WIDER, j, (row[j] - ocp->history[j]) / (real)shape->past);
}

// Shift the last v by a step, and return its number of rows. On a `cold` start, v follows the plant's motion.
static int shift_governed(const Ocp *ocp, const Governor *governor, const Target *target, const Iterate *iterate,
                          const real *reference, int rows, bool cold)
{
    const Dimensions *shape = &ocp->model.shape;
    const int nx = shape->nx, known = cold ? 0 : distinct_rows(target->reference, max_int(target->state->rows, 1), nx);
    const int count = max_int(rows, known - 1);
    if (cold) copy(iterate->trajectory, ocp->history, row_index(shape, 1));
    for (int k = 1; k <= shape->steps && cold; k++) coast(ocp, iterate->trajectory + row_index(shape, k), k);
    copy(governor->v, reference, count * nx);
    for (int k = 0; k < count; k++) {
        const real *last = cold ? iterate->trajectory + row_index(shape, rows > 1 ? k + 1 : shape->steps / 2)
                                : target->reference + min_int(k + 1, known - 1) * nx;
        const bool is_new_end = known > 1 && k > 0 && k == count - 1 && k + 1 >= known; // it moves on as r does
        real *v = governor->v + k * nx;
        for (int i = 0; i < governor->n_governed; i++) {
            const int j = governor->governed[i];
            if (!governor->state->released || ocp->model.free[j]) v[j] = last[j];
            if (is_new_end)
                v[j] += within_box(ocp, RECORDED, j,
                                   minus(&ocp->envelope, j, reference[k * nx + j], reference[(k - 1) * nx + j]));
        }
        for (int i = 0; i < governor->n_rates && count > 1; i++) v[governor->rates[i]] = last[governor->rates[i]];
    }
    return count;
}

// After a cold start in mid-move, keep the `last` v where it is nearer to the plant, to avoid a speed-up.
static void resume_governed(const Ocp *ocp, const Governor *governor, const real *last)
{
    for (int i = 0; i < governor->n_governed; i++) {
        const int j = governor->governed[i];
        const real now = present_row(ocp)[j];
        if (magnitude(minus(&ocp->envelope, j, last[j], now)) <
            magnitude(minus(&ocp->envelope, j, governor->v[j], now)))
            governor->v[j] = last[j];
    }
}

static void point_to_reference(const Ocp *ocp, const Governor *governor, const real *reference, int count)
{
    const int nx = ocp->model.shape.nx;
    for (int k = 0; k < count; k++)
        for (int j = 0; j < nx; j++)
            governor->move[k * nx + j] = minus(&ocp->envelope, j, reference[k * nx + j], governor->v[k * nx + j]);
}

// Write the `move` from v to the plant's state, or for a `moving` reference to its extrapolated motion.
static void point_to_plant(const Ocp *ocp, const Governor *governor, const Iterate *iterate, int count, bool moving)
{
    const Dimensions *shape = &ocp->model.shape;
    real *row = ocp->trial;
    set_zero(governor->move, count * shape->nx);
    for (int k = 0; k < count; k++) {
        const real *v = governor->v + k * shape->nx;
        real *move = governor->move + k * shape->nx;
        coast(ocp, row, moving ? k + 1 : 0);
        for (int i = 0; i < governor->n_governed; i++) {
            const int j = governor->governed[i];
            if (moving && !shape->past) // with no history, the plan tells the speed
                row[j] += (real)(k + 1) * (iterate->trajectory[shape->width + j] - iterate->trajectory[j]);
            move[j] = minus(&ocp->envelope, j, row[j], v[j]);
        }
        for (int i = 0; i < governor->n_rates && moving; i++)
            move[governor->rates[i]] = row[governor->rates[i]] - v[governor->rates[i]];
    }
}

// Project `move` on the line from `goal` through v, if the plant is near that line.
static void project_on_line(const Ocp *ocp, const Governor *governor, const real *goal)
{
    real *part = ocp->trial, along = 0, length = 0;
    for (int i = 0; i < governor->n_governed; i++) {
        const int j = governor->governed[i];
        const real speed = upper_limit(&ocp->envelope, RECORDED, j);
        part[j] = minus(&ocp->envelope, j, goal[j], governor->v[j]);
        along += governor->move[j] * part[j] / square(speed);
        length += square(part[j] / speed);
    }
    if (!(length > 1)) return;
    for (int i = 0; i < governor->n_governed; i++) part[governor->governed[i]] *= along / length;
    if (!is_near(ocp, governor, part, governor->move, NEAR_GOAL * (real)ocp->model.shape.steps)) return;
    for (int i = 0; i < governor->n_governed; i++) governor->move[governor->governed[i]] = part[governor->governed[i]];
}

// Write the unconstrained plan's `change` for `count` rows of `move`, and with the plan's own Newton step if `whole`.
static void plan_sensitivity(const Ocp *ocp, const Governor *governor, const Iterate *iterate, int count, bool whole)
{
    const Dimensions *shape = &ocp->model.shape;
    const int width = shape->width, last = shape->size - width;
    real *target = ocp->spare;
    set_zero(target, shape->size);
    for (int k = -shape->past; k <= shape->steps && count; k++) {
        const real *move = governor->move + min_int(max_int(k - 1, 0), count - 1) * shape->nx;
        add_rows(target + row_index(shape, k), width, 1, move, 1, governor->steady_map, width, shape->nx);
    }
    if (whole) { // add the target of the step before, shifted as the plan was
        add_scaled(target, 1, ocp->target + width, last);
        add_scaled(target + last, 1, ocp->target + last, width);
        evaluate_cost(&ocp->objective, &ocp->model, iterate->trajectory, target, ocp->error, ocp->gradient);
    } else {
        copy_scaled(ocp->error, -1, target, shape->size);
        weigh_error(&ocp->objective, shape->size, ocp->error, ocp->gradient);
    }
    newton_direction(ocp, iterate, ocp->step);
    linear_response(ocp, iterate, ocp->step, ocp->change);
}

// Return the last plan as it would be with no bounds or constraints.
static const real *unconstrained_plan(const Ocp *ocp, const Governor *governor, const Iterate *iterate)
{
    if (*iterate->active.count == 0) return iterate->trajectory;
    plan_sensitivity(ocp, governor, iterate, 0, true);
    set_sum(governor->unconstrained, iterate->trajectory, 1, ocp->change, ocp->model.shape.size);
    return governor->unconstrained;
}

// Return how far v may go along `move`, and how far it must. The last row of a shifted `plan` is stale, and left out.
static StepLengths move_lengths(const Ocp *ocp, const Governor *governor, const Iterate *iterate, const real *plan,
                                int count)
{
    const Dimensions *shape = &ocp->model.shape;
    plan_sensitivity(ocp, governor, iterate, count, false);
    return step_lengths(&ocp->envelope, shape, ocp->target, plan, shape->steps - 1, ocp->change, BOUNDED);
}

// Whether a plan for r itself stays within the envelope, with its inputs clipped to their bounds.
static bool is_admissible(const Ocp *ocp, const Governor *governor, const Iterate *iterate, const real *reference,
                          int count, bool cold, bool was_governing)
{
    const Dimensions *shape = &ocp->model.shape;
    for (int i = 0; i < count * shape->nx && (was_governing || !governor->inputs_recorded); i += shape->nx)
        if (!is_near(ocp, governor, reference + i, governor->v + i, NEAR_GOAL * (real)shape->steps)) return false;
    point_to_reference(ocp, governor, reference, count);
    plan_sensitivity(ocp, governor, iterate, count, !cold);
    roll_out_step(ocp, iterate, 1);
    return usage_of(ocp, ocp->trial, BOUNDED) <= 1;
}

// Move v towards r by the largest admissible kappa, and return kappa.
static real advance(const Ocp *ocp, const Governor *governor, const Iterate *iterate, const real *reference, int count,
                    bool cold)
{
    // Recovering from a violation fills the envelope for any v, so then the plan without it counts.
    const bool recovers = !cold && is_violated(&ocp->rows, iterate->trajectory, true);
    const real *plan = recovers ? unconstrained_plan(ocp, governor, iterate) : iterate->trajectory;
    point_to_reference(ocp, governor, reference, count);
    const StepLengths lengths = move_lengths(ocp, governor, iterate, plan, count);
    // A vehicle that cannot stop at v leaves the envelope unless v moves on.
    const real kappa =
        governor->state->input_infeasible ? max(lengths.allowed, min(lengths.repair, 1)) : lengths.allowed;
    add_scaled(governor->v, kappa, governor->move, count * ocp->model.shape.nx);
    return kappa;
}

// Move v towards the plant until the plan is back in the envelope. Returns whether such a move exists.
static bool retreat(const Ocp *ocp, const Governor *governor, const Iterate *iterate, const real *reference, int count,
                    bool moving)
{
    const real *plan = unconstrained_plan(ocp, governor, iterate); // the input bounds would hide wind-up of v
    point_to_plant(ocp, governor, iterate, count, moving);
    if (count == 1) project_on_line(ocp, governor, reference);
    const StepLengths lengths = move_lengths(ocp, governor, iterate, plan, count);
    if (!(lengths.repair > 0 && lengths.repair < MAX_RETREAT)) return false;
    add_scaled(governor->v, min(lengths.repair, lengths.allowed), governor->move, count * ocp->model.shape.nx);
    return true;
}
