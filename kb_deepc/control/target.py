"""From a reference to the table that the cost is measured from, with the inputs that keep the plant on it.

The inputs, and any states that have no weight, are fitted so that the predictor stays on the reference. For a
setpoint they are constant: the steady state. For a moving reference they are splines in time: a feed-forward.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from kb_deepc.arrays import Array
from kb_deepc.control.draft import Task
from kb_deepc.control.triangular import eliminate, solve, solve_transposed
from kb_deepc.jit import inlined, kernel
from kb_deepc.prediction.model import Model, is_uniform, measure, miss
from kb_deepc.prediction.products import add_scaled, dot
from kb_deepc.prediction.program import wrapped
from kb_deepc.prediction.table import Shape, copy, fill

_DEGREE = 2
_FIRST_KNOT = 12  # steps. Each further knot lies twice as far ahead, where the feed-forward matters less
_PRIOR = 0.1  # the pull of each coefficient towards zero, in units of the predictor's error for one spread
_INDEPENDENT = 1e-3  # the share of each step's error that is taken to be its own
_LEAST_ERROR = 1e-4  # of the spread
_NUDGE = 1e-4
_MOST_ITERATIONS, _MOST_CHORDS = 16, 4  # of a fresh fit: to a setpoint, and to a moving reference
_RENEWED = 4  # derivatives in one step
_FITTED = 1e-3  # spreads: a step so short is the last
_LONGEST_STEP = 1.0  # spreads, in one iteration: longer ones leap between the solutions of an arm's kinematics
_FAR = 0.25  # spreads. A reference that moves farther at once is fitted afresh, and else by one chord step
STATE = np.dtype((np.record, [(name, np.int64) for name in ("rows", "degrees", "refreshed", "settled")]))


class Target(NamedTuple):
    """The target is `wanted` plus `basis` @ `coefficients` in the `columns` that are fitted, in units of the spread.

    `reference` is the one aimed at, which has `rows` rows, and `degrees` of the basis are in use. `given` marks the
    outputs that it sets, and `origin` is the row that the rest are fitted about. Misses are weighted by `scale` for
    each output, and by `whiten` along a segment. `slope` holds their derivatives in the coefficients, as they were
    when its first row was `fitted`. At a setpoint the target may follow the predictor's own drift by up to `leeway`.

    A reference of `horizon` rows whose end moves on from step to step is a window on a longer one, and goes on.
    """

    state: Array
    horizon: int
    reference: Array
    wanted: Array
    origin: Array
    given: Array
    columns: Array
    basis: Array
    coefficients: Array
    scale: Array
    whiten: Array
    leeway: Array
    fitted: Array
    slope: Array
    normal: Array
    factor: Array
    residual: Array
    missed: Array
    step: Array

    @classmethod
    def of(cls, model: Model, weighted_states: Array, covariance: Array, horizon: int) -> "Target":
        """Return one for `model`, whose held-out errors have this `covariance`, as in `Learnt`."""
        shape = model.shape
        spread, read = model.spread[: shape.nx], np.isin(np.arange(shape.width), model.places % shape.width)
        states = weighted_states | (np.arange(shape.nx) < 3 * model.planar)
        given = np.isnan(model.measure(np.where(states, np.nan, model.center[: shape.nx])))
        columns = np.flatnonzero(read & ~model.free & ~np.r_[given, np.zeros(shape.nu, dtype=bool)])
        covariance = covariance[:, : shape.span, : shape.span]
        error = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)).T
        if len(model.gains):
            pooled = (covariance / spread[:, None, None] ** 2).mean(axis=0)
            whiten = np.linalg.inv(np.linalg.cholesky(pooled + np.diag(_INDEPENDENT * np.diag(pooled) + 1e-12)))
            scale, leeway = 1 / spread, 3 * error
        else:
            whiten, scale, leeway = np.ones((1, 1)), 1 / np.maximum(error[0], _LEAST_ERROR * spread), 0 * error
        basis = _basis(shape)
        size, misses = basis.shape[1] * len(columns), shape.steps * shape.ny
        return cls(
            state=np.zeros(1, STATE),
            horizon=horizon,
            reference=np.zeros((shape.steps, shape.nx)),
            wanted=np.zeros(shape.size),
            origin=model.center.copy(),
            given=given,
            columns=columns,
            basis=basis,
            coefficients=np.zeros(size),
            scale=np.r_[scale * (states | ~model.free[: shape.nx]), np.zeros(shape.ny - shape.nx)],
            whiten=np.ascontiguousarray(np.tril(whiten)),
            leeway=np.ascontiguousarray(leeway),
            fitted=np.zeros(shape.width),
            slope=np.zeros((size, misses)),
            normal=np.zeros((size, size)),
            factor=np.zeros((size, size)),
            residual=np.zeros(misses),
            missed=np.zeros(shape.span * shape.ny),
            step=np.zeros(size),
        )


def _basis(shape: Shape) -> Array:
    """Return a constant, and then splines that are orthogonal to it: a row for each row of the table."""
    time, degree = np.arange(-shape.past, shape.steps + 1.0), min(_DEGREE, shape.steps - 1)
    inner = [knot for knot in _FIRST_KNOT * 2 ** np.arange(6) if 1.3 * knot < shape.steps]
    knots = np.r_[[time[0]] * (degree + 1), inner, [time[-1]] * (degree + 1)]
    splines = BSpline(knots, np.eye(len(knots) - degree - 1), degree)(time)
    orthogonal = np.linalg.qr(np.column_stack([np.ones(len(time)), splines[:, 1:]]))[0]
    return np.ascontiguousarray(np.column_stack([np.ones(len(time)), orthogonal[:, 1:] * np.sqrt(len(time) / 3)]))


@kernel
def aim(task: Task, target: Target, reference: Array, rows: int, afresh: bool, disturbed: bool) -> bool:
    """Set the task's target for the first `rows` of `reference`, whose last row holds. Returns whether it has jumped.

    `afresh` forgets earlier aims. `disturbed` says that the model has changed since the last.
    """
    state, model = target.state[0], task.model
    changed, moving = afresh or rows != state.rows, False
    for k in range(rows):
        for j in range(model.shape.nx):
            changed = changed or reference[k, j] != target.reference[k, j]
            moving = moving or reference[k, j] != reference[0, j]
    if not changed and not disturbed and state.settled:
        return False
    jumped = afresh
    if changed:
        jumped = _lay_reference(task, target, reference, rows, moving, afresh)
    degrees = target.basis.shape[1] if moving else 1
    refit = jumped or degrees != state.degrees
    fill(target.coefficients[0 if jumped else degrees * len(target.columns) :], 0.0)
    state.rows, state.degrees = rows, degrees
    if refit:
        _refit(task, target)
    else:
        _follow(task, target)
    _lay_target(task, target, len(target.basis))
    if not moving and not disturbed and len(model.gains):
        _follow_drift(task, target)
    return jumped


@kernel
def _lay_reference(task: Task, target: Target, reference: Array, rows: int, moving: bool, afresh: bool) -> bool:
    """Write `wanted`, with no jumps of turn or sign. Returns whether its first step lies far from the last one's."""
    model, shape, wanted, row = task.model, task.model.shape, target.wanted, task.trial
    width, first = shape.width, (shape.past + 1) * shape.width
    present = task.history[first - width :]
    continued, slides = moving and not afresh and target.state[0].rows > 1, False
    for j in range(shape.nx):
        continued = continued and abs(reference[0, j] - target.reference[1, j]) < 1e-9 * model.spread[j]
        slides = slides or reference[rows - 1, j] != target.reference[rows - 1, j]
    goes_on = slides and moving and not afresh and rows == target.state[0].rows == target.horizon
    for k in range(rows):
        copy(target.reference[k], reference[k])
    before = present if afresh else wanted[first:]
    _enter_row(task, reference[0], before, row)
    jumped = afresh
    for j in range(shape.ny):
        jumped = jumped or (target.given[j] and not continued and not abs(row[j] - before[j]) < _FAR * model.spread[j])
    if jumped and not len(model.gains):  # of several poses that would do, a chain then finds the nearest
        copy(target.origin, present[: shape.ny])
    copy(wanted, wanted[width : first + width])
    for k in range(shape.steps):
        here = wanted[first + k * width :]
        if 0 < k < rows:
            _enter_row(task, reference[k], wanted[first + (k - 1) * width :], row)
        elif k > 0 and goes_on:
            _extrapolate(model, wanted[first + (k - 2) * width :], row)
        for j in range(width):
            here[j] = row[j] if j < shape.ny and target.given[j] else target.origin[j]
    for k in range(0 if continued else shape.past + 1):
        for j in range(width):
            pace = wanted[first + width + j] - wanted[first + j] if moving else 0.0
            wanted[k * width + j] = wanted[first + j] - pace * (shape.past + 1 - k)
    return jumped


@inlined
def _extrapolate(model: Model, last_two: Array, row: Array) -> None:
    """Write the row that follows two others at the same pace. A pose goes on along its arc."""
    width = model.shape.width
    for j in range(model.shape.ny):
        row[j] = last_two[width + j] - last_two[j]
    if model.planar:
        cos, sin = np.cos(row[2]), np.sin(row[2])
        row[0], row[1] = cos * row[0] - sin * row[1], sin * row[0] + cos * row[1]
    add_scaled(row[: model.shape.ny], 1.0, last_two[width:])


@kernel
def _enter_row(task: Task, states: Array, before: Array, row: Array) -> None:
    model = task.model
    copy(row, states)
    measure(model, task.scratch, row)
    for j in model.angles:
        row[j] = before[j] + wrapped(row[j] - before[j])
    face(model.quaternions, row, before)


@kernel
def face(quaternions: Array, row: Array, other: Array) -> None:
    """Give each quaternion in `row` the sign that is nearer to that in `other`."""
    for i in range(len(quaternions)):
        likeness = 0.0
        for j in quaternions[i]:
            likeness += row[j] * other[j]
        for j in quaternions[i]:
            row[j] = -row[j] if likeness < 0 else row[j]


@kernel
def _refit(task: Task, target: Target) -> None:
    """Gauss-Newton on the coefficients. A moving reference, whose derivatives are dear, takes them once."""
    state, misfit = target.state[0], _misfit(task, target, target.residual)
    size = state.degrees * len(target.columns)
    coefficients, step = target.coefficients[:size], target.step[:size]
    for iteration in range(_MOST_ITERATIONS if state.degrees == 1 else _MOST_CHORDS):
        if iteration == 0 or state.degrees == 1:
            state.refreshed = 0
            _refresh(task, target, size)
        longest = _solve_step(task, target)
        length = min(1.0, _LONGEST_STEP / longest)
        add_scaled(coefficients, -length, step)
        if longest < _FITTED:
            break
        found = _misfit(task, target, target.residual)
        while not found < misfit and length * longest > _FITTED:
            length /= 2
            add_scaled(coefficients, length, step)
            found = _misfit(task, target, target.residual)
        if not found < misfit:
            break
        misfit = found
    state.settled = 1


@kernel
def _follow(task: Task, target: Target) -> None:
    """Take one step with the derivatives of earlier ones. Once the target has moved, a few are renewed at a time."""
    state = target.state[0]
    size = state.degrees * len(target.columns)
    _misfit(task, target, target.residual)
    if state.refreshed == size and _has_moved(task, target):
        state.refreshed = 0
    if state.refreshed < size:
        _refresh(task, target, min(state.refreshed + _RENEWED, size))
    longest = _solve_step(task, target)
    add_scaled(target.coefficients[:size], -min(1.0, _LONGEST_STEP / longest), target.step)
    state.settled = longest < _FITTED**2


@kernel
def _solve_step(task: Task, target: Target) -> float:
    """Write what to take off the coefficients, and return its largest entry. It is nothing if it is not finite."""
    size = target.state[0].degrees * len(target.columns)
    step, misses, longest = target.step[:size], target.residual[: _miss_count(task, target)], 1e-300
    for i in range(size):
        step[i] = dot(misses, target.slope[i]) + _PRIOR**2 * target.coefficients[i]
    solve_transposed(target.factor, step, size, size)
    solve(target.factor, step, size, size)
    if not np.isfinite(dot(step, step)):
        fill(step, 0.0)
    for i in range(size):
        longest = max(longest, abs(step[i]))
    return longest


@kernel
def _miss_count(task: Task, target: Target) -> int:
    """At a setpoint, all segments are alike."""
    return len(target.residual) if target.state[0].degrees > 1 else len(target.missed)


@kernel
def _lay_target(task: Task, target: Target, rows: int) -> None:
    width, count = task.model.shape.width, len(target.columns)
    copy(task.target, target.wanted[: rows * width])
    for degree in range(target.state[0].degrees):
        for i, column in enumerate(target.columns):
            size = target.coefficients[degree * count + i] * task.model.spread[column]
            for k in range(rows):
                task.target[k * width + column] += size * target.basis[k, degree]


@kernel
def _misfit(task: Task, target: Target, residual: Array) -> float:
    """Write the weighted misses of the target for the present coefficients. Returns what the fit minimises."""
    shape, count = task.model.shape, _miss_count(task, target)
    _lay_target(task, target, shape.past + 1 + count // shape.ny)
    for segment in range(count // len(target.missed)):
        miss(task.model, task.scratch, task.target[segment * shape.span * shape.width :], target.missed)
        for k in range(shape.span):
            for j in range(shape.ny):
                total = 0.0
                for i in range(k + 1 if target.scale[j] else 0):
                    total += target.whiten[k, i] * target.missed[i * shape.ny + j]
                residual[(segment * shape.span + k) * shape.ny + j] = total * target.scale[j]
    return dot(residual[:count], residual) + _PRIOR**2 * dot(target.coefficients, target.coefficients)


@kernel
def _refresh(task: Task, target: Target, last: int) -> None:
    """Renew the derivatives in the coefficients from `refreshed` to `last`, by differences, and factor them all."""
    state, count = target.state[0], _miss_count(task, target)
    size = state.degrees * len(target.columns)
    if state.refreshed == 0:
        copy(target.fitted, task.target[(task.model.shape.past + 1) * len(target.fitted) :][: len(target.fitted)])
    for i in range(state.refreshed, last):
        slope = target.slope[i, :count]
        target.coefficients[i] += _NUDGE
        _misfit(task, target, slope)
        target.coefficients[i] -= _NUDGE
        for j in range(count):
            slope[j] = (slope[j] - target.residual[j]) / _NUDGE
    for i in range(size):
        for j in range(i, size):
            target.normal[i, j] = dot(target.slope[i, :count], target.slope[j]) + (_PRIOR**2 if i == j else 0.0)
    eliminate(target.normal, target.factor, size, size)
    state.refreshed = last


@kernel
def _has_moved(task: Task, target: Target) -> bool:
    model, shape = task.model, task.model.shape
    for j in range(3 * model.planar, 0 if is_uniform(model) else shape.width):
        place = (shape.past + 1) * shape.width + j
        if not model.free[j] and not abs(task.target[place] - target.fitted[j]) < _FAR * model.spread[j]:
            return True
    return False


@kernel
def _follow_drift(task: Task, target: Target) -> None:
    """What the predictor still drifts by is its own error, so aim where it says that holding still leads."""
    shape = task.model.shape
    miss(task.model, task.scratch, task.target, target.missed)
    for k in range(shape.span):
        for j in range(shape.nx):
            place = (shape.past + 1 + k) * shape.width + j
            drift = task.scratch.segment[place] - task.target[place]
            task.target[place] += (
                min(max(drift, -target.leeway[k, j]), target.leeway[k, j]) if np.isfinite(drift) else 0.0
            )
