"""Makes an exported controller's memory small: work arrays share it, and the active set may get less room.

An array that carries nothing from one phase of a step to a later one needs memory only in the phases that use it. So
the Riccati recursion's matrices lie where the QP's active set will, much as a compiler reuses registers.
"""

from bisect import bisect_right
from enum import Flag, auto
from typing import NamedTuple

from kb_deepc.arrays import Array
from kb_deepc.runtime.binding import changing_arrays
from kb_deepc.runtime.guards import GuardedController
from kb_deepc.runtime.ocp import ActiveSet, Iterate

SMALL_RAM = 192 * 1024  # bytes, of an STM32F405, as on a Crazyflie
_STACK, _APPLICATION = 5 * 1024, 15 * 1024  # bytes of that to leave free: for the step's stack, and if possible more
_LEAST_ROOM = 0.25  # of the plan's inputs: so many can always be at their bounds at once
_FLOAT = 4  # bytes


class _Phase(Flag):
    VALIDATION = auto()
    OBSERVATION = auto()
    ADMISSIBLE_TARGET = auto()
    GOVERNOR_FACTORS = auto()  # the Riccati recursion for the governor
    GOVERNOR = auto()  # and the rest of it
    FEEDFORWARD = auto()
    TERMINAL_COST = auto()
    QP_FACTORS = auto()  # the Riccati recursion within SQP
    PLAN = auto()  # the rest of SQP on the plan
    CANDIDATE = auto()  # and on multistart's candidate


class SharedMemory(NamedTuple):
    """The work arrays, as parts of one array of `size` reals. `starts` has the start of each, by its `id`."""

    starts: dict[int, int]
    size: int

    @classmethod
    def of(cls, controller: GuardedController) -> "SharedMemory":
        """Put each array, the largest first, at the first place that is free in all its phases."""
        placed: list[tuple[int, int, _Phase]] = []
        starts = {}
        for array, phases in sorted(_work_arrays(controller), key=lambda one: -one[0].size):
            start = 0
            for begin, end in sorted((begin, end) for begin, end, used in placed if used & phases):
                if begin < start + array.size:
                    start = max(start, end)
            placed.append((start, start + array.size, phases))
            starts[id(array)] = start
        return cls(starts, max(end for _, end, _ in placed))


def _work_arrays(controller: GuardedController) -> list[tuple[Array, _Phase]]:
    """Return each array whose values never outlast a step, with the phases in which it is written, read or kept."""
    work, validator = controller.work, controller.validator
    ocp, governor, problem, candidate = work.ocp, work.governor, work.admissible, work.multistart.candidate
    factoring = _Phase.GOVERNOR_FACTORS | _Phase.QP_FACTORS
    simulating = ~factoring if ocp.model.is_multistep else ~(factoring | _Phase.TERMINAL_COST)
    groups = [
        (_Phase.VALIDATION, [validator.scratch.window, validator.scratch.segment, validator.detector.simulated]),
        (_Phase.OBSERVATION, [work.estimator.fit.factor, work.estimator.fit.vector, work.steady_input.drifts]),
        (_Phase.ADMISSIBLE_TARGET, [problem.values, problem.jacobian, problem.factor, *_solution(problem.active)]),
        (_Phase.GOVERNOR, [governor.move, governor.unconstrained]),
        (_Phase.GOVERNOR | _Phase.GOVERNOR_FACTORS, [governor.v]),
        (_Phase.FEEDFORWARD, [work.target.weighted, work.target.residual]),
        (_Phase.TERMINAL_COST, [work.terminal.diagonal]),
        (factoring | _Phase.TERMINAL_COST, [ocp.riccati.half, ocp.riccati.weighted]),
        (_Phase.PLAN | _Phase.CANDIDATE, [ocp.riccati.lanes]),
        (simulating, [ocp.trial, ocp.change, ocp.error, ocp.spare, ocp.unconstrained, ocp.step]),
        (simulating, [ocp.objective.window, ocp.objective.on_window]),
        (simulating | _Phase.QP_FACTORS, [ocp.gradient]),
    ]
    if not len(work.multistart.lengths):  # there is no multistart to keep these for
        groups += [(_Phase.GOVERNOR | _Phase.GOVERNOR_FACTORS, [candidate.trajectory])]
        groups += [(_Phase.TERMINAL_COST, [work.terminal.factor])]
    if not ocp.model.linear and not ocp.model.plain:  # each QP then has new Jacobians, and builds its active set again
        groups += [(_Phase.PLAN, _solution(work.iterate.active)), (_Phase.CANDIDATE, _solution(candidate.active))]
    return [(array, phases) for phases, arrays in groups for array in arrays]


def _solution(active: ActiveSet) -> list[Array]:
    """Return all of the set but which constraints are in it."""
    return [array for array in changing_arrays(active) if array.dtype == float]


def fit_to_small_ram(controller: GuardedController) -> GuardedController:
    """Return the controller for single precision, with less room in its active set if that makes it fit `SMALL_RAM`.

    It keeps the most room that leaves `_APPLICATION` free, or else that takes no memory of its own.
    """
    active = controller.work.iterate.active
    rooms = range(min(round(_LEAST_ROOM * active.variables), len(active.rows)), len(active.rows) + 1)
    least = _bytes(_with_room(controller, rooms[0]))
    if least > SMALL_RAM - _STACK:
        return controller
    allowed = max(least + _FLOAT * len(active.rows), SMALL_RAM - _STACK - _APPLICATION)  # `rows` is never shared
    fitting = bisect_right(rooms, allowed, key=lambda room: _bytes(_with_room(controller, room)))
    return _with_room(controller, rooms[fitting - 1])


def _with_room(controller: GuardedController, room: int) -> GuardedController:
    def resized(iterate: Iterate) -> Iterate:
        active = iterate.active
        smaller = ActiveSet.empty(len(active.member), active.variables, min(room, len(active.rows)))
        return iterate._replace(active=smaller)

    work, search = controller.work, controller.work.multistart
    search = search._replace(candidate=resized(search.candidate))
    return controller._replace(work=work._replace(iterate=resized(work.iterate), multistart=search))


def _bytes(controller: GuardedController) -> int:
    """Return the memory in single precision, but for a kilobyte or so of the equations' arguments."""
    shared = SharedMemory.of(controller)
    own = {id(array): array for array in changing_arrays(controller) if id(array) not in shared.starts}
    return _FLOAT * shared.size + sum(array.size * min(array.itemsize, _FLOAT) for array in own.values())
