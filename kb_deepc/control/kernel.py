"""The default controller's step, compiled: lift, roll out, and run Gauss-Newton on the inputs."""

from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.control.box_qp import solve_box_qp
from kb_deepc.jit import compiled
from kb_deepc.prediction.rollout import Layout, roll, sensitivity

CONVERGED, STOPPED, FAILED = range(3)
TOLERANCE = 1e-4
_MOST_HALVINGS = 12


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
def gauss_newton(model: Model, objective: Objective, c: Array, table: Array, limits: Array, iterations: int) -> int:
    """Improve the plan in `table`, from the context `c`. The rows of `limits` are u_min, u_max and u's scale."""
    layout, nu = model.layout, limits.shape[1]
    u = np.empty((layout.horizon, nu))
    for i in range(layout.horizon):
        for a in range(nu):
            u[i, a] = min(max(table[layout.past + 1 + i, a - nu], limits[0, a]), limits[1, a])
    trial, lower, upper = u.copy(), np.empty(u.size), np.empty(u.size)
    z = roll(layout, model.gains, c, u)
    cost, slope = assess(model, objective, z, u, table)
    last_move = 0.0
    for iteration in range(iterations):
        hessian, gradient = quadratic_model(objective, jacobian(model, z, u), slope)
        for i in range(u.size):
            lower[i], upper[i] = limits[0, i % nu] - u.flat[i], limits[1, i % nu] - u.flat[i]
        step = solve_box_qp(hessian, gradient, lower, upper)
        move = 0.0
        for i in range(u.size):
            if not np.isfinite(step[i] + gradient[i] + cost):
                return FAILED
            move = max(move, abs(step[i]) / limits[2, i % nu])
        for halving in range(_MOST_HALVINGS + 1):
            length = 0.5**halving if halving < _MOST_HALVINGS else 0.0
            for i in range(u.size):
                trial.flat[i] = min(max(u.flat[i] + length * step[i], limits[0, i % nu]), limits[1, i % nu])
            z = roll(layout, model.gains, c, trial)
            trial_cost, slope = assess(model, objective, z, trial, table)
            if trial_cost <= cost or length * move < TOLERANCE:
                break
        u, trial, cost = trial, u, trial_cost
        # Steps shrink geometrically, so the ratio of the last two tells how far there is still to go.
        remaining = move * min(move / last_move, 1.0) if iteration else move
        if layout.factors == 1 or remaining < TOLERANCE:
            return CONVERGED if np.isfinite(cost) else FAILED
        last_move = move
    return STOPPED if np.isfinite(cost) else FAILED


@compiled
def assess(model: Model, objective: Objective, z: Array, u: Array, table: Array) -> tuple[float, Array]:
    """Write the plan (z, u) to `table`. Returns its cost, and the cost's gradient in the flattened table."""
    past, readout = model.layout.past, model.readout
    ny, nz = readout.shape[1], readout.shape[2] - 1
    for k in range(len(u) + 1):
        for j in range(ny):
            total = readout[k, j, 0]
            for m in range(nz):
                total += readout[k, j, 1 + m] * z[k * nz + m]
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
def quadratic_model(objective: Objective, jacobian: Array, slope: Array) -> tuple[Array, Array]:
    """Return the Gauss-Newton Hessian and the gradient in the variables whose rows `jacobian` holds."""
    n, size = jacobian.shape
    hessian, gradient, weighted = np.empty((n, n)), np.empty(n), np.empty(size)
    for i in range(n):
        row, total = jacobian[i], 0.0
        for k in range(size):
            weighted[k] = 0.0
            total += row[k] * slope[k]
        gradient[i] = total
        for k in range(len(objective.weights)):
            weighted[objective.places[k, 0]] += 2 * objective.weights[k] * row[objective.places[k, 1]]
        for j in range(i + 1):
            other, total = jacobian[j], 0.0
            for k in range(size):
                total += weighted[k] * other[k]
            hessian[i, j] = hessian[j, i] = total
    return hessian, gradient


def warm_up() -> None:
    """Compile the kernel, or load it from the disk cache, ahead of the first controller."""
    from kb_deepc import Dataset, make_controller

    u = np.random.default_rng(0).normal(size=20)
    make_controller(Dataset([(np.cumsum(np.r_[0, u]), u)], dt=1.0), horizon=2, lifting=[])
