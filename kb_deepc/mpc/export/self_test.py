"""Records the steps that an export's self-test replays: a short closed loop on the model, with a move of the reference.

Another compiler or libm rounds differently. So the steps are replayed here on slightly changed states, and the
recording ends before any step at which that changes the input by much, as when two plans cost nearly the same.
"""

import copy
from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.mpc.export.blueprint import Blueprint, PlantSafety
from kb_deepc.runtime.binding import Bound
from kb_deepc.runtime.guards import GuardedController
from kb_deepc.runtime.library import call

_STEPS, _MIN_STEPS = 20, 3  # more steps test more, and take more flash
_MOVE = 0.1  # of a signal's recorded range. A larger move reaches more constraints, and is more sensitive to rounding
_TOLERANCE = {False: 1e-4, True: 2e-2}  # of each input's recorded range, in double and in single precision
_ROUNDING = {False: 1e-12, True: 1e-6}  # of each state's recorded range: the changes in the replays
_REPLAYS, _SAFETY_FACTOR = 3, 10  # each replay must stay this many times within the tolerance


class RecordedSteps(NamedTuple):
    """Step k is given `preview` rows of the `reference`, from its row k on. The last row holds."""

    states: Array  # (steps, nx)
    inputs: Array  # (steps, nu)
    reference: Array  # (rows, nx)
    preview: int
    tolerance: Array  # (nu,)


def record_steps(fresh: GuardedController, blueprint: Blueprint, safety: PlantSafety, single: bool) -> RecordedSteps:
    """Step copies of the `fresh` controller, which stays as it is."""
    recording, model = blueprint.origin.recording, fresh.work.ocp.model
    span, start = np.ptp(recording.state_range, axis=0), _start(blueprint, safety, model.center)
    reference = _drive(blueprint, start) if model.planar else _step_change(blueprint, safety, start)
    preview = model.shape.steps if model.planar else 1  # a previewed jump has ill-conditioned feedforward
    given = [reference[min(k, len(reference) - preview) :][:preview] for k in range(_STEPS)]
    bound, states, inputs = Bound(copy.deepcopy(fresh)), [start], []
    for k in range(_STEPS):
        inputs.append(_step(bound, states[k], given[k]))
        predicted = bound.content.work.result[0, : len(start)]
        states.append(predicted.copy() if np.isfinite(predicted).all() else states[k])

    tolerance = _TOLERANCE[single] * np.maximum(np.ptp(recording.input_range, axis=0), np.ptp(inputs, axis=0))
    rng, steps = np.random.default_rng(0), _STEPS
    for _ in range(_REPLAYS):
        bound = Bound(copy.deepcopy(fresh))
        for k in range(steps):
            state = states[k] + _ROUNDING[single] * span * rng.uniform(-1, 1, len(span))
            error = np.abs(_step(bound, state, given[k]) - inputs[k])
            if k >= _MIN_STEPS and (_SAFETY_FACTOR * error > tolerance).any():
                steps = k
                break
    return RecordedSteps(np.array(states[:steps]), np.array(inputs[:steps]), reference, preview, tolerance)


def _start(blueprint: Blueprint, safety: PlantSafety, center: Array) -> Array:
    """Return a state of rest in the middle of the recording, with each servo within its command's bounds."""
    problem, servos = blueprint.problem, safety.servos
    start = np.where(np.isnan(safety.resting), blueprint.origin.recording.state_range.mean(axis=0), safety.resting)
    start[servos.states] = np.clip(start[servos.states], problem.u_min[servos.inputs], problem.u_max[servos.inputs])
    for relation, states in blueprint.relations().items():
        if relation.replace(" ", "").endswith("=1"):  # a point on a circle, or a quaternion
            mean = center[states] if center[states].any() else np.ones(len(states))
            start[states] = mean / np.linalg.norm(mean)
    return start


def _step_change(blueprint: Blueprint, safety: PlantSafety, start: Array) -> Array:
    """Return a reference that stays at `start` for two steps, then moves the weighted states but no velocity."""
    weighted, span = blueprint.problem.weighted_states, np.ptp(blueprint.origin.recording.state_range, axis=0)
    moved = weighted & np.isnan(safety.resting)
    return np.array([start, start, start + _MOVE * span * (moved if moved.any() else weighted)])


def _drive(blueprint: Blueprint, start: Array) -> Array:
    """Return the model's motion under a constant input. A car can follow that, and cannot step sideways."""
    problem, recorded, horizon = blueprint.problem, blueprint.origin.recording.input_range, blueprint.settings.horizon
    u = np.clip(recorded.mean(axis=0) + _MOVE * np.ptp(recorded, axis=0), problem.u_min, problem.u_max)
    states = [start]
    for k in range(_STEPS + blueprint.settings.steps):
        states.append(blueprint.metric.predict(np.array(states), np.tile(u, (k + horizon, 1)))[0])
    return np.array(states[1:])


def _step(bound: Bound[GuardedController], state: Array, preview: Array) -> Array:
    work = bound.content.work
    work.measured[:], work.reference[: len(preview)] = state, preview
    call("guarded_step", bound, len(preview), False)
    return bound.content.command.copy()
