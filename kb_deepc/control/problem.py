"""The cost and constraints, written on the trajectory table. Every method and solver shares them."""

from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.control.carried import Carried, Form
from kb_deepc.control.trajectory import Shape
from kb_deepc.declaration import per_component
from kb_deepc.errors import SettingError
from kb_deepc.settings import Settings

MAX_INPUTS = 400
MAX_TABLE = 3000
MAX_CONSTRAINTS = 4000


class Rows(NamedTuple):
    """matrix @ table <= limit. A `soft` row gives way when it cannot be met."""

    matrix: Array
    limit: Array
    soft: Array


class Problem:
    """Minimise (t - target)' weights (t - target) + linear' t over the flattened table t,
    with the inputs within `u_min` and `u_max`, and subject to `rows`.

    Raises SettingError where the settings do not fit the plant or each other.
    """

    def __init__(self, settings: Settings, nx: int, nu: int, carried: Carried) -> None:
        self.shape = shape = Shape(settings.past, settings.horizon, nx, nx + len(carried.functions), nu)
        if shape.horizon * nu > MAX_INPUTS or shape.size > MAX_TABLE:
            raise SettingError(
                f"With horizon {shape.horizon} and past {shape.past} the problem has {shape.horizon * nu} inputs (the "
                f"limit is {MAX_INPUTS}) and {shape.size} values in all (the limit is {MAX_TABLE}). Shorten them."
            )
        if settings.control_horizon > settings.horizon:
            raise SettingError(
                f"control_horizon ({settings.control_horizon}) must not exceed horizon ({settings.horizon})."
            )
        self.u_min, self.u_max = _interval("u", settings.u_min, settings.u_max, nu, "inputs")
        self.du_max = per_component("du_max", settings.du_max, nu, "inputs")
        self.weights, self.linear = np.zeros((shape.size, shape.size)), np.zeros(shape.size)
        self._add_costs(settings, carried)
        self.rows = self._constraints(settings, carried)

    def _add_costs(self, settings: Settings, carried: Carried) -> None:
        shape, steps = self.shape, self.shape.horizon
        q = _weights("q", settings.q, steps, shape.nx, "states")
        r = _weights("r", settings.r, steps, shape.nu, "inputs")
        rate = _weights("r_rate", settings.r_rate, steps, shape.nu, "inputs")
        q_linear = _per_step("q_linear", settings.q_linear, steps, shape.nx)
        r_linear = _per_step("r_linear", settings.r_linear, steps, shape.nu)
        if settings.q_terminal is not None:
            q[-1] += _weights("q_terminal", settings.q_terminal, 1, shape.nx, "states")[0]
        for k in range(steps):
            x, u, pair = shape.states(k + 1), shape.inputs(k), np.r_[shape.inputs(k - 1), shape.inputs(k)]
            self.weights[np.ix_(x, x)] += q[k]
            self.weights[np.ix_(u, u)] += r[k]
            self.weights[np.ix_(pair, pair)] += np.kron([[1, -1], [-1, 1]], rate[k])
            self.linear[x] += q_linear[k]
            self.linear[u] += r_linear[k]
            for form in carried.cost:
                self.linear += self._row(form, k + 1, k)
        for form in carried.terminal_cost:
            self.linear += self._row(form, steps, 0)
        self.weighted_states = np.diagonal(q, axis1=1, axis2=2).any(axis=0)

    def _constraints(self, settings: Settings, carried: Carried) -> Rows:
        shape, steps = self.shape, self.shape.horizon
        x_min, x_max = _interval("x", settings.x_min, settings.x_max, shape.nx, "states")
        limited = [(form, np.zeros(steps)) for form in carried.constraints]
        for j in range(shape.nx):
            limited.append((Form(outputs={j: 1.0}), np.full(steps, x_max[j])))
            limited.append((Form(outputs={j: -1.0}), np.full(steps, -x_min[j])))
        if settings.constraint_b is not None:
            b = _per_step("constraint_b", settings.constraint_b, steps, len(carried.rows))
            if (b == -np.inf).any():
                raise SettingError("constraint_b holds -inf, which nothing can meet. Use inf for no limit.")
            limited += zip(carried.rows, b.T, strict=True)
        count = sum(int(np.isfinite(limits).sum()) for _, limits in limited)
        if count > MAX_CONSTRAINTS:
            raise SettingError(f"There are {count} constraints over the horizon; the limit is {MAX_CONSTRAINTS}.")
        rows = []
        for form, limits in limited:
            for k in np.flatnonzero(np.isfinite(limits)).tolist():
                # A row with an input pairs it with the state that it acts on. Others bind the states to come.
                rows.append((self._row(form, k if form.inputs else k + 1, k), limits[k] - form.constant, True))
        rows += [(self._row(form, steps, 0), -form.constant, True) for form in carried.terminal_constraints]
        for a in np.flatnonzero(np.isfinite(self.du_max)).tolist():
            for k in range(steps):
                change = self._row(Form(inputs={a: 1.0}), 0, k) - self._row(Form(inputs={a: 1.0}), 0, k - 1)
                rows += [(change, self.du_max[a], False), (-change, self.du_max[a], False)]
        return Rows(
            np.array([row[0] for row in rows]).reshape(-1, shape.size),
            np.array([row[1] for row in rows], dtype=float),
            np.array([row[2] for row in rows], dtype=bool),
        )

    def _row(self, form: Form, output_step: int, input_step: int) -> Array:
        row = np.zeros(self.shape.size)
        row[self.shape.outputs(output_step)[list(form.outputs)]] = list(form.outputs.values())
        row[self.shape.inputs(input_step)[list(form.inputs)]] = list(form.inputs.values())
        return row

    def admit(self, inputs: Array, before: Array) -> Array:
        """Return `inputs` (n, nu) moved within the hard bounds, given the input `before` them."""
        admitted = np.clip(inputs, self.u_min, self.u_max)
        if np.isfinite(self.du_max).any():
            before = np.clip(before, self.u_min, self.u_max)  # the bounds outrank the rate
            for u in admitted:
                before = np.clip(u, before - self.du_max, before + self.du_max, out=u)
        return admitted


def _interval(letter: str, low: Array, high: Array, count: int, what: str) -> tuple[Array, Array]:
    low, high = per_component(f"{letter}_min", low, count, what), per_component(f"{letter}_max", high, count, what)
    for i in np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf)):
        raise SettingError(
            f"The bounds cross: {letter}_min is {low[i]:g} and {letter}_max is {high[i]:g} for component {i + 1}. "
            f"Make {letter}_min the lower one."
        )
    return low, high


def _per_step(name: str, value: Array, steps: int, count: int) -> Array:
    if value.shape not in ((), (count,), (1, count), (steps, count)):
        raise SettingError(f"{name} has shape {value.shape}. Give one number, {count}, or {steps} rows of {count}.")
    return np.broadcast_to(value, (steps, count))


def _weights(name: str, value: Array, steps: int, count: int, what: str) -> Array:
    """Return (steps, count, count). A square value is one matrix, also when `steps` equals `count`."""
    if value.shape in ((count, count), (steps, count, count)):
        matrices = np.broadcast_to(value, (steps, count, count))
    elif value.shape in ((), (count,), (steps, count)):
        matrices = np.broadcast_to(value, (steps, count))[:, :, None] * np.eye(count)
    else:
        raise SettingError(
            f"{name} has shape {value.shape}, for {count} {what}. Give one number, {count} numbers or a {count} by "
            f"{count} matrix{f', or one of the last two for each of the {steps} steps' if steps > 1 else ''}."
        )
    eigenvalues = np.linalg.eigvalsh(matrices)
    symmetric = np.allclose(matrices, matrices.swapaxes(1, 2), rtol=1e-6, atol=1e-12 * np.abs(matrices).max())
    if not symmetric or eigenvalues.min() < -1e-10 * np.abs(eigenvalues).max():
        raise SettingError(f"{name} must not be negative: as a matrix, make it symmetric and positive semidefinite.")
    return (matrices + matrices.swapaxes(1, 2)) / 2
