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

STEPS, MOVE_STEP = 20, 2  # more steps test more, and take more flash
_MOVE = 0.1  # of each state's recorded range. A larger move reaches more constraints, and is more sensitive to rounding
_TOLERANCE = {False: 1e-4, True: 2e-2}  # of each input's recorded range, in double and in single precision
_ROUNDING = {False: 1e-12, True: 1e-6}  # of each state's recorded range: the changes in the replays
_REPLAYS, _SAFETY_FACTOR = 3, 10  # each replay must stay this many times within the tolerance


class RecordedSteps(NamedTuple):
    """The reference is the first of the `states` until MOVE_STEP, and then the `goal`."""

    states: Array  # (steps, nx)
    inputs: Array  # (steps, nu)
    goal: Array
    tolerance: Array  # (nu,)


def record_steps(fresh: GuardedController, blueprint: Blueprint, safety: PlantSafety, single: bool) -> RecordedSteps:
    """Step copies of the `fresh` controller, which stays as it is."""
    recording, weighted = blueprint.origin.recording, blueprint.problem.weighted_states
    span, start = np.ptp(recording.state_range, axis=0), _start(blueprint, safety, fresh.work.ocp.model.center)
    moved = weighted & np.isnan(safety.resting)
    goal = start + _MOVE * span * (moved if moved.any() else weighted)
    bound, states, inputs = Bound(copy.deepcopy(fresh)), [start], []
    for k in range(STEPS):
        inputs.append(_step(bound, states[k], start if k < MOVE_STEP else goal))
        predicted = bound.content.work.result[0, : len(start)]
        states.append(predicted.copy() if np.isfinite(predicted).all() else states[k])

    tolerance = _TOLERANCE[single] * np.maximum(np.ptp(recording.input_range, axis=0), np.ptp(inputs, axis=0))
    rng, steps = np.random.default_rng(0), STEPS
    for _ in range(_REPLAYS):
        bound = Bound(copy.deepcopy(fresh))
        for k in range(steps):
            state = states[k] + _ROUNDING[single] * span * rng.uniform(-1, 1, len(span))
            error = np.abs(_step(bound, state, start if k < MOVE_STEP else goal) - inputs[k])
            if k > MOVE_STEP and (_SAFETY_FACTOR * error > tolerance).any():
                steps = k
                break
    return RecordedSteps(np.array(states[:steps]), np.array(inputs[:steps]), goal, tolerance)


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


def _step(bound: Bound[GuardedController], state: Array, reference: Array) -> Array:
    bound.content.work.measured[:], bound.content.work.reference[0] = state, reference
    call("guarded_step", bound, 1, False)
    return bound.content.command.copy()
