// The prediction model, evaluated one segment of the horizon at a time (trajectory.h).
//
//     outputs of a segment = f(v),   v = (the segment's inputs, the entries of its window that f reads)
//
// The entries of v are the segment's *variables*. For a NARX model, f is a tape. For a multi-step predictor, the
// Hankel gains give the lifted states z (rollout.h) and the *raw outputs* readout @ (1, z). The tape then transforms
// these back from the local frame, and evaluates any nonlinear output functions.
#pragma once

#include "actuator_limits.h"
#include "rollout.h"
#include "trajectory.h"

typedef struct {
    Dimensions shape;
    int n_indices;
    const int *indices; // of the variables in a trajectory array, counted from the start of the window
    Tape outputs;       // (variables, raw outputs, `weights`) -> the outputs of one row
    Tape to_local;      // (outputs of a row, present outputs) -> that row in the frame of the raw outputs
    Tape measure;       // states -> all outputs
    Tape velocity;      // outputs -> an estimate of their last change, to fill the history after a reset
    int n_weights;
    const real *weights;    // of a NARX model that adaptation may change. Otherwise they are part of the tape
    RegressorLayout layout; // this and the next three define a multi-step predictor
    const real *gains;
    const real *readout;
    int n_partials;
    const int *partials; // the output and the variable of each derivative of `outputs`
    ActuatorLimits limits;
    int n_angles;
    const int *angles; // the outputs that are the same after a full turn
    int n_quaternions;
    const int *quaternions; // groups of four states that mean the same with their signs flipped
    const bool *free;       // marks the columns whose level does not affect the dynamics, such as a position
    const real *center;     // the mean of each column in the data
    const real *std;        // and its standard deviation
    bool is_multistep;
    bool has_local_frame; // whether `to_local` changes anything
    bool planar;          // whether the first three states are a pose, and the dynamics are in the body frame
    bool plain;           // whether the outputs are the raw outputs
    bool linear;          // whether the outputs are affine in the inputs
} Model;

// The part of a model that changes as it runs.
typedef struct {
    real *offset;    // (span, ny): the disturbance estimate, which is added to the raw outputs
    Rollout rollout; // this and the rest are work arrays
    real *window, *segment, *row, *partials, *raw_jacobian;
} Scratch;

static inline bool is_angle(const Model *model, int column)
{
    for (int i = 0; i < model->n_angles; i++)
        if (model->angles[i] == column) return true;
    return false;
}

// Whether the model is affine in all variables. A linear multi-step predictor is not: it lifts its window.
static inline bool has_constant_jacobian(const Model *model) { return model->linear && !model->is_multistep; }

// Compute the remaining outputs of a `row` from its states.
static inline void measure(const Model *model, real *row)
{
    if (model->shape.ny > model->shape.nx) evaluate(&model->measure, row, row);
}

// Give each quaternion in `row` the sign that is nearer to that in `other`.
static void align_quaternions(const Model *model, real *row, const real *other)
{
    for (int i = 0; i < model->n_quaternions; i++) {
        const int *part = model->quaternions + 4 * i;
        real likeness = 0;
        for (int j = 0; j < 4; j++) likeness += row[part[j]] * other[part[j]];
        for (int j = 0; j < 4 && likeness < 0; j++) row[part[j]] = -row[part[j]];
    }
}

// Write the outputs of `states` to `row`, with the turns and quaternion signs nearest to the row `before`.
static void write_continuous_row(const Model *model, const real *states, const real *before, real *row)
{
    copy(row, states, model->shape.nx);
    align_quaternions(model, row, before);
    measure(model, row);
    for (int i = 0; i < model->n_angles; i++) {
        const int j = model->angles[i];
        row[j] = before[j] + wrapped(row[j] - before[j]);
    }
}

// Write the outputs of `row`, in the local frame of the `present` row.
static inline void to_local(const Model *model, const real *present, const real *row, real *out)
{
    const int ny = model->shape.ny;
    copy(model->to_local.registers, row, ny);
    copy(model->to_local.registers + ny, present, ny);
    run_tape(&model->to_local, out);
}

// Run the multi-step predictor on the segment whose window starts `trajectory`.
static void roll_segment(const Model *model, const Scratch *scratch, const real *trajectory)
{
    const Dimensions *shape = &model->shape;
    copy(scratch->window, trajectory, row_index(shape, 1));
    for (int i = 0; i < row_index(shape, 1) && model->has_local_frame; i += shape->width)
        to_local(model, trajectory + row_index(shape, 0), trajectory + i, scratch->window + i);
    set_initial_condition(&model->layout, &scratch->rollout, scratch->window, shape->width);
    for (int k = 0; k < shape->span; k++)
        for (int a = 0; a < shape->nu; a++)
            scratch->rollout.u[k * shape->nu + a] =
                trajectory[row_index(shape, k + 1) + shape->ny + a] - model->layout.input_center[a];
    roll(&model->layout, model->gains, &scratch->rollout);
}

// Write the raw outputs of the segment's step k, `stride` entries apart. A NARX model's are its disturbances.
static inline void write_raw_outputs(const Model *model, const Scratch *scratch, int k, real *raw, int stride)
{
    const int ny = model->shape.ny, nz = scratch->rollout.nz;
    for (int j = 0; j < ny; j++) {
        real value = scratch->offset[k * ny + j];
        if (model->is_multistep) {
            const real *readout = model->readout + j * (1 + nz);
            value += readout[0] + dot(readout + 1, scratch->rollout.z + (k + 1) * nz, nz);
        }
        raw[j * stride] = value;
    }
}

// Write all that the tape reads for the segment's step k, `stride` entries apart.
static inline void load_tape(const Model *model, const Scratch *scratch, const real *trajectory, int k, real *to,
                             int stride)
{
    for (int i = 0; i < model->n_indices; i++) to[i * stride] = trajectory[model->indices[i]];
    write_raw_outputs(model, scratch, k, to + model->n_indices * stride, stride);
    real *weights = to + (model->n_indices + model->shape.ny) * stride;
    for (int i = 0; i < model->n_weights; i++) weights[i * stride] = model->weights[i];
}

// Fill in the outputs of the segment whose window starts `trajectory`.
static void predict(const Model *model, const Scratch *scratch, real *trajectory)
{
    if (model->is_multistep) roll_segment(model, scratch, trajectory);
    for (int k = 0; k < model->shape.span; k++) {
        real *row = trajectory + row_index(&model->shape, k + 1);
        if (model->plain) {
            write_raw_outputs(model, scratch, k, row, 1);
        } else {
            load_tape(model, scratch, trajectory, k, model->outputs.registers, 1);
            run_tape(&model->outputs, row);
        }
    }
}

// Replace the `predicted` outputs of a row by their difference from the `actual` ones, in the local frame.
static inline void subtract_locally(const Model *model, const Scratch *scratch, const real *present, const real *actual,
                                    real *predicted)
{
    if (model->has_local_frame) {
        to_local(model, present, predicted, predicted);
        to_local(model, present, actual, scratch->row);
        actual = scratch->row;
    }
    add_scaled(predicted, -1, actual, model->shape.ny);
}

// Load the first `points` segments of `trajectory` into the lanes of a NARX model's tape.
static void load_lanes(const Model *model, const Scratch *scratch, const real *trajectory, int points)
{
    for (int p = 0; p < points; p++)
        load_tape(model, scratch, trajectory + p * model->shape.width, 0, model->outputs.lanes + p, LANES);
}

// Predict each of the first `segments` of `trajectory` from its own window, and write the predicted outputs less those
// in `trajectory`: (segments * span, ny), in the local frame.
static void prediction_errors(const Model *model, const Scratch *scratch, const real *trajectory, int segments,
                              real *out)
{
    const Dimensions *shape = &model->shape;
    if (model->is_multistep) {
        copy(scratch->segment, trajectory, segment_size(shape));
        predict(model, scratch, scratch->segment);
        for (int k = 0; k < shape->span; k++)
            copy(out + k * shape->ny, scratch->segment + row_index(shape, k + 1), shape->ny);
    }
    for (int first = 0; first < segments && !model->is_multistep; first += LANES) {
        const int points = min_int(LANES, segments - first);
        load_lanes(model, scratch, trajectory + first * shape->width, points);
        run_lanes(&model->outputs, out + first * shape->ny, shape->ny, points);
    }
    for (int k = 0; k < segments * shape->span; k++) {
        const real *present = trajectory + row_index(shape, model->is_multistep ? 0 : k);
        subtract_locally(model, scratch, present, trajectory + row_index(shape, k + 1), out + k * shape->ny);
    }
}

// Return the state that follows past+1 measured `states`, under the `commands` that followed each. Both are oldest
// first. With a `stride` of 0 the plant has rested, and otherwise it is 1. The result holds until the next prediction.
static real *predict_next_state(const Model *model, const Scratch *scratch, const real *states, const real *commands,
                                int stride)
{
    const Dimensions *shape = &model->shape;
    for (int k = 0; k <= shape->past + shape->span; k++) {
        real *row = scratch->segment + k * shape->width;
        const real *state = states + min_int(k, shape->past) * stride * shape->nx;
        write_continuous_row(model, state, k ? row - shape->width : model->center, row);
        copy(row + shape->ny, commands + min_int(max_int(k - 1, 0), shape->past) * stride * shape->nu, shape->nu);
        limit_row(&model->limits, scratch->segment, k, shape->width);
    }
    predict(model, scratch, scratch->segment);
    real *next = scratch->segment + row_index(shape, 1);
    align_quaternions(model, next, states + shape->past * stride * shape->nx);
    return next;
}

// Write the states `one` less `other`, with angles and quaternions the short way round.
static void state_difference(const Model *model, const real *one, const real *other, real *out)
{
    copy(out, one, model->shape.nx);
    align_quaternions(model, out, other);
    add_scaled(out, -1, other, model->shape.nx);
    for (int i = 0; i < model->n_angles; i++)
        if (model->angles[i] < model->shape.nx) out[model->angles[i]] = wrapped(out[model->angles[i]]);
}
