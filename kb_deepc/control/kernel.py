"""The default controller's step, compiled: lift, roll out, and run Gauss-Newton on the inputs."""

from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.control.box_qp import solve_box_qp
from kb_deepc.jit import compiled
from kb_deepc.prediction.products import dot_rows
from kb_deepc.prediction.rollout import Layout, context, pull_back, roll, sensitivity

CONVERGED, STOPPED, FAILED = range(3)
TOLERANCE = 1e-4
_MOST_HALVINGS = 12
_PATIENCE = 4  # iterations on an updated Hessian, before a new one is worked out


class Model(NamedTuple):
    """The outputs at step k = 0..N are readout[k] @ (1, z_k), with z rolled out through `gains`."""

    layout: Layout
    gains: Array
    readout: Array


class Objective(NamedTuple):
    """(t - target)' W (t - target) + linear' t on the flattened table t; W[places[i]] is weights[i]."""

    places: Array
    weights: Array
    linear: Array
    target: Array


@compiled
def gauss_newton(
    model: Model, objective: Objective, history: Array, table: Array, hessian: Array, limits: Array, iterations: int
) -> int:
    """Improve the plan in `table`, from the rows of `history`. The rows of `limits` are u_min, u_max and u's scale.

    The gradient is always exact. The Hessian is the dear part, and only sets the speed of convergence,
    so `hessian` is kept from call to call, with BFGS updates, for as long as it serves.
    NaN in its corner asks for a new one.
    """
    layout, nu, n = model.layout, limits.shape[1], len(hessian)
    c, u, trial = context(layout, history), np.empty((layout.horizon, nu)), np.empty((layout.horizon, nu))
    lower, upper, uphill, step = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    for i in range(layout.horizon):
        for a in range(nu):
            u[i, a] = min(max(table[layout.past + 1 + i, a - nu], limits[0, a]), limits[1, a])
    z = roll(layout, model.gains, c, u)
    cost, slope = assess(model, objective, z, u, table)
    last_move = 0.0
    for iteration in range(iterations):
        before, uphill = uphill, gradient(model, z, u, slope)
        if np.isnan(hessian[0, 0]) or (iteration and not _update(hessian, step, before, uphill)):
            fill_hessian(objective, jacobian(model, z, u), hessian)
        for i in range(layout.horizon):
            for a in range(nu):
                lower[i * nu + a], upper[i * nu + a] = limits[0, a] - u[i, a], limits[1, a] - u[i, a]
        step, move = solve_box_qp(hessian, uphill, lower, upper), 0.0
        for i in range(n):
            if not np.isfinite(step[i] + uphill[i] + hessian[i, i] + cost):
                return FAILED
            move = max(move, abs(step[i]) / limits[2, i % nu])
        if move == 0:
            return CONVERGED
        for halving in range(_MOST_HALVINGS + 1):
            length = 0.5**halving if halving < _MOST_HALVINGS else 0.0
            for i in range(layout.horizon):
                for a in range(nu):
                    trial[i, a] = min(max(u[i, a] + length * step[i * nu + a], limits[0, a]), limits[1, a])
            z = roll(layout, model.gains, c, trial)
            trial_cost, slope = assess(model, objective, z, trial, table)
            if trial_cost <= cost or length * move < TOLERANCE:
                break
        u, trial, cost = trial, u, trial_cost
        # Steps shrink geometrically, so the ratio of the last two tells how far there is still to go.
        ratio = min(move / last_move, 1.0) if iteration else 1.0
        if layout.factors == 1 or ratio * move < TOLERANCE:
            return CONVERGED if np.isfinite(cost) else FAILED
        if length < 1 or iteration % _PATIENCE == _PATIENCE - 1:
            hessian[0, 0] = np.nan
        last_move = move
    return STOPPED if np.isfinite(cost) else FAILED


@compiled
def _update(hessian: Array, step: Array, before: Array, after: Array) -> bool:
    """Apply the BFGS update for a `step` between two gradients. Returns False if the Hessian is too far off for it."""
    expected, assumed, found = np.empty(len(step)), 0.0, 0.0
    dot_rows(expected, step, hessian, np.int64(0), np.int64(0))
    for i in range(len(step)):
        assumed += step[i] * expected[i]
        found += step[i] * (after[i] - before[i])
    if not 0.2 * assumed < found < 5 * assumed:
        return False
    for i in range(len(step)):
        gain, loss = (after[i] - before[i]) / found, expected[i] / assumed
        for j in range(len(step)):
            hessian[i, j] += gain * (after[j] - before[j]) - loss * expected[j]
    return True


@compiled
def assess(model: Model, objective: Objective, z: Array, u: Array, table: Array) -> tuple[float, Array]:
    """Write the plan (z, u) to `table`. Returns its cost, and the cost's gradient in the flattened table."""
    past, readout = model.layout.past, model.readout
    ny, nz = readout.shape[1], readout.shape[2] - 1
    for k in range(len(u) + 1):
        for j in range(ny):
            total = readout[k, j, 0]
            for m in range(nz):
                total += readout[k, j, 1 + m] * z[k, m]
            table[past + k, j] = total
        for a in range(u.shape[1] if k else 0):
            table[past + k, ny + a] = u[k - 1, a]
    cost, slope, flat = 0.0, objective.linear.copy(), table.reshape(-1)
    for i in range(len(flat)):
        cost += objective.linear[i] * flat[i]
    for i in range(len(objective.weights)):
        row, column = objective.places[i, 0], objective.places[i, 1]
        pull = objective.weights[i] * (flat[column] - objective.target[column])
        cost += pull * (flat[row] - objective.target[row])
        slope[row] += 2 * pull
    return cost, slope


@compiled
def gradient(model: Model, z: Array, u: Array, slope: Array) -> Array:
    """Return the cost's gradient in the inputs, flat, from its gradient `slope` in the flattened table."""
    layout, readout, nu = model.layout, model.readout, u.shape[1]
    ny, nz = readout.shape[1], readout.shape[2] - 1
    first, on_z = (layout.past + 1) * (ny + nu), np.zeros(layout.horizon * nz)
    for k in range(layout.horizon):
        for j in range(ny):
            for m in range(nz):
                on_z[k * nz + m] += slope[first + k * (ny + nu) + j] * readout[k + 1, j, 1 + m]
    out = pull_back(layout, model.gains, z, u, on_z)
    for k in range(layout.horizon):
        for a in range(nu):
            out[k * nu + a] += slope[first + k * (ny + nu) + ny + a]
    return out


@compiled
def jacobian(model: Model, z: Array, u: Array) -> Array:
    """Return the flattened table's derivative in the inputs: one row for each entry of `u`."""
    layout, readout, nu = model.layout, model.readout, u.shape[1]
    ny, nz = readout.shape[1], readout.shape[2] - 1
    lifted = sensitivity(layout, model.gains, z, u)
    out = np.zeros((u.size, (layout.past + 1 + layout.horizon) * (ny + nu)))
    first = (layout.past + 1) * (ny + nu)
    for k in range(layout.horizon):
        for j in range(ny):
            for m in range(nz):
                weight = readout[k + 1, j, 1 + m]
                for i in range((k + 1) * nu if weight != 0 else 0):
                    out[i, first + k * (ny + nu) + j] += weight * lifted[i, k * nz + m]
    for i in range(u.size):
        out[i, first + i // nu * (ny + nu) + ny + i % nu] = 1.0
    return out


@compiled
def fill_hessian(objective: Objective, jacobian: Array, hessian: Array) -> None:
    """Write the Gauss-Newton Hessian in the variables whose rows `jacobian` holds."""
    weighted = np.empty(jacobian.shape[1])
    for i in range(len(jacobian)):
        for k in range(len(weighted)):
            weighted[k] = 0.0
        for k in range(len(objective.weights)):
            weighted[objective.places[k, 0]] += 2 * objective.weights[k] * jacobian[i, objective.places[k, 1]]
        dot_rows(hessian[i, : i + 1], weighted, jacobian, np.int64(0), np.int64(0))
        for j in range(i):
            hessian[j, i] = hessian[i, j]
