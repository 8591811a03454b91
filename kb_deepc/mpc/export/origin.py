"""The local origin, from which code in single precision measures its signals.

A float has 7 digits, so it holds a UTM position to half a metre. The exported step therefore subtracts an origin in
double precision, and only then rounds. There are two kinds:

- A *fixed* origin at the data's mean, for a state or an input that varies little beside it, such as a pressure in Pa.
- An origin that *follows* the plant (core/origin.h), for a position on which the dynamics do not depend.

Whatever refers to absolute values, such as a bound or the centre of an obstacle, is rewritten by an *offset*:

    local value = absolute value - offset @ (1, the origins that follow)
"""

from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.runtime.guards import GuardedController
from kb_deepc.runtime.model import Model

_FAR_MEAN = 30  # standard deviations from zero, beyond which a signal gets a fixed origin. It would lose 5 of 24 bits
_INVARIANT = 1e-6  # the most that a state may change the prediction and count as having no effect, for equal spreads


class TapeOffsets(NamedTuple):
    """The offsets of a tape's first `variables`, and of its first `results`. The others have none."""

    variables: Array
    results: Array


class Origin:
    """The origin for a controller. In double precision it is zero, so that the code rounds as Python does.

    Attributes:
        fixed: The fixed origin of each column of a trajectory array, or 0. A float holds it exactly.
        following: The states whose origin follows the plant. It starts at 0.
        arrays, tapes: The offsets, by the names of the struct and of its field. Those of an array repeat along it.
    """

    def __init__(self, controller: GuardedController, single: bool) -> None:
        model = controller.work.ocp.model
        movable = np.full(model.shape.width, single)
        movable[np.r_[model.angles, model.quaternions.ravel(), model.shape.nx : model.shape.ny].astype(int)] = False
        commands, positions = _servos(controller)
        follows = movable & (model.free | _is_translation_invariant(model))
        follows[positions] = False
        is_far = movable & ~follows & (np.abs(model.center) > _FAR_MEAN * model.std)
        self.fixed = np.where(is_far, model.center, 0).astype(np.float32).astype(float)
        self.fixed[model.shape.ny + commands] = self.fixed[positions]  # the two are compared
        self.following = np.flatnonzero(follows)
        columns = np.column_stack([self.fixed, np.eye(len(follows))[:, follows]])
        local = columns.copy()  # in the planar frame, a position is relative to the present one already
        local[: 2 * model.planar] = 0
        self.arrays = _array_offsets(controller, columns, local)
        self.tapes = _tape_offsets(controller, columns, local)


def _is_translation_invariant(model: Model) -> Array:
    """Mark the states that the dynamics do not depend on. Unlike `free` ones, an obstacle may refer to them."""
    shape, columns = model.shape, model.indices % model.shape.width
    if model.is_multistep:
        return np.zeros(shape.width, dtype=bool)
    point = model.center[columns] + model.std[columns] * np.sin(np.arange(len(columns)))  # no special one
    moves = np.vstack([np.diag(model.std)[: shape.nx], np.zeros(shape.width)])
    rest = np.tile(np.r_[np.zeros(shape.ny), model.weights], (len(moves), 1))
    after = (model.outputs(np.hstack([point + moves[:, columns], rest])) - moves[:, : shape.ny])[:, : shape.nx]
    is_invariant = (np.abs(after[:-1] - after[-1]) <= _INVARIANT * model.std[: shape.nx]).all(axis=1)
    return np.r_[is_invariant, np.zeros(shape.width - shape.nx, dtype=bool)]


def _servos(controller: GuardedController) -> tuple[Array, Array]:
    """Return the inputs that are position commands, and the states that follow them."""
    limits, limiter = controller.work.ocp.model.limits, controller.limiter
    reaching = np.flatnonzero(np.isfinite(limits.reach))
    commands = np.r_[reaching, limiter.inputs, controller.servos.inputs]
    return commands.astype(int), np.r_[limits.anchor[reaching], limiter.states, controller.servos.states].astype(int)


def _array_offsets(controller: GuardedController, columns: Array, local: Array) -> dict[tuple[str, str], Array]:
    ocp = controller.work.ocp
    model, rows, shape = ocp.model, ocp.rows, ocp.model.shape
    states, inputs = columns[: shape.nx], columns[shape.ny :]
    fixed = columns * (np.arange(columns.shape[1]) == 0)  # for arrays that core/origin.h moves itself
    unless_free = np.where(model.free[:, None], fixed, columns)  # for those whose free columns are never read
    limits = np.zeros((len(rows.limits), columns.shape[1]))
    row_of_entry = np.repeat(np.arange(len(limits)), np.diff(rows.starts))
    np.add.at(limits, row_of_entry, rows.weights[:, None] * columns[rows.indices % shape.width])
    readout = np.zeros((*model.readout.shape, columns.shape[1]))
    readout[:, 0] = local[: len(readout)]
    is_boxed = np.isin(np.arange(shape.width), ocp.envelope.watched) & ~ocp.envelope.steady
    by_struct = {
        "Model": {"center": unless_free, "readout": readout},
        "RegressorLayout": {"input_center": inputs},
        "ActuatorLimits": {"lower": inputs, "upper": inputs},
        "Constraints": {
            "limits": limits,
            "original": limits,
            "lower": inputs,
            "upper": inputs,
            "first_bounds": inputs,
            "user_bounds": np.vstack([inputs, inputs, 0 * inputs]),
        },
        "EnvelopeLimits": {"limits": columns * is_boxed[:, None]},
        "Workspace": {"rest": inputs},
        "Multistart": {"levels": inputs},
        "TargetProblem": {"box": states, "inner": states, "limits": controller.work.admissible.forms @ columns},
        "Target": {"origin": fixed},
        "TerminalCost": {"point": fixed, "initial_point": unless_free},
        "SteadyInput": {"guess": inputs},
        "OutlierGate": {"middle": inputs},
        "CommandLimiter": dict.fromkeys(("lowest", "highest"), states[controller.limiter.states]),
        "GuardedController": {"safe": inputs, "command": inputs, "resting": states},
        "PositionServos": {"blank": states[controller.servos.states]},
    }
    return {(struct, field): offsets for struct, fields in by_struct.items() for field, offsets in fields.items()}


def _tape_offsets(controller: GuardedController, columns: Array, local: Array) -> dict[tuple[str, str], TapeOffsets]:
    model = controller.work.ocp.model
    shape, none = model.shape, columns[:0]
    outputs, raw = columns[: shape.ny], local[: shape.ny] if model.is_multistep else none
    return {
        ("Model", "outputs"): TapeOffsets(np.vstack([columns[model.indices % shape.width], raw]), outputs),
        ("Model", "to_local"): TapeOffsets(np.vstack([outputs, outputs]), local),
        ("Model", "measure"): TapeOffsets(outputs, outputs),
        ("Model", "velocity"): TapeOffsets(outputs, none),
        ("RegressorLayout", "tape"): TapeOffsets(local, none),
        ("Objective", "curvature"): TapeOffsets(outputs, none),
        ("Estimator", "tape"): TapeOffsets(np.tile(columns, (shape.past + 2, 1)), none),
    }
