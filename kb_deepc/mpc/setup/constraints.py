"""Builds the inequality constraints of every step in the plan, as the sparse rows of runtime/core/constraints.h.

Input bounds and rate limits come first, and are hard. A servo's largest following error and the user's state
constraints follow, and are soft. Each row is scaled to unit norm in standardised variables.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.errors import SettingError
from kb_deepc.mpc.constraint_tightening import Margins
from kb_deepc.mpc.nonlinear_outputs import AffineForm
from kb_deepc.mpc.problem import Problem
from kb_deepc.runtime.binding import INDEX
from kb_deepc.runtime.model import Model
from kb_deepc.runtime.ocp import Constraints

MAX_CONSTRAINTS = 4000
# The squared distance to a far obstacle varies much more in the data than at the obstacle, where a violation would then
# look like rounding. So a row's norm is at most so many times its variation at the boundary.
_FAR = 10.0
_BACK_OFF = 3e-7  # standard deviations by which soft rows are tightened, so that their slack violates no limit


class _Inequality(NamedTuple):
    """One row, before scaling."""

    kind: object  # the same for the rows that repeat one constraint along the horizon
    step: int
    indices: Array
    weights: Array
    limit: float
    margin: float = 0.0  # the constraint tightening
    early: bool = False  # whether the row comes too soon for the inputs to restore its margin
    largest_norm: float = np.inf


def build_constraints(problem: Problem, model: Model, margins: Margins) -> Constraints:
    """Return the constraints of `problem` and of the actuators. Raises SettingError if there are too many."""
    shape, limits = model.shape, model.limits
    lower, upper = (np.clip(bound, problem.u_min, problem.u_max) for bound in (limits.lower, limits.upper))
    rate = np.minimum(problem.du_max, limits.rate)
    hard, servos = list(_input_rows(model, lower, upper, rate)), list(_servo_rows(model))
    user = list(_user_rows(problem, model, margins))
    if len(user) > MAX_CONSTRAINTS:
        raise SettingError(f"There are {len(user)} constraints over the lookahead; the limit is {MAX_CONSTRAINTS}.")
    rows = hard + servos + user
    norms = np.array([np.linalg.norm(row.weights * model.std[row.indices % shape.width]) or 1.0 for row in rows])
    norms = np.minimum(norms, [row.largest_norm for row in rows])
    index = {(row.kind, row.step): i for i, row in enumerate(rows)}
    index |= {(("rate", a, sign), 0): index[("bound", a, sign), 0] for a in range(shape.nu) for sign in (-1.0, 1.0)}
    last_rows = np.array([row.indices.max(initial=0) // shape.width for row in rows])
    original = np.array([row.limit for row in rows]) / norms - _BACK_OFF * (np.arange(len(rows)) >= len(hard))
    tightening = np.array([row.margin for row in rows]) / norms
    return Constraints(
        starts=np.cumsum([0, *(len(row.indices) for row in rows)]).astype(INDEX),
        indices=np.concatenate([row.indices for row in rows]).astype(INDEX),
        weights=np.concatenate([row.weights / norm for row, norm in zip(rows, norms, strict=True)]),
        limits=original - tightening,
        original=original,
        margins=tightening,
        early=np.flatnonzero([row.early for row in rows]),
        relaxed=np.zeros(len(user)),
        segments=np.maximum(last_rows - shape.past - 1, 0) // shape.span,
        earlier=np.array([index.get((row.kind, row.step - 1), -1) for row in rows]),
        first_soft=len(hard),
        first_user=len(hard) + len(servos),
        lower=lower,
        upper=upper,
        rate=rate,
        first_bounds=np.array([lower, upper]),
        user_bounds=np.array([problem.u_min, problem.u_max, problem.du_max]),
    )


def _input_rows(model: Model, lower: Array, upper: Array, rate: Array) -> Iterator[_Inequality]:
    for k in range(model.shape.steps):
        for a, (before, index) in enumerate(zip(model.shape.inputs(k - 1), model.shape.inputs(k), strict=True)):
            for sign, bound in ((-1.0, lower[a]), (1.0, upper[a])):
                if k == 0 or np.isfinite(bound):
                    yield _Inequality(("bound", a, sign), k, np.array([index]), np.array([sign]), sign * bound)
                if k > 0 and np.isfinite(rate[a]):
                    yield _Inequality(("rate", a, sign), k, np.array([index, before]), np.array([sign, -sign]), rate[a])


def _servo_rows(model: Model) -> Iterator[_Inequality]:
    shape, limits = model.shape, model.limits
    for a in np.flatnonzero(np.isfinite(limits.reach)).tolist():
        for k in range(shape.steps - limits.delay):
            for sign in (-1.0, 1.0):
                form = AffineForm(outputs={limits.anchor[a]: -sign}, inputs={a: sign})
                yield _Inequality(("reach", a, sign), k, *form.entries(shape, k + limits.delay, k), limits.reach[a])


def _user_rows(problem: Problem, model: Model, margins: Margins) -> Iterator[_Inequality]:
    shape = model.shape
    for kind, (form, limits) in enumerate(problem.inequalities):
        tightening, reached = margins.of(form, limits.min())
        largest = _FAR * margins.std_at_boundary(form, limits.min())
        for k in range(shape.steps):
            if np.isfinite(limit := limits[min(k, len(limits) - 1)]):
                # A row with an input pairs it with the state that it acts on. Others constrain the next state.
                step = k if form.inputs else k + 1
                indices, weights = form.entries(shape, step, k)
                yield _Inequality(
                    kind, k, indices, weights, limit - form.constant, tightening[step], 0 < step < reached, largest
                )
    for form in problem.outputs.terminal_constraints:
        margin, largest = margins.of(form, 0.0)[0][-1], _FAR * margins.std_at_boundary(form, 0.0)
        yield _Inequality("last", 0, *form.entries(shape, shape.steps, 0), -form.constant, margin, False, largest)
