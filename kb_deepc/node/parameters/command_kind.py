"""Resolves the parameter `command_kind`: which inputs are position commands, and which state follows each.

The signals' names decide where they can. Otherwise the recording does, by `following_errors`.
"""

import numpy as np

from kb_deepc.errors import SettingError
from kb_deepc.importers.quantities import Quantity, is_rate, joint_of, quantity
from kb_deepc.importers.signals import Signal
from kb_deepc.mpc.data_summary import DataSummary
from kb_deepc.mpc.safety import Servos
from kb_deepc.node.parameters.nodes import CollectorConfig, ControllerConfig

_Config = CollectorConfig | ControllerConfig
_Names = tuple[list[str], list[str]]  # of the states, and of the inputs


def resolve_command_kind(config: _Config, names: _Names, recording: DataSummary | None = None) -> Servos:
    """Pair each position command with its state. Raises SettingError where that is ambiguous."""
    matcher = _ServoMatcher(config, names, recording)
    pairs = {index: state for index in range(len(names[1])) if (state := matcher.follower(index)) is not None}
    if len(set(pairs.values())) < len(pairs):
        raise SettingError("Two position commands seem to move one state. List their joints in command_joints.")
    if pairs:
        listed = ", ".join(f"{matcher.inputs[index]} moves {names[0][state]}" for index, state in pairs.items())
        matcher.notes.insert(0, f"Position commands: {listed}.")
    errors = np.array([recording.sag[pair] if recording else 0.0 for pair in pairs.items()])
    return Servos(list(pairs), list(pairs.values()), errors, matcher.notes)


class _ServoMatcher:
    def __init__(self, config: _Config, names: _Names, recording: DataSummary | None) -> None:
        self._config, self._recording, self._safe = config, recording, config.safety.safe_input
        self._states, self.inputs = config.topics.state_signals(names[0]), config.topics.input_signals(names[1])
        self._kind, self._holds = config.safety.command_kind, isinstance(self._safe, str)  # safe_input: hold
        first = 3 if config.settings.frame == "planar" else 0
        self._candidates = [
            index
            for index, signal in enumerate(self._states)
            if index >= first and not is_rate(signal) and quantity(signal) is not Quantity.EFFORT
        ]
        self.notes: list[str] = []

    def follower(self, index: int) -> int | None:
        """Return the state that follows the input `index`, or None if that is no position command."""
        signal, named = self.inputs[index], quantity(self.inputs[index])
        seems_position = named is Quantity.POSITION or (self._holds and not named)
        if self._kind == "position" or (self._kind == "auto" and seems_position):
            return self._position_follower(index)
        if self._holds and named is not Quantity.RATE:
            raise SettingError(
                f"safe_input 'hold' needs commands of position or speed, and {signal} is not known to be one. "
                "Give numbers, or set command_kind to position."
            )
        if self._kind == "other" or named:
            return None
        if self._recording is None:
            self._refuse_if_ambiguous(signal)
            return None
        state = self._by_recording(index)
        if state is None or quantity(self._states[state]) is Quantity.POSITION:
            return state
        self.notes.append(f"{self._states[state]} follows {signal}. If it is a position, set command_kind to position.")
        return None

    def _position_follower(self, index: int) -> int | None:
        signal, joint = self.inputs[index], self._config.topics.joint_of(self.inputs[index])
        for candidate in self._candidates:
            if joint and joint_of(self._states[candidate]) == joint:
                return candidate
        state = self._by_recording(index) if self._recording else None if joint else self._by_order(index)
        if state is not None:
            return state
        if self._kind == "auto" and not self._holds and (self._safe is not None or not self._candidates):
            self.notes.append(f"{signal} may be a position, but no state follows it, so it cannot be held.")
            return None
        raise SettingError(
            f"{signal} is a position command, and it is not clear which state follows it. List the joint's position "
            "in states, in the command's units, and the array's joints in command_joints. Or set command_kind to other."
        )

    def _by_recording(self, index: int) -> int | None:
        assert self._recording
        return self._recording.follower(index, self._candidates)

    def _by_order(self, index: int) -> int | None:
        commands = [
            other
            for other, signal in enumerate(self.inputs)
            if self._kind == "position" or quantity(signal) in (Quantity.POSITION, None)
        ]
        return self._candidates[commands.index(index)] if len(commands) == len(self._candidates) else None

    def _refuse_if_ambiguous(self, signal: Signal) -> None:
        """Without data, an unnamed command to a joint could be any quantity, and a wrong guess would jerk the joint."""
        config = self._config
        if not isinstance(config, CollectorConfig) or config.own.mode == "listen" or not config.topics.states:
            return
        has_center = isinstance(self._safe, np.ndarray) and (config.own.amplitude is not None or not self._safe.any())
        positions = [self._states[i] for i in self._candidates if quantity(self._states[i]) is Quantity.POSITION]
        if not has_center and any(state.steps[-1][1] is not None for state in positions):  # a joint in an array
            raise SettingError(
                f"Nothing tells whether {signal} is a position. If it is, set command_kind to position and give an "
                "amplitude. If it is a torque or a speed, set command_kind to other."
            )
