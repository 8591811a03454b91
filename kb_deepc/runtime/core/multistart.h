// Multistart, to escape a poor local minimum: SQP runs from random initial guesses compete with the current plan.
//
// See Marti (2003), "Multi-start methods". A swing-up needs it. A guess has piecewise constant random inputs, and then
// follows the terminal cost's LQR law. The best of a batch becomes the candidate, and replaces the plan if it lowers
//
//     merit = cost + penalty * constraint violation
//
// by a margin. Ours spreads each run over several control steps, and starts runs less often while they keep losing.
#pragma once

#include "sqp.h"

static const real WINNING_MARGIN = 0.02;      // of the cost. Less lets noise switch between equal manoeuvres
static const real TOLERATED_VIOLATION = 1e-2; // standard deviations: the next iterations remove it
static const real VIOLATION_PENALTY = 100;    // for each standard deviation beyond that, in units of the cost's scale
static const real NEGLIGIBLE_COST = 1e-3;     // of the cost's scale: multistart is skipped for a cheaper plan
static const SqpTolerance CANDIDATE_TOLERANCE = {1e-2, 1e-3, 1e-3};
enum {
    PIECES = 4,                // the most constant pieces in a guess
    BATCH = 16,                // guesses for each candidate
    ITERATION_EFFORT = 5,      // an SQP iteration takes about as long as so many simulations of a plan
    CANDIDATE_ITERATIONS = 10, // in which a candidate must beat the plan
    FREE_LOSSES = 12,          // runs that may lose after a jump of the reference, before the waits between runs begin
    LONGEST_WAIT = 30          // steps between two runs
};

typedef struct {
    int next_guess;
    int tried;       // guesses of the batch
    int best_guess;  // among those
    real best_merit; // its merit, less the plan's at that time
    int remaining;   // iterations for the candidate, or 0 if there is none
    int losses;      // of runs
    int wait;        // steps until the next run
} MultistartState;

typedef struct {
    MultistartState *state;
    Iterate candidate;
    int n_lengths;
    const int *lengths; // for how many steps each guess has random inputs
    const real *levels; // (guesses, PIECES, nu): those inputs
    int effort;         // the most in a step, counted in simulations of a plan
    int warm_effort;    // and in a step that only continues the last plan
} Multistart;

static real multistart_merit(const Ocp *ocp, const Iterate *iterate)
{
    const real violation = max(max_violation(&ocp->rows, iterate->trajectory) - TOLERATED_VIOLATION, 0);
    return iterate->state->cost + VIOLATION_PENALTY * violation * ocp->objective.scale;
}

// Make the candidate this `guess`. Returns whether it could be simulated.
static bool simulate_guess(const Ocp *ocp, const Multistart *search, const real *lqr, int guess)
{
    const Dimensions *shape = &ocp->model.shape;
    const Iterate *candidate = &search->candidate;
    const int length = search->lengths[guess % search->n_lengths], pieces = 1 + guess % PIECES;
    const real *levels = search->levels + guess % search->n_lengths * PIECES * shape->nu;
    copy(candidate->trajectory, ocp->target, shape->size);
    set_zero(candidate->factors, length * factor_size(ocp));
    for (int k = 0; k < length; k++)
        copy(candidate->trajectory + row_index(shape, k + 1) + shape->ny, levels + k * pieces / length * shape->nu,
             shape->nu);
    for (int k = length; k < shape->steps; k++) copy(candidate->factors + k * factor_size(ocp), lqr, factor_size(ocp));
    return simulate_iterate(ocp, candidate, true);
}

// Try the next guess. After the last of a batch, start a candidate from the best, if it can still be simulated.
static void try_guess(const Ocp *ocp, const Multistart *search, const Iterate *iterate, const real *lqr)
{
    MultistartState *state = search->state;
    const Iterate *candidate = &search->candidate;
    const bool is_finite = simulate_guess(ocp, search, lqr, state->next_guess);
    const real merit = is_finite ? multistart_merit(ocp, candidate) - multistart_merit(ocp, iterate) : INF;
    if (state->tried == 0 || merit < state->best_merit) {
        state->best_guess = state->next_guess;
        state->best_merit = merit;
    }
    state->next_guess = (state->next_guess + 1) % (PIECES * search->n_lengths);
    state->tried = (state->tried + 1) % BATCH;
    if (state->tried > 0) return;
    clear_active_set(&candidate->active);
    candidate->state->staleness = INF;
    candidate->state->damping = 0;
    state->remaining = simulate_guess(ocp, search, lqr, state->best_guess) ? CANDIDATE_ITERATIONS : 0;
}

static void replace_plan(const Ocp *ocp, const Iterate *iterate, const Iterate *candidate)
{
    copy(iterate->trajectory, candidate->trajectory, ocp->model.shape.size);
    copy(iterate->factors, candidate->factors, ocp->model.shape.segments * factor_size(ocp));
    clear_active_set(&iterate->active);
    iterate->state->cost = candidate->state->cost;
    iterate->state->staleness = INF;
}

// Give the candidate some of the `iterations`, and let it replace `iterate` if it is clearly better.
static void improve_candidate(const Ocp *ocp, const Multistart *search, const Iterate *iterate, int *iterations)
{
    MultistartState *state = search->state;
    const int allowed = *iterations;
    const Status status = run_sqp(ocp, &search->candidate, iterations, &CANDIDATE_TOLERANCE, false);
    state->remaining = status == ITERATION_LIMIT ? state->remaining - allowed : 0;
    const real best = multistart_merit(ocp, iterate);
    if (multistart_merit(ocp, &search->candidate) < best - WINNING_MARGIN * magnitude(best)) {
        replace_plan(ocp, iterate, &search->candidate);
        state->remaining = 0;
        state->losses = min_int(state->losses, FREE_LOSSES);
    } else if (state->remaining == 0) {
        state->losses = min_int(state->losses + 1, FREE_LOSSES + LONGEST_WAIT);
        state->wait = state->losses - FREE_LOSSES;
    }
}

// Go on with the search for as long as this `effort` lasts. `lqr` is the terminal cost's factor.
static void run_multistart(const Ocp *ocp, const Multistart *search, const Iterate *iterate, const real *lqr,
                           int effort)
{
    MultistartState *state = search->state;
    state->wait = max_int(state->wait - 1, 0);
    if (magnitude(iterate->state->cost) < NEGLIGIBLE_COST * ocp->objective.scale) {
        state->remaining = state->losses = state->tried = 0;
        return;
    }
    if (state->remaining > 0 && !simulate_iterate(ocp, &search->candidate, true)) state->remaining = 0;
    while (state->remaining == 0 ? effort > 0 && state->wait <= 0 : effort >= ITERATION_EFFORT) {
        if (state->remaining == 0) {
            try_guess(ocp, search, iterate, lqr);
            effort--;
        } else {
            const int allowed = min_int(effort / ITERATION_EFFORT, state->remaining);
            int unused = allowed;
            improve_candidate(ocp, search, iterate, &unused);
            effort -= (allowed - unused) * ITERATION_EFFORT;
        }
    }
}
