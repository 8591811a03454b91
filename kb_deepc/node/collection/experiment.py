"""An identification experiment: excite the plant until the data is persistently exciting, or a limit is reached.

The input is  u = centre + amplitude * signal,  within the input bounds, `du_max` and the state limits. The centre is
the safe input, the servos' first pose, the middle of the bounds, or another controller's command (`mode: add`).
The signal is white noise, a random binary sequence, or a random-phase multisine.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.dataset import Dataset
from kb_deepc.declaration import per_component
from kb_deepc.deepc.excitation import excitation
from kb_deepc.errors import DataError, SettingError
from kb_deepc.mpc.safety import Servos
from kb_deepc.node.collection.pairing import Episodes
from kb_deepc.node.collection.safety_filter import SafetyFilter
from kb_deepc.node.parameters.command_kind import resolve_command_kind
from kb_deepc.node.parameters.groups import bounds
from kb_deepc.node.parameters.nodes import CollectorConfig
from kb_deepc.node.supervision.position_servos import PositionHold, is_suspect_jump
from kb_deepc.node.supervision.sampling import Sample

SKIPPED_AFTER_RESET = 2  # samples, if the plant does not mark its resets. Fewer may admit one from before the reset
MAX_SAMPLES_FACTOR = 5  # times `samples`: the default `max_samples`. More tries for longer on a hopeless plant
RATE_TOLERANCE = 0.02  # the relative error of a measured period. More would round a real 49 Hz to 50
TONES = 32  # of the multisine, for each input. More fills the spectrum better, with less power in each


class CollectorStep(NamedTuple):
    """What to do for a sample: send `u`, if any, and then reset the plant or call `Experiment.test`."""

    u: Array | None
    reset: bool = False
    test: bool = False


class ExperimentResult(NamedTuple):
    """How the experiment ended: whether the data is persistently exciting, and a message."""

    exciting: bool
    message: str


def nominal_period(measured: float) -> float:
    """Return the period of a whole number of hertz if one is near, and else three digits of `measured`."""
    hertz = round(1 / measured)
    return round(1 / hertz, 9) if abs(hertz * measured - 1) < RATE_TOLERANCE else float(f"{measured:.3g}")


def input_signal(kind: str, inputs: int, hold: int, seed: int) -> Iterator[Array]:
    """Yield an endless signal, (inputs,) at each step and within +-1, that changes about every `hold` steps.

    The inputs of a `multisine` have interleaved frequencies, up to Nyquist's over `hold`. Its rare peaks are clipped.
    """
    rng = np.random.default_rng([seed, 1])  # not the stream that a simulator draws from the same seed
    if kind == "multisine":
        slots = np.arange(TONES * inputs).reshape(TONES, inputs) + rng.uniform(0.25, 0.75, (TONES, inputs))
        frequencies = math.pi / hold * slots / slots.size
        phase = rng.uniform(0, math.tau, slots.shape)
        while True:
            phase = (phase + frequencies) % math.tau
            yield np.clip(np.sin(phase).sum(axis=0) / math.sqrt(2 * TONES), -1, 1)
    while True:
        value = rng.uniform(-1, 1, inputs)
        for _ in range(hold):
            yield np.copysign(1.0, value) if kind == "prbs" else value


class Experiment:
    """The experiment's state machine. It sets `outcome` when it ends. Raises SettingError."""

    def __init__(self, config: CollectorConfig, names: tuple[list[str], list[str]]) -> None:
        parameters, safety, settings = config.own, config.safety, config.settings
        self._parameters, self._settings, self._names = parameters, settings, names
        nx, nu = map(len, names)
        self._listening, self._adding = parameters.mode == "listen", parameters.mode == "add"
        self.can_reset = False
        self._x_bounds, self._u_bounds = bounds(settings, "x", nx), bounds(settings, "u", nu)
        self._du_max = per_component("du_max", settings.du_max, nu, "inputs")
        self.servos = Servos([], [], np.zeros(0), []) if self._listening else resolve_command_kind(config, names)
        self._safe = safety.safe(*self._u_bounds, self.servos.inputs)
        self._centre, self._amplitude = self._centre_and_amplitude(nu)
        self._hold = PositionHold(self.servos, self._amplitude[self.servos.inputs])
        self._pose: Array | None = None  # of the position-controlled joints, when the plant was found or reset
        self._origin = np.zeros(nu)  # subtracted from the inputs that the safety filter sees
        self._relative = list(range(nu)) if self._adding else self.servos.inputs  # the inputs with a nonzero origin
        self._sent: Array | None = None  # the last command, unless the excitation was interrupted since
        excitation(Dataset([(np.zeros((2, nx)), np.zeros((1, nu)))], 1.0, *names), settings)  # a bad lifting fails now
        self._signal = input_signal(parameters.excitation, nu, parameters.hold, parameters.seed)
        self._filter: SafetyFilter | None = None
        self.episodes = Episodes()
        self.kept = False  # whether the last sample completed a transition
        most = parameters.max_samples
        self._max_periods = MAX_SAMPLES_FACTOR * parameters.samples if most == "auto" else most
        self.target = min(parameters.samples, self._max_periods)
        self.outcome: ExperimentResult | None = None
        self._periods = 0
        self._since_reset = parameters.episode_steps
        self._resetting = self._suspect = False
        self._to_skip: int | None = None

    def _centre_and_amplitude(self, nu: int) -> tuple[Array, Array]:
        lower, upper = self._u_bounds
        if self._listening:
            return self._safe, np.zeros(nu)
        if not np.isfinite(upper - lower).all():
            raise SettingError("The collector needs finite u_min and u_max. Set them to what the plant may safely get.")
        if self._parameters.amplitude is not None:
            return self._safe, per_component("amplitude", self._parameters.amplitude, nu, "inputs")
        if self.servos.inputs:
            raise SettingError(
                "Position commands need an amplitude: how far each joint may move from its present pose, such as 0.1."
            )
        if self._adding:
            raise SettingError("mode 'add' needs an amplitude: the size of what is added to each input.")
        return (lower + upper) / 2, (upper - lower) / 2

    @property
    def safe(self) -> Array | None:
        """The safe input, or None if it is to hold a pose that is not yet known."""
        return self._hold.safe_input(self._safe, *self._u_bounds)

    def observe(self, state: Array) -> bool:
        """Record the servos' pose, or return False for an outlier. Raises DataError if it is outside the bounds."""
        moved = self._hold.was_moved(state)
        self._suspect = is_suspect_jump(moved, not state[self.servos.states].any(), self._suspect)
        if self._suspect:
            return False
        if self._pose is None or (self._sent is None and moved):
            self._hold.restart()
            if message := self._hold.limit_violation(state, *self._u_bounds, self._names[0]):
                raise DataError(message)
            self._pose = state[self.servos.states]
        self._hold.observe(state)
        return True

    def step(self, sample: Sample, applied: Array | None, base: Array | None = None) -> CollectorStep:
        """Run one period. The input `applied`, if known, led to `sample`. `base` is the command to add to."""
        self.kept = False
        if self._resetting and not self._is_after_reset(sample):
            return self._send(None if self.servos.inputs else self.unexcited(base))  # a hold would undo the reset
        if not self.observe(sample.state):
            self.episodes.cut()
            return self._send(self._sent)
        previous = self.episodes.last
        applied = applied if sample.applied is None else sample.applied
        self.kept = self.episodes.add(sample, applied)
        if self._filter and previous and self.kept and applied is not None:
            self._filter.observe(previous.state, applied - self._origin, sample.state)
        self._periods += 1
        violation = "" if self._listening else self._limit_violation(sample.state)
        if violation and not self.can_reset:
            self.give_up(violation)
            return self._send(self.unexcited(base))
        if self.episodes.samples >= self.target or self._periods > self._max_periods:
            return self._send(self.resting(base), test=True)
        if self.can_reset and (violation or self._since_reset >= self._parameters.episode_steps):
            self._resetting, self._to_skip, self._since_reset = True, None, 0
            self.interrupt()
            step = CollectorStep(self.unexcited(base) if violation else None, reset=True)
            self._pose = None
            self._hold.restart()
            return step
        self._since_reset += 1
        return self._send(self._excite(sample.state, base))

    def resting(self, base: Array | None) -> Array | None:
        """Return the input for a pause in the excitation: `base`, or else the safe input with all servos held."""
        if base is None:
            return self._hold.resting_input(self._safe, *self._u_bounds)
        return self._record_command(np.clip(base, *self._u_bounds))

    def unexcited(self, base: Array | None) -> Array | None:
        """Return the input for when the excitation must stop: the `base` command, or else the safe input."""
        return self.safe if base is None else self.resting(base)

    def reset_done(self) -> None:
        """Call this when the plant has confirmed the reset."""
        self._to_skip = SKIPPED_AFTER_RESET

    def give_up(self, message: str) -> None:
        self.outcome = ExperimentResult(False, message)

    def interrupt(self) -> None:
        """End the episode, because the plant is not receiving the excitation."""
        self.episodes.cut()
        self._sent = None
        if self._filter:
            self._filter.reset_velocity()

    def test(self, dt: float) -> str:
        """Test for persistency of excitation, and set `outcome` or a higher `target`. Returns the finding."""
        data = self.dataset(dt)
        if data is None:
            self.outcome = ExperimentResult(False, "No two states in a row had a known input between them.")
            return self.outcome.message
        found = excitation(data, self._settings)
        if found.exciting and data.samples >= min(self._parameters.samples, self._max_periods) / 2:
            self.outcome = ExperimentResult(True, found.summary())
        elif self._periods > self._max_periods:
            reached = f"Reached max_samples ({self._max_periods} periods) with {data.samples} transitions."
            self.give_up(f"{reached} {found.summary()}")
        else:
            self.target = data.samples + max(found.missing, data.samples // 4, 1)
        if not self._listening:
            self.episodes.cut()
        return found.summary()

    def dataset(self, dt: float) -> Dataset | None:
        return Dataset(self.episodes.episodes, dt, *self._names) if self.episodes.samples else None

    def _send(self, u: Array | None, test: bool = False) -> CollectorStep:
        self._sent = u
        return CollectorStep(None if self._listening else u, test=test)

    def _is_after_reset(self, sample: Sample) -> bool:
        marked = sample.applied is not None and bool(np.isnan(sample.applied).any())
        if marked or self._to_skip == 0:
            self._resetting = False
        elif self._to_skip is not None:
            self._to_skip -= 1
        return not self._resetting

    def _limit_violation(self, state: Array) -> str:
        for name, value, lower, upper in zip(self._names[0], state, *self._x_bounds, strict=True):
            if not lower <= value <= upper:
                return (
                    f"Stopped because {name} = {value:.4g} crossed its limits, {lower:g} to {upper:g}. "
                    "Start further inside them, or lower amplitude or hold."
                )
        return ""

    def _excite(self, state: Array, base: Array | None) -> Array | None:
        rest = self.resting(base) if self._sent is None else self._sent
        if self._listening or rest is None or (self._adding and base is None):
            return self.safe
        centre, joints = (self._centre if base is None else base).copy(), self.servos.inputs
        if base is None:
            centre[joints] = self._pose
        self._origin[self._relative] = centre[self._relative]
        u = np.clip(centre + self._amplitude * next(self._signal), *self._u_bounds)
        if self._filter is None and np.isfinite(self._x_bounds).any():
            self._filter = self._make_filter(state)
        if self._filter:
            u = self._origin + self._filter.filter(state, u - self._origin)
        return self._record_command(np.clip(np.clip(u, rest - self._du_max, rest + self._du_max), *self._u_bounds))

    def _make_filter(self, state: Array) -> SafetyFilter:
        """Create the safety filter. For position commands and in `mode: add`, its inputs stay within the amplitude."""
        relative = self._relative
        lower, upper, safe = (values.copy() for values in (*self._u_bounds, self._safe))
        lower[relative], upper[relative], safe[relative] = -self._amplitude[relative], self._amplitude[relative], 0.0
        return SafetyFilter(*self._x_bounds, lower, upper, safe, state)

    def _record_command(self, u: Array) -> Array:
        self._hold.record_command(u)
        return u
