// The Riccati recursion, which factors the Gauss-Newton Hessian in time linear in the number of segments.
//
// Going backwards, each segment's Hessian in its inputs u and its window x includes the cost-to-go P of the next one:
//
//     [Huu Hux] = R' [R S],   P <- Hxx - S' S,   feedback du = -R^-1 S dx
//
// See Rao, Wright and Rawlings (1998), "Application of interior-point methods to model predictive control". Our stage
// is a segment (trajectory.h), and we use the factors as a change of variables: in w = R du + S dx the Hessian is the
// identity. `backward_pass` maps a gradient to w, and `forward_pass` maps a step in w to a change of the trajectory.
//
// H is kept as any matrix M with H = M + M'. A symmetric term J' V + V' J then needs only its first product.
#pragma once

#include "jacobian.h"
#include "objective.h"

// Times the cost's scale, on each input: it keeps the Hessian positive definite when r = 0.
static const real MIN_RIDGE = BY_PRECISION(1e-13, 1e-9);

// A *slot* is an index into a segment's (variables, outputs).
typedef struct {
    Sparsity pattern;
    const int *slots;          // the slot of each entry of a segment and its window
    const int *output_indices; // where the outputs lie, counted from the start of the window
    int n_predicted;
    const int *predicted;  // the outputs that begin the next segment's window. The rest of it are variables of this one
    const int *successors; // for each variable, its index among those of the next segment, or -1
    int n_runs;
    const int *runs; // the same by runs of consecutive variables: the first index, its successor, and their number
    int inputs;      // in a segment
    int columns;     // of the factors: all variables, or only the inputs of a multi-step predictor
    real *half;      // M, with a row for each variable. Its window's block is half the cost-to-go
    real *weighted;  // V, with a row for each output
    real *vector, *curvatures; // work arrays
    real *lanes;               // work array: a SIMD vector for each slot
} Riccati;

// Return the row of M that belongs to entry i of the window, from the window's first column on.
static inline real *cost_to_go_row(const Model *model, const Riccati *sweep, int i)
{
    return sweep->half + (sweep->inputs + i) * model->n_indices + sweep->inputs;
}

static void start_from_terminal_cost(const Model *model, const Objective *objective, const Riccati *sweep)
{
    const int size = objective->n_last_window;
    for (int i = 0; i < size; i++) {
        copy(cost_to_go_row(model, sweep, i), objective->terminal + triangle_size(i), i + 1);
        set_zero(cost_to_go_row(model, sweep, i) + i + 1, size - i - 1);
    }
}

// Write the entries of a row, indexed by the next segment's variables, where they lie in this segment. The rest are 0.
static inline void pull_back(const Riccati *sweep, const real *next, real *row, int columns)
{
    int done = 0;
    for (const int *run = sweep->runs; run < sweep->runs + 3 * sweep->n_runs && run[0] < columns; run += 3) {
        set_zero(row + done, run[0] - done);
        done = min_int(run[0] + run[2], columns);
        copy(row + run[0], next + run[1], done - run[0]);
    }
    set_zero(row + done, columns - done);
}

// Express the next segment's cost-to-go in this one's variables: in `weighted` where it reads outputs, else in `half`.
static void substitute_dynamics(const Model *model, const Riccati *sweep, const real *jacobian, int columns)
{
    const int count = model->n_indices, inputs = sweep->inputs;
    set_zero(sweep->weighted, sweep->pattern.rows * columns);
    for (int i = 0; i < sweep->n_predicted; i++) {
        const int at = inputs + i;
        real *weighted = sweep->weighted + sweep->predicted[i] * columns, *cost = sweep->vector;
        for (int j = at; j < count; j++) cost[j] = sweep->half[at * count + j] + sweep->half[j * count + at];
        cost[at] /= 2;
        pull_back(sweep, cost, weighted, columns);
        for (int j = i; j < sweep->n_predicted; j++)
            add_jacobian_row(&sweep->pattern, jacobian, sweep->predicted[j], columns < count, cost[inputs + j],
                             weighted);
    }
    for (int i = 0; i < columns; i++) { // in place, since a successor always comes later
        if (sweep->successors[i] < 0)
            set_zero(sweep->half + i * count, columns);
        else
            pull_back(sweep, sweep->half + sweep->successors[i] * count, sweep->half + i * count, columns);
    }
}

// Add one entry of a symmetric weight on the slots `left` and `right` to the Hessian.
static inline void add_weight(const Model *model, const Riccati *sweep, const real *jacobian, int left, int right,
                              real weight, int columns)
{
    const int count = model->n_indices;
    if (left >= count && right >= count)
        add_jacobian_row(&sweep->pattern, jacobian, right - count, columns < count, weight / 2,
                         sweep->weighted + (left - count) * columns);
    else if (left >= count && right < columns)
        sweep->weighted[(left - count) * columns + right] += weight;
    else if (left < columns && right < columns)
        sweep->half[left * count + right] += weight / 2;
}

static void add_stage_cost(const Model *model, const Objective *objective, const Riccati *sweep, const real *trajectory,
                           int segment, const real *jacobian, int columns)
{
    const Dimensions *shape = &model->shape;
    const int base = window_index(shape, segment);
    for (int i = objective->starts[segment]; i < objective->starts[segment + 1]; i++) {
        const int left = sweep->slots[objective->pairs[2 * i] - base],
                  right = sweep->slots[objective->pairs[2 * i + 1] - base];
        add_weight(model, sweep, jacobian, left, right, objective->weights[i], columns);
    }
    for (int k = 0; k < shape->span && objective->curvature.n_results; k++) {
        const int step = segment * shape->span + k + 1, first = model->n_indices + k * shape->ny;
        evaluate(&objective->curvature, trajectory + row_index(shape, step), sweep->curvatures);
        for (int i = 0; i < objective->curvature.n_results; i++) {
            const int *entry = objective->curved + 3 * i;
            if (step >= entry[2] && isfinite(sweep->curvatures[i]))
                add_weight(model, sweep, jacobian, first + entry[0], first + entry[1], sweep->curvatures[i], columns);
        }
    }
}

// Write [R S] to `factor`, and leave Hxx - S' S in the window's block. `damping` adds weight on the inputs.
static void eliminate_inputs(const Model *model, const Riccati *sweep, real damping, real *factor, int columns)
{
    const int count = model->n_indices, inputs = sweep->inputs;
    for (int p = 0; p < inputs; p++) {
        for (int j = p; j < columns; j++)
            factor[p * columns + j] = sweep->half[p * count + j] + sweep->half[j * count + p];
        factor[p * columns + p] += damping / square(model->std[model->shape.ny + p % model->shape.nu]);
    }
    cholesky(factor, inputs, columns);
    for (int i = inputs; i < columns; i++) {
        real *diagonal = sweep->half + i * count + i;
        const real before = *diagonal;
        add_rows(diagonal, columns - i, -1, factor + i, columns, factor + i, columns, inputs);
        *diagonal = (*diagonal + before) / 2;
    }
}

// Factor one segment. If `columns` covers all its variables, also move the cost-to-go from its end to its start.
static void factor_segment(const Model *model, const Objective *objective, const Riccati *sweep, const real *trajectory,
                           int segment, const real *stored, real *factor, int columns, real damping)
{
    const real *jacobian = all_entries(&sweep->pattern, stored);
    substitute_dynamics(model, sweep, jacobian, columns);
    add_stage_cost(model, objective, sweep, trajectory, segment, jacobian, columns);
    for (int i = 0; i < columns; i++)
        add_jacobian_column(&sweep->pattern, jacobian, i, sweep->weighted, sweep->half + i * model->n_indices, columns);
    eliminate_inputs(model, sweep, (damping / (real)model->shape.steps + MIN_RIDGE) * objective->scale, factor,
                     columns);
}

// Run the recursion, and write each segment's [R S] to `factors`.
static void factorise(const Model *model, const Objective *objective, const Riccati *sweep, const real *trajectory,
                      const real *jacobians, real *factors, real damping)
{
    start_from_terminal_cost(model, objective, sweep);
    for (int segment = model->shape.segments - 1; segment >= 0; segment--)
        factor_segment(model, objective, sweep, trajectory, segment, jacobians + segment * sweep->pattern.stored,
                       factors + segment * sweep->inputs * sweep->columns, sweep->columns, damping);
}

// Transform a `gradient` in the trajectory array, which is overwritten, to the coordinates w.
static void backward_pass(const Model *model, const Riccati *sweep, const real *jacobians, const real *factors,
                          real *gradient, real *w)
{
    const Sparsity *pattern = &sweep->pattern;
    const int inputs = sweep->inputs;
    real *vector = sweep->vector;
    for (int segment = model->shape.segments - 1; segment >= 0; segment--) {
        const real *jacobian = all_entries(pattern, jacobians + segment * pattern->stored);
        const int size = segment ? sweep->columns : inputs; // the first window is measured, and cannot change
        real *here = gradient + window_index(&model->shape, segment);
        for (int i = 0; i < size; i++) vector[i] = here[model->indices[i]];
        for (int y = 0; y < pattern->rows; y++) {
            const real weight = here[sweep->output_indices[y]];
            if (weight != 0) add_jacobian_row(pattern, jacobian, y, segment == 0, weight, vector);
        }
        solve_transposed(factors + segment * inputs * sweep->columns, sweep->columns, vector, inputs, size);
        for (int i = 0; i < inputs; i++) w[segment * inputs + i] = vector[i];
        for (int i = inputs; i < size; i++) here[model->indices[i]] = vector[i];
    }
}

static inline bool is_zero_in_all_lanes(const real *vector)
{
    bool zero = true;
    for (int lane = 0; lane < SIMD_WIDTH; lane++) zero = zero && vector[lane] == 0;
    return zero;
}

// Begin a segment of a backward pass on SIMD `lanes`: move the gradient in the next window to this segment's slots.
static void pull_back_lanes(const Model *model, const Riccati *sweep)
{
    simd *slots = (simd *)sweep->lanes, *outputs = slots + model->n_indices;
    const simd zero = {0};
    for (int y = 0; y < sweep->pattern.rows; y++) outputs[y] = zero;
    for (int i = 0; i < sweep->n_predicted; i++) outputs[sweep->predicted[i]] = slots[sweep->inputs + i];
    for (int i = 0; i < model->n_indices; i++) slots[i] = sweep->successors[i] < 0 ? zero : slots[sweep->successors[i]];
}

// Finish that segment as `backward_pass` does, for several gradients at once. The first of `lanes` become its w.
static void eliminate_lanes(const Model *model, const Riccati *sweep, const real *stored, const real *factor,
                            bool is_first)
{
    const Sparsity *pattern = &sweep->pattern;
    const real *jacobian = all_entries(pattern, stored);
    const int size = is_first ? sweep->inputs : sweep->columns;
    simd *slots = (simd *)sweep->lanes;
    for (int y = 0; y < pattern->rows; y++) {
        if (is_zero_in_all_lanes(sweep->lanes + (model->n_indices + y) * SIMD_WIDTH)) continue;
        const simd weight = slots[model->n_indices + y];
        for (int i = pattern->starts[y], end = row_end(pattern, y, is_first); i < end; i++)
            slots[pattern->columns[i]] += jacobian[i] * weight;
    }
    for (int p = 0; p < sweep->inputs; p++, factor += sweep->columns) {
        if (is_zero_in_all_lanes(sweep->lanes + p * SIMD_WIDTH)) continue;
        const simd value = slots[p] *= factor[p];
        for (int j = p + 1; j < size; j++) slots[j] -= factor[j] * value;
    }
}

// Write the first-order `change` of the trajectory for the step `w`. The history in `change` must be zero.
static void forward_pass(const Model *model, const Riccati *sweep, const real *jacobians, const real *factors,
                         const real *w, real *change)
{
    const Sparsity *pattern = &sweep->pattern;
    const int inputs = sweep->inputs;
    real *vector = sweep->vector;
    for (int segment = 0; segment < model->shape.segments; segment++) {
        const real *jacobian = all_entries(pattern, jacobians + segment * pattern->stored);
        const int size = segment ? sweep->columns : inputs;
        real *here = change + window_index(&model->shape, segment);
        for (int i = 0; i < inputs; i++) vector[i] = w[segment * inputs + i];
        for (int i = inputs; i < size; i++) vector[i] = here[model->indices[i]];
        solve(factors + segment * inputs * sweep->columns, sweep->columns, vector, inputs, size);
        for (int i = 0; i < inputs; i++) here[model->indices[i]] = vector[i];
        for (int y = 0; y < pattern->rows; y++)
            here[sweep->output_indices[y]] = dot_jacobian_row(pattern, jacobian, y, segment == 0, vector);
    }
}
