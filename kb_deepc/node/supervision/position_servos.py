"""Safeguards for position-controlled joints, for which an input of 0 is a move and not a stop."""

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.mpc.safety import Servos


def is_suspect_jump(jumped: bool, all_zero: bool, last_was_suspect: bool) -> bool:
    """A model-free outlier test: a jump is accepted at its second sample, and a jump to all zeros never is."""
    return jumped and (all_zero or not last_was_suspect)


class PositionHold:
    """Finds the command that keeps the servos in place. A joint within `margin` of its command counts as there."""

    def __init__(self, servos: Servos, margin: Array) -> None:
        self._servos, self.margin = servos, margin
        self.restart()

    def restart(self) -> None:
        self._pose: Array | None = None
        self._command: Array | None = None
        self._latched: Array | None = None

    def observe(self, state: Array) -> None:
        self._pose = state[self._servos.states]

    def record_command(self, u: Array) -> None:
        """Record a command that was sent, other than a holding one."""
        self._command, self._latched = u[self._servos.inputs], None

    def safe_input(self, safe: Array, u_min: Array, u_max: Array) -> Array | None:
        """Return `safe` with the holding command in place of each NaN, or None if the positions are unknown.

        The holding command is latched, because a loaded joint would sink if its command followed its measured position.
        """
        if not np.isnan(safe).any():
            return safe
        if self._pose is None:
            return None
        if self._latched is None:
            command, error = self._pose if self._command is None else self._command, self._servos.steady_error
            self._latched = np.clip(command, self._pose - error, self._pose + error)
        u = safe.copy()
        u[self._servos.inputs] = self._latched
        return np.clip(u, u_min, u_max)

    def resting_input(self, safe: Array, u_min: Array, u_max: Array) -> Array | None:
        """Return the input that is assumed before the first command: `safe`, but with every servo held."""
        u = safe.copy()
        u[self._servos.inputs] = np.nan
        return self.safe_input(u, u_min, u_max)

    def was_moved(self, state: Array) -> bool:
        """Whether a joint is more than the margin outside the interval from its last position to its last command."""
        if self._pose is None:
            return False
        ends = np.array([self._pose, self._pose if self._command is None else self._command])
        pose = state[self._servos.states]
        return bool(((pose < ends.min(axis=0) - self.margin) | (pose > ends.max(axis=0) + self.margin)).any())

    def is_blank(self, state: Array) -> bool:
        """Whether every joint reads exactly 0 though one cannot be there, as in a message that was never filled in."""
        return not state[self._servos.states].any() and self.was_moved(state)

    def limit_violation(self, state: Array, u_min: Array, u_max: Array, names: list[str]) -> str:
        """Return a message if every command within the bounds would move some joint by more than the margin."""
        for command, joint, margin in zip(self._servos.inputs, self._servos.states, self.margin, strict=True):
            if not u_min[command] - margin <= state[joint] <= u_max[command] + margin:
                return (
                    f"{names[joint]} is at {state[joint]:.4g}, outside its command's bounds of {u_min[command]:g} to "
                    f"{u_max[command]:g}, so any command would move it. Move it inside, or widen u_min and u_max."
                )
        return ""
