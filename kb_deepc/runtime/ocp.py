"""The optimal control problem of one step, and the solver's iterates (core/ocp.h)."""

from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.runtime.binding import INDEX, new_state
from kb_deepc.runtime.declarations import constant
from kb_deepc.runtime.envelope_limits import EnvelopeLimits
from kb_deepc.runtime.model import Model, Scratch
from kb_deepc.runtime.riccati import WIDEST_SIMD, Objective, Riccati

VIOLATION = constant("VIOLATION")
MAX_ACTIVE = 600  # rows. The memory grows with its square, and a QP that needs more ends as `iteration_limit`
_DEPENDENT_ROWS = 4  # hard ones that may be active beyond the number of variables, as while one replaces another


class Constraints(NamedTuple):
    """The inequality constraints of core/constraints.h. mpc/setup/ builds them."""

    starts: Array
    indices: Array
    weights: Array
    limits: Array
    original: Array
    margins: Array
    early: Array
    relaxed: Array
    segments: Array
    earlier: Array
    first_soft: int
    first_user: int
    lower: Array
    upper: Array
    rate: Array
    first_bounds: Array
    user_bounds: Array


class ActiveSet(NamedTuple):
    """The working set of a QP (core/active_set.h)."""

    count: Array  # type: ignore[assignment]  # hides the method of tuples
    variables: int
    rows: Array
    normals: Array
    factor: Array
    excess: Array
    multipliers: Array
    reduced: Array
    optimal: Array
    member: Array
    entering: Array
    products: Array

    @classmethod
    def empty(cls, constraints: int, variables: int, room: int) -> "ActiveSet":
        """Return a set with `room` for so many of the `constraints` at once."""
        return cls(
            count=np.zeros(1, INDEX),
            variables=variables,
            rows=np.zeros(room, INDEX),
            normals=np.zeros((room, variables)),
            factor=np.zeros(room * (room + 1) // 2 + WIDEST_SIMD),
            excess=np.zeros(room),
            multipliers=np.zeros(room),
            reduced=np.zeros(room),
            optimal=np.zeros(room),
            member=np.zeros(constraints, dtype=bool),
            entering=np.zeros((variables, WIDEST_SIMD)),
            products=np.zeros((room, WIDEST_SIMD)),
        )


class Ocp(NamedTuple):
    """Minimise `objective` about `target`, for `model` started from `history`, subject to the constraint `rows`."""

    model: Model
    objective: Objective
    rows: Constraints
    envelope: EnvelopeLimits
    scratch: Scratch
    riccati: Riccati
    history: Array
    target: Array
    trial: Array
    change: Array
    error: Array
    gradient: Array
    spare: Array
    unconstrained: Array
    step: Array

    @classmethod
    def of(cls, model: Model, objective: Objective, rows: Constraints, envelope: EnvelopeLimits) -> "Ocp":
        shape = model.shape
        sizes = (shape.past + 1) * shape.width, *[shape.size] * 6, *[shape.steps * shape.nu] * 2
        scratch, riccati = Scratch.empty(model), Riccati.empty(model, objective)
        return cls(model, objective, rows, envelope, scratch, riccati, *map(np.zeros, sizes))


class Iterate(NamedTuple):
    """A plan, and the solver's warm start for it."""

    state: Array
    trajectory: Array
    jacobians: Array
    factors: Array
    factored: Array
    active: ActiveSet

    @classmethod
    def empty(cls, ocp: Ocp) -> "Iterate":
        shape, rows = ocp.model.shape, len(ocp.rows.limits)
        room = min(rows, len(ocp.step) + _DEPENDENT_ROWS + rows - ocp.rows.first_soft, MAX_ACTIVE)
        iterate = cls(
            state=new_state("IterateState"),
            trajectory=np.zeros(shape.size),
            jacobians=np.zeros((shape.segments, ocp.riccati.pattern.stored)),
            factors=np.zeros((shape.segments, ocp.riccati.inputs, ocp.riccati.columns)),
            factored=np.zeros(shape.size),
            active=ActiveSet.empty(rows, len(ocp.step), room),
        )
        iterate.state["staleness"] = np.inf
        return iterate
