"""Derives a robot's initial parameter file from a recording of it, for `kb-deepc init`.

The input bounds are the recorded extremes. The weights follow Bryson's rule: each is one over the square of its
signal's scale, here half of its recorded range, times a factor for velocities and inputs.
"""

import json
import math
import re
import textwrap
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.dataset import Dataset
from kb_deepc.errors import SettingError
from kb_deepc.importers.bags.storage import refers_to, topic_key
from kb_deepc.importers.detection.signal_guess import SignalGuess, TopicInfo
from kb_deepc.importers.detection.unused_signals import describe_unused
from kb_deepc.importers.quantities import Quantity, is_rate, joint_of, quantity
from kb_deepc.importers.resampling import default_dt
from kb_deepc.importers.series import Segment, period_of
from kb_deepc.importers.signals import Signal, by_topic
from kb_deepc.mpc.data_summary import DataSummary
from kb_deepc.mpc.safety import Servos
from kb_deepc.node.parameters.command_kind import resolve_command_kind
from kb_deepc.node.parameters.groups import HERE, Safety, bounds
from kb_deepc.node.parameters.nodes import ControllerConfig
from kb_deepc.node.steady_state.equilibrium import find_equilibrium
from kb_deepc.node.steady_state.safety_warnings import DROP_WARNING, as_yaml, safe_input_caveat
from kb_deepc.node.supervision.stream import OTHER_CLOCK
from kb_deepc.settings import Settings

BASE_PERIOD = 0.1  # seconds, for a mobile base. In a shorter period, its motion is lost in the odometry's noise
ROBOT_PERIOD = 0.02  # seconds, for other robots: the shortest at which the nodes have been measured
MAX_COMMAND_PERIOD = 1.2 * BASE_PERIOD  # commands recorded at longer intervals do not set the control period
BASE_REACH = 0.5  # seconds at top speed: that distance costs as much as a radian of heading. Less favours position
TOP_SPEED_PERCENTILE = 95  # more would take a jump of the odometry for the top speed
MAX_SCALE_RATIO = 5  # between servos. With more, a joint that hardly moved would dominate the cost
EFFORT_COST = 0.01  # of an input at its bound, against a state that is off by its scale. More is gentler and slower
RATE_COST = 0.1  # of a velocity, likewise. More adds damping
_WORDS = ("auto", "position", "other", "planar", "world", "hold", "silent")  # written without quotes
DIGITS = 6  # significant digits of the numbers in a list
_ZERO_IS_OFF = re.compile("throttle|duty|heater|power|volts", re.IGNORECASE)
_TAKES_OVER = (
    "With idle: hold, the controller takes over as soon as it runs and no other node commands the plant. It keeps "
    "the plant where it finds it."
)
_STABILITY_UNKNOWN = (
    "The recording cannot tell whether this plant is stable by itself: it is too short, or was never near rest. With "
    f"idle: silent, control ends with safe_input at each goal. {DROP_WARNING} If it is one, set idle: hold, rest_state "
    "and safe_input."
)
_POSITION_NAME = re.compile(r"pos|angle|joint", re.IGNORECASE)


def is_planar(guess: SignalGuess) -> bool:
    """Whether the first three states are a topic's x, y and yaw."""
    ends = [Signal.parse(text).steps[-1][0] for text in guess.states[:3]] if guess.topics else []
    return ends in (["x", "y", "yaw"], ["x", "y", "theta"])


def control_period(guess: SignalGuess, takes: list[Segment]) -> float:
    """For a robot, the multiple of the states' period that is nearest to the period of its commands."""
    period = default_dt(takes)
    if not guess.topics or not period:
        return period
    take = max(takes, key=lambda take: len(take.states[0].times))
    intervals = [period_of(series.times) for series in take.inputs]
    interval = min((interval for interval in intervals if 0 < interval <= MAX_COMMAND_PERIOD), default=0.0)
    shortest = BASE_PERIOD if is_planar(guess) else ROBOT_PERIOD
    return float(f"{period * max(1, round(max(interval, shortest) / period)):.6g}")


class InitialConfig:
    """The parameters for `data`, imported as in `guess`. `given` may hold `u_min` and `u_max`. Raises SettingError.

    `notes` say what was guessed, and `warnings` what could harm the plant.
    """

    def __init__(self, guess: SignalGuess, data: Dataset, given: Mapping[str, object]) -> None:
        self.guess, self.data, self.planar = guess, data, is_planar(guess)
        self.notes = [f"This looks like {guess.plant}."] * bool(guess.plant) + guess.notes
        self._remarks: dict[str, list[str]] = {}
        self._recording = DataSummary.of(data)
        self.states, self.inputs = self._live_signals()
        values = {"states": self.states, "inputs": self.inputs, "frame": "planar" if self.planar else "world"}
        names = data.state_names, data.input_names
        self.servos: Servos = resolve_command_kind(ControllerConfig.parse(values), names, self._recording)
        self.notes += self.servos.notes
        can_stop = self.planar or bool(self.servos.inputs)  # a base stops at u = 0; servos hold still
        found = None if can_stop else find_equilibrium(data)
        self._equilibrium = None if found and found.stays_put else found  # only if it needs control to stay
        self._falls = bool(self._equilibrium and self._equilibrium.falls)  # under an input of 0
        self._default_bounds = lower, upper = self._recorded_bounds()
        self._given = given
        self.lower, self.upper = bounds(Settings.parse({"u_min": lower, "u_max": upper, **given}), "u", data.nu)
        self.safe = self._safe_input()
        self._remark_on_bounds()
        self.warnings = []
        if self._equilibrium:
            self.warnings += [safe_input_caveat(self._equilibrium, self.safe), _TAKES_OVER]
        elif not can_stop and not found:
            self.warnings.append(_STABILITY_UNKNOWN)
        self.notes += [f"{', '.join(names)}: {remark}" for remark, names in self._remarks.items()]
        self.notes += describe_unused(guess)

    def text(self, dataset: Path, name: str) -> str:
        """Return the text of the file, which is to be saved as `name`."""
        data, servos, wired = self.data, self.servos, self.guess.topics
        kind = "position" if len(servos.inputs) == data.nu else "auto" if servos.inputs else "other"
        shared = [
            *entry("dataset", str(dataset), f"{data.samples} samples, imported from the recording"),
            *entry("dt", data.dt, "control period in seconds; states may arrive faster, but not slower"),
            "",
            *entry("states", self.states, ", ".join(data.state_names)),
            *entry("inputs", self.inputs, ", ".join(data.input_names)),
            *(self._topic_entries() if wired else []),
            *entry("command_kind", kind, "set to position if the inputs are servos' target positions"),
            *entry("frame", "planar" if self.planar else "world", "planar: the first three states are x, y and yaw"),
            "",
            *entry("u_min", self.lower, f"{self._source('u_min')}; hard limits on every command"),
            *entry("u_max", self.upper, self._source("u_max") if self._given else ""),
        ]
        when = "sent on a fault, and when control ends"
        if kind == "position":
            steps = np.concatenate([np.abs(np.diff(u, axis=0, prepend=u[:1])) for _, u in data.episodes])
            shared += entry("du_max", steps.max(axis=0), "limit on the change per period: the largest recorded")
            shared += entry("safe_input", "hold", when)
        elif kind == "other":
            shared += entry("safe_input", self.safe, f"{when}: see the warning" if self.warnings else when)
        q, r = self._weights()
        own = [
            *entry("q", q, "state weights, 1 / (a typical move)^2; raise one to track that state more tightly"),
            *entry("r", r, "input weights; raise them for gentler commands"),
            *self._idle_entries(),
        ]
        if self.planar and (speed := self._top_speed()):
            own += entry("path_speed", float(f"{speed / 2:.2g}"), "m/s: half of the top recorded speed")
        head = [
            "Written by kb-deepc init. docs/reference/nodes.md lists every parameter.",
            f"  kb-deepc check {name}",
            f"  ros2 launch kb_deepc control.launch.py config:={name}",
        ]
        lines = [f"# {_printable(line)}" for line in head]  # not wrapped, so that the commands can be copied
        for warning in self.warnings:
            lines += ["#", *comment([f"WARNING: {warning}"])]
        lines += ["#", "# What was guessed:", *comment(self.notes, "  ")]
        for section, entries in (("/**", shared), ("/**/deepc_controller", own)):
            lines += ["", f"{section}:", "  ros__parameters:", *(f"    {entry}" for entry in entries)]
        return "".join(line.rstrip() + "\n" for line in lines)

    def _source(self, bound: str) -> str:
        return "as given" if bound in self._given else "from the recorded commands"

    def _idle_entries(self) -> list[str]:
        if self._equilibrium is None:
            return entry("idle", "silent", "nothing is sent until a goal comes, and safe_input once it is reached")
        return [
            *entry("idle", "hold", "with no goal, keep the plant in place"),
            *entry("rest_state", rounded(self._equilibrium.state, 4), "the state to hold; here keeps its value"),
        ]

    def _remark(self, name: str, remark: str) -> None:
        self._remarks.setdefault(remark, []).append(name)

    def _live_signals(self) -> tuple[list[str], list[str]]:
        guess, data = self.guess, self.data
        if guess.topics:
            return _relative(guess.states, guess.topics), _relative(guess.commands or guess.inputs, guess.topics)
        self.notes.append(
            "A table names no topics, so states and inputs are JointState messages on state and command. "
            "Put your plant's own in their place."
        )
        inputs = []
        for index, name in enumerate(data.input_names):
            followers = [state for state in range(data.nx) if self._recording.following[index, state] < math.inf]
            is_position = any(_POSITION_NAME.search(data.state_names[state]) for state in followers)
            inputs.append(f"command:{'position' if is_position else 'effort'}[{name}]")
            if followers and not is_position:
                self._remark(name, "a state follows it. For a servo, set command_kind: position and safe_input: hold.")
        return [f"state:position[{name}]" for name in data.state_names], inputs

    def _recorded_bounds(self) -> tuple[Array, Array]:
        """Return the recorded input range. That of a velocity or an effort is widened to 0, so the plant can stop."""
        lower, upper = (rounded(bound, DIGITS) for bound in self._recording.input_range)
        if self._falls:
            return lower, upper
        for index, (text, name) in enumerate(zip(self.inputs, self.data.input_names, strict=True)):
            kind = quantity(Signal.parse(text) if self.guess.topics else Signal("", (), name))
            is_off = self.planar or kind in (Quantity.RATE, Quantity.EFFORT) or _ZERO_IS_OFF.search(f"{text} {name}")
            if is_off and index not in self.servos.inputs:
                lower[index], upper[index] = min(lower[index], 0.0), max(upper[index], 0.0)
        return lower, upper

    def _safe_input(self) -> Array:
        """Return the steady input for a plant that would fall without it, and otherwise the input nearest to 0."""
        if not (self._equilibrium and self._equilibrium.falls):
            return np.clip(0.0, self.lower, self.upper)
        steady = rounded(self._equilibrium.input, 4)
        for name, bound, beyond in (("u_min", self.lower, np.less), ("u_max", self.upper, np.greater)):
            if name in self._given and beyond(steady, bound).any():
                raise SettingError(
                    f"It takes about {as_yaml(steady)} to hold this plant up, which {name} {as_yaml(bound)} rules out. "
                    "Widen it, in the units of the recorded commands."
                )
        return np.clip(steady, self.lower, self.upper)

    def _remark_on_bounds(self) -> None:
        for index, name in enumerate(self.data.input_names):
            (low, high), lower, upper = self._recording.input_range[:, index], self.lower[index], self.upper[index]
            if low == high:
                self._remark(name, f"always {low:g}, so its effect is unknown. Record it moving.")
            if index in self.servos.inputs:
                continue
            if not self._falls and (lower > 0 or upper < 0):
                self._remark(name, "never 0. Its safe_input is the bound nearest to 0: check that it is safe.")
            elif not self._falls and (low > 0 or high < 0):
                self._remark(name, "never 0, but its bounds include 0, so that the plant can be stopped.")
            if self.planar and low < high and lower * upper >= 0:
                self._remark(name, f"never {'negative' if high > 0 else 'positive'}, so its bounds rule that out.")
        if self.servos.inputs:
            self.notes.append("Nothing is sent while a joint is outside u_min and u_max. Widen them to its limits.")

    def _topic_entries(self) -> list[str]:
        states, inputs = (
            [self._topic(name) for name in by_topic([Signal.parse(text) for text in texts])]
            for texts in (self.states, self.inputs)
        )
        lines = entry("state_type", [topic.type for topic in states], "as recorded; leave out to detect it")
        lines += entry("command_type", [topic.type for topic in inputs])
        if inputs[0].frame and not self.guess.commands:
            lines += entry("command_frame", inputs[0].frame)
        if joints := self._controller_joints():
            lines += entry("command_joints", joints, "all of them, in order; any that no input drives is held")
        lag = max(topic.lag for topic in states)
        if Safety().timeout(self.data.dt) / 2 < lag < OTHER_CLOCK:
            lines += entry("use_stamps", False, f"the states' stamps were {lag:.2g} s behind the recorder's clock")
        return lines

    def _topic(self, name: str) -> TopicInfo:
        return {topic_key(topic): wiring for topic, wiring in self.guess.topics.items()}[name]

    def _controller_joints(self) -> list[str]:
        """Return `command_joints`, naming each by the state that follows it if need be. Raises SettingError."""
        signals = [Signal.parse(text) for text in self.inputs]
        keys = [signal.steps[-1][1] for signal in signals]
        joints = self.guess.joints or [""] * len(keys) * (keys == list(range(len(keys))))
        pairs = zip(self.servos.inputs, self.servos.states, strict=True)
        followers = {keys[command]: joint_of(Signal.parse(self.states[state])) for command, state in pairs}
        joints = [joint or followers.get(index, "") for index, joint in enumerate(joints)]
        if self.guess.joints and not all(joints):
            raise SettingError(
                f"It is unclear which joint each element of {signals[0].topic} is for. Record again with every "
                "joint moving, or start from config/template_arm.yaml."
            )
        return joints if all(joints) else []

    def _top_speed(self) -> float:
        moves = np.concatenate([np.hypot(*np.diff(x[:, :2], axis=0).T) for x, _ in self.data.episodes])
        return float(np.percentile(moves, TOP_SPEED_PERCENTILE)) / self.data.dt

    def _weights(self) -> tuple[Array, Array]:
        """Return `q` and `r`. A mobile base's scale comes from its speed, since how far it was driven is arbitrary."""
        scales, signals = np.ptp(self.data.states, axis=0) / 2, [Signal.parse(text) for text in self.states]
        if joints := self.servos.states:
            scales[joints] = np.maximum(scales[joints], scales[joints].max() / MAX_SCALE_RATIO)
        if self.planar:
            scales[:3] = BASE_REACH * self._top_speed(), BASE_REACH * self._top_speed(), 1.0
        rates = np.array([is_rate(signal) for signal in signals])
        if self._equilibrium:  # a drone's tilt is like a speed: it must leave its steady value for the drone to move
            rates |= ~np.isnan(self._equilibrium.state)
        q = np.where(rates & ~rates.all(), RATE_COST, 1.0) / np.where(scales > 1e-9, scales, 1.0) ** 2
        spans = np.ptp(self._default_bounds, axis=0) / 2  # wider given bounds are no reason for harder commands
        return rounded(q, 2), rounded(EFFORT_COST / np.where(spans > 1e-9, spans, 1.0) ** 2, 2)


def _relative(texts: Sequence[str], topics: Collection[str]) -> list[str]:
    """Drop each topic's leading slash, so that it follows the launch argument `namespace`."""
    written = []
    for signal in map(Signal.parse, texts):
        meant = min((topic_key(topic) for topic in topics if refers_to(signal.topic, topic)), key=len, default="")
        if not meant:
            raise SettingError(f"No message of {signal.topic} has numbers to tell its type by. Name another signal.")
        written.append(f"{signal.name}{'=' * bool(signal.name)}{meant}:{signal.field}")
    return written


def rounded(values: Array, digits: int) -> Array:
    """Round `values` (n,) to so many significant digits."""
    return np.array([float(f"{value:.{digits}g}") + 0.0 for value in values])


def entry(name: str, value: object, remark: str = "") -> list[str]:
    """Return the lines that set a parameter. A NaN in an array is written `here`.

    JSON is YAML too. Floats get a decimal point, without which YAML 1.1 reads `1e-05` as text.
    """
    remark = f"  # {_printable(remark)}" if remark else ""
    if isinstance(value, np.ndarray):
        numbers = (re.sub(r"^(-?\d+)e", r"\1.0e", repr(float(number))) for number in rounded(value, DIGITS))
        return [f"{name}: [{', '.join(numbers).replace('nan', HERE)}]{remark}"]
    if isinstance(value, list) and len(json.dumps(value)) > 70:  # too long for one line
        return [f"{name}:{remark}", *(f"  - {json.dumps(element)}" for element in value)]
    is_word = isinstance(value, str) and value in _WORDS
    return [f"{name}: {value if is_word else json.dumps(value, ensure_ascii=False)}{remark}"]


def comment(paragraphs: Iterable[str], indent: str = "") -> list[str]:
    wrapped = (textwrap.wrap(_printable(text), width=110, subsequent_indent="  ") for text in paragraphs)
    return [f"# {indent}{line}" for lines in wrapped for line in lines]


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)
