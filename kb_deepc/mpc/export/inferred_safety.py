"""Infers what the guards must know from the recording and the signals' names, for an export with no node parameters."""

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.declaration import numbers
from kb_deepc.errors import SettingError, brief, suggest
from kb_deepc.importers.quantities import Quantity, named_in
from kb_deepc.mpc.data_summary import DataSummary
from kb_deepc.mpc.envelope import find_envelope
from kb_deepc.mpc.export.blueprint import Blueprint, PlantSafety
from kb_deepc.mpc.safety import Servos, default_tolerance, safe_input

COMMAND_KINDS = ("auto", "position", "other")


def infer_safety(blueprint: Blueprint, given_safe: object, command_kind: str) -> PlantSafety:
    """The last two arguments are as for `Controller.to_c`. Raises SettingError."""
    problem, _, settings, origin, _ = blueprint
    if command_kind not in COMMAND_KINDS:
        raise SettingError(f"command_kind cannot be {brief(command_kind)}. {suggest(str(command_kind), COMMAND_KINDS)}")
    recording, planar = origin.recording, settings.frame == "planar"
    low, high = recording.state_range
    is_rate = np.array([named_in(name) is Quantity.RATE for name in recording.state_names])
    is_position, is_transient = _state_kinds(blueprint)
    is_position &= ~is_rate & (np.arange(len(low)) >= 3 * planar)
    is_transient[[j for states in blueprint.relations().values() for j in states]] = False  # they cannot all be 0
    is_rate |= is_transient
    servos = _find_servos(recording, is_position, command_kind)
    is_rate[servos.states] = False
    return PlantSafety(
        servos=servos,
        safe=safe_input(_read_safe(given_safe), problem.u_min, problem.u_max, servos.inputs),
        resting=np.where(is_rate & (low <= 0) & (high >= 0), 0.0, np.nan),
        tolerance=np.where(problem.weighted_states, default_tolerance(recording, servos, planar), np.inf),
        rates=np.flatnonzero(is_rate).tolist(),
    )


def _state_kinds(blueprint: Blueprint) -> tuple[Array, Array]:
    """Mark the states at any level of which the plant can rest, and those that follow from its motion, as a tilt does.

    A state on which the dynamics do not depend, such as the position of a fingertip, may be neither.
    """
    problem, identified, settings, origin, _ = blueprint
    functions = [expression for _, expression in problem.outputs.functions]
    model = identified.predictor.model(settings.steps, functions, identified.evaluated, identified.scaling)
    steady = find_envelope(problem, model, identified, origin).steady
    return steady.copy(), ~steady & np.isin(np.arange(len(steady)), model.indices % model.shape.width)


def _find_servos(recording: DataSummary, is_position: Array, command_kind: str) -> Servos:
    """Pair inputs with the positions that follow them in the recording.

    Under feedback a state may follow a torque by chance. So where neither is named as a position, a pair counts only if
    every input of no known quantity has a position of its own.
    """
    states, inputs = [named_in(name) for name in recording.state_names], [named_in(n) for n in recording.input_names]
    is_told = command_kind == "position"
    candidates = [j for j, named in enumerate(states) if is_told or (is_position[j] and named is not Quantity.EFFORT)]
    commands = [a for a, named in enumerate(inputs) if is_told or named in (None, Quantity.POSITION)]
    pairs: dict[int, int] = {}
    for command in commands if command_kind != "other" else []:
        state = recording.follower(command, [j for j in candidates if j not in pairs.values()])
        if state is not None:
            pairs[command] = state
        elif is_told:
            raise SettingError(
                f"command_kind is position, but no state follows {brief(recording.input_names[command])} in the "
                "recording. Leave command_kind out, or name the joints in a parameter file for kb-deepc export."
            )
    if len(pairs) < len(commands):
        pairs = {a: j for a, j in pairs.items() if Quantity.POSITION in (inputs[a], states[j])}
    return Servos(list(pairs), list(pairs.values()), np.array([recording.sag[pair] for pair in pairs.items()]), [])


def _read_safe(given: object) -> Array | None:
    kind = numbers()
    try:
        return None if given is None else kind.read(given)
    except (ValueError, TypeError, OverflowError):
        raise SettingError(f"safe_input must be {kind.accepts}, not {brief(given)}. Or leave it out.") from None
