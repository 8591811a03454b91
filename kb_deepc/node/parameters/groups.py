"""The parameters of the three nodes. Their descriptions make up `--help` and the manual's reference tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.declaration import (
    Auto,
    Declared,
    Kind,
    auto_or,
    choice,
    flag,
    integer,
    number,
    numbers,
    per_component,
    setting,
    text,
    texts,
)
from kb_deepc.errors import SettingError
from kb_deepc.importers.quantities import joint_of
from kb_deepc.importers.signals import Signal, short_names
from kb_deepc.mpc.safety import safe_input
from kb_deepc.settings import Settings

_SECONDS = number(maximum=1e6, positive=True)
_AUTO_SECONDS = auto_or(_SECONDS)
_AUTO_PERIOD = auto_or(number(1e-4, 1e4))
_SEED = integer(0, 2**32 - 1)
HERE = "here"
# A default timeout is the longer of these. More tolerates longer dropouts, and stops the plant later.
MIN_TIMEOUT, TIMEOUT_PERIODS = 0.1, 5


def _read_rest_state(value: object) -> tuple[str, ...]:
    """The elements stay text, since a ROS 2 parameter cannot mix words and numbers."""
    if isinstance(value, str):
        value = value.strip().removeprefix("[").removesuffix("]").split(",")
    elements = value if isinstance(value, list | tuple | np.ndarray) else [value]
    words = [str(element).strip(" '\"").lower() for element in elements]
    return tuple(word if word == HERE else repr(number().read(word)) for word in words if words != [""])


@dataclass(frozen=True, eq=False)
class Topics(Declared):
    """Where the states and inputs are in the plant's messages."""

    states: tuple[str, ...] = setting(
        (), texts(), "Where each state is read, as `TOPIC:FIELD`. Not set: `state:position[NAME]` for each state."
    )
    inputs: tuple[str, ...] = setting(
        (), texts(), "Where each input is sent, as `TOPIC:FIELD`. Not set: `command:effort[NAME]` for each input."
    )
    state_type: tuple[str, ...] = setting(
        (), texts(), "Message type of each state topic, such as `nav_msgs/Odometry`. Not set: the publisher's."
    )
    command_type: tuple[str, ...] = setting(
        (), texts(), "Message type of each input topic, such as `geometry_msgs/Twist`. Not set: the subscriber's."
    )
    state_frame: str = setting("", text(), "The `frame_id` of the simulator's state messages.")
    command_frame: str = setting("", text(), "The `frame_id` of command messages that have a header.")
    command_joints: tuple[str, ...] = setting(
        (),
        texts(),
        "All joints of the robot's own controller, in its order, to make a complete command message. With position "
        "commands, a joint that no input drives is held where it is.",
    )
    command_fill: float | None = setting(
        None, number(), "Value for the elements of a command array that no input drives. Not set: gaps are an error."
    )

    def joint_of(self, command: Signal) -> str:
        """Return the joint that an input commands, or an empty text if neither it nor `command_joints` names one."""
        key = command.steps[-1][1]
        if isinstance(key, int) and self.command_joints:
            if not 0 <= key < len(self.command_joints):
                raise SettingError(
                    f"command_joints has no element {key} for {command}. List all of the array's joints."
                )
            return self.command_joints[key]
        return joint_of(command)

    def state_signals(self, names: list[str]) -> list[Signal]:
        """Return the signals of the states called `names`. Raises SettingError if their numbers differ."""
        return _signals("states", self.states, names, "state", "position")

    def input_signals(self, names: list[str]) -> list[Signal]:
        """Return the signals of the inputs called `names`. Raises SettingError if their numbers differ."""
        return _signals("inputs", self.inputs, names, "command", "effort")

    def signal_names(self) -> tuple[list[str], list[str]]:
        """Return the names that `states` and `inputs` give to a dataset's signals."""
        names = short_names([Signal.parse(signal) for signal in (*self.states, *self.inputs)])
        return names[: len(self.states)], names[len(self.states) :]


def _signals(what: str, given: tuple[str, ...], names: list[str], topic: str, field: str) -> list[Signal]:
    if not given:
        return [Signal(topic, ((field, name),), name) for name in names]
    signals = [Signal.parse(signal) for signal in given]
    if len(signals) != len(names):
        raise SettingError(
            f"{what} lists {len(signals)} signals, but {len(names)} are needed: {', '.join(names)}. "
            "Give one for each, in that order."
        )
    if len({str(signal) for signal in signals}) < len(signals):
        raise SettingError(f"{what} lists one signal twice. Give each a field of its own.")
    return signals


@dataclass(frozen=True, eq=False)
class Safety(Declared):
    """How the collector and the controller keep the plant safe at the start, and when its state is lost."""

    command_kind: str = setting(
        "auto",
        choice("auto", "position", "other"),
        "Whether the inputs are position commands for servos. `auto` decides from their fields and names, or the data.",
    )
    safe_input: Array | Literal["hold"] | None = setting(
        None,
        auto_or(numbers(), "hold"),
        "The input that is sent on a fault and when control ends. `hold` keeps the plant where it is. Not set: `hold` "
        "for position commands, and otherwise 0 or the bound nearest to 0.",
    )
    state_timeout: float | Auto = setting(
        "auto",
        _AUTO_SECONDS,
        "Seconds without a usable state before `safe_input` is sent. Older states are ignored. "
        "`auto` is 0.1 s or 5 periods, whichever is longer.",
    )
    use_stamps: bool = setting(
        True, flag(), "Take each state's time from its header. Set it false if the plant's clock is not synchronised."
    )

    def timeout(self, dt: float) -> float:
        """Return `state_timeout` in seconds. Raises SettingError if it would expire between two states."""
        if self.state_timeout == "auto":
            return max(MIN_TIMEOUT, TIMEOUT_PERIODS * dt)
        if self.state_timeout <= dt:
            raise SettingError(f"state_timeout is {self.state_timeout:g} s. Make it longer than the period, {dt:g} s.")
        return self.state_timeout

    def safe(self, u_min: Array, u_max: Array, positions: Sequence[int] = ()) -> Array:
        """Return `safe_input`, (nu,), with NaN for `positions` to be held. Raises SettingError if out of bounds."""
        return safe_input(None if isinstance(self.safe_input, str) else self.safe_input, u_min, u_max, positions)


@dataclass(frozen=True, eq=False)
class SimulatorParameters(Declared):
    plant: str = setting(
        "vdp",
        text(),
        "The plant to simulate: `vdp`, `exact_kbr`, `inexact_kbr`, `unicycle`, `arm`, `servo_arm` or `cartpole`. "
        "It is required if the node gets a parameter file, `states` or `inputs`.",
    )
    start: Array | None = setting(None, numbers(), "The initial state, also after `reset`. Not set: the plant's own.")
    dt: float | Auto = setting(
        "auto", auto_or(number(1e-3, 10)), "Sampling period in seconds. `auto` is the plant's own, mostly 0.02 s."
    )
    noise: Array = setting(0.0, numbers(minimum=0), "Standard deviation of the measurement noise on each state.")
    disturbance: Array = setting(0.0, numbers(), "A constant added to each input. It can be changed while running.")
    command_timeout: float | Auto = setting(
        "auto",
        _AUTO_SECONDS,
        "Seconds without a command before the input falls to 0. Servos keep theirs. `auto` is as for `state_timeout`.",
    )
    wait_for_command: bool = setting(False, flag(), "Pause at the start and after a reset, until a command arrives.")
    lockstep: bool = setting(
        False, flag(), "Advance one period for each command, and publish `/clock`. The other nodes need `use_sim_time`."
    )
    seed: int = setting(0, _SEED, "Random seed of the noise and of random initial states.")


def missing_plant(config: str) -> SettingError:
    """Return the error for a `config` that is to be simulated, and does not say which plant it is for."""
    return SettingError(
        f"{config} names no plant to simulate, and only the package's own can be. To try it on a model of your "
        "plant, run kb-deepc check on it; to control the plant, launch control.launch.py. If it is for one of the "
        "package's plants, set plant in a section '/**/plant_simulator:', as config/vdp.yaml does."
    )


@dataclass(frozen=True, eq=False)
class CollectorParameters(Declared):
    dataset: str = setting("dataset.npz", text(), "The dataset file to write. An existing one is renamed and kept.")
    dt: float | Auto = setting("auto", _AUTO_PERIOD, "Sampling period in seconds. `auto` measures that of the states.")
    mode: str = setting(
        "excite",
        choice("excite", "add", "listen"),
        "`excite` sends the excitation in open loop. `add` adds it to another controller's commands, `base_inputs`. "
        "`listen` sends nothing, and records another node's commands.",
    )
    excitation: str = setting(
        "uniform", choice("uniform", "prbs", "multisine"), "The signal: white noise, random binary, or a sum of sines."
    )
    hold: int = setting(1, integer(1, 10_000), "Periods for which each value is held. Raise it for a slow plant.")
    amplitude: Array | None = setting(
        None,
        numbers(minimum=0),
        "Peak excitation in each input's units, about `safe_input`, `base_inputs` or the servos' present pose. "
        "Not set: from `u_min` to `u_max`. It is required for position commands and for `add`.",
    )
    base_inputs: tuple[str, ...] = setting((), texts(), "For `add`: the commands to add to, each as `TOPIC:FIELD`.")
    command_timeout: float | Auto = setting(
        "auto",
        _AUTO_SECONDS,
        "For `add` and `listen`: seconds for which the other node's command holds. `auto` is 0.5 s or 5 periods, "
        "whichever is longer.",
    )
    applied_inputs: tuple[str, ...] = setting(
        (), texts(), "Where the plant reports the inputs that it applied. Not set: the topic `applied`, if published."
    )
    samples: int = setting(2000, integer(1, 10**6), "Samples to collect before testing for persistency of excitation.")
    max_samples: int | Auto = setting(
        "auto", auto_or(integer(1, 5 * 10**6)), "Periods after which the collector gives up. `auto` is 5 x `samples`."
    )
    reset_service: str = setting(
        "auto", text(), "A Trigger or Empty service that resets the plant, or `none`. `auto` is `randomize`, if any."
    )
    episode_steps: int = setting(50, integer(1, 10**6), "Periods in an episode, between calls of `reset_service`.")
    home_service: str = setting("", text(), "A Trigger or Empty service that is called once the data is complete.")
    seed: int = setting(0, _SEED, "Random seed of the excitation.")


@dataclass(frozen=True, eq=False)
class ControllerParameters(Declared):
    dataset: str = setting("", text(), "The identification data: a dataset file, or a bag with `states` and `inputs`.")
    controller: str = setting(
        "", text(), "A saved controller to run, with its own settings. `dataset` is then read only by `relearn`."
    )
    dt: float | Auto = setting(
        "auto", _AUTO_PERIOD, "Control period in seconds. A bag is resampled to it, and any other file must match it."
    )
    autostart: bool = setting(True, flag(), "Configure and activate the node without a lifecycle manager.")
    wait_for_dataset: bool = setting(False, flag(), "With `autostart`: wait until the dataset file exists.")
    solve_timeout: float | Auto = setting(
        "auto", _AUTO_SECONDS, "Wall-clock seconds for one solve. `auto` is 0.8 periods, or 10 s with `use_sim_time`."
    )
    fallback_time: float | Auto = setting(
        "auto",
        auto_or(number(0)),
        "Seconds to keep following the last plan when solves fail or are late. `auto` is `state_timeout`.",
    )
    setpoint: Array | None = setting(
        None,
        numbers(),
        "The reference until another is published. Not set: 0. The first measured state is used instead with "
        "`rest_state`, for position commands, for a planar pose, and if 0 lies outside the data.",
    )
    rest_state: tuple[str, ...] = setting(
        (),
        Kind(f"`{HERE}`, or a list of `{HERE}` and numbers", _read_rest_state),
        "The state to hold at the start and after a goal is dropped. `here` keeps a state's present value, and a "
        "number is its target. For a drone: `here` for its position, and 0 for its tilt and velocities.",
    )
    wave_amplitude: Array = setting(0.0, numbers(), "Amplitude of a sine that is added to each state of `setpoint`.")
    wave_period: Array = setting(10.0, numbers(minimum=1e-3), "Period of each of those sines, in seconds.")
    path_speed: float = setting(0.2, number(positive=True), "Speed in m/s along a `path` whose poses have no times.")
    turn_speed: float | Auto = setting(
        "auto",
        auto_or(number(positive=True)),
        "Highest turn rate on such a path, in rad/s. `auto` is half the 95th percentile of the recorded turn rates.",
    )
    goal_tolerance: Array | None = setting(
        None,
        numbers(infinite=True, minimum=1e-9),
        "How near each state must come for a goal to be reached, in its own units. For a planar robot, the smaller of "
        "the first two is a radius. Not set: 0.05 m and 0.1 rad for a pose; for a servo, twice its steady-state error "
        "and at least 0.01; otherwise 1% of the data's range or 4 times the noise, whichever is more.",
    )
    stall_timeout: float = setting(30.0, _SECONDS, "Seconds without progress, or past its end, until an action fails.")
    idle: str = setting(
        "hold",
        choice("hold", "silent"),
        "What to do with no goal. `hold` keeps the plant in place. `silent` sends `safe_input` once, and then nothing.",
    )
    run_log: str = setting("", text(), "A file in which to log every command, for `kb-deepc report`.")
    relearn_folder: str = setting(
        "", text(), "Where `relearn` saves its results. Not set: `NAME_relearnt`, beside the dataset or controller."
    )
    practice_tries: int = setting(
        0, integer(0, 1000), "How many tries to make at `setpoint`, with a `relearn` after each failure. 0 is off."
    )
    practice_time: float = setting(
        3.0, _SECONDS, "Seconds in which a try must come within `goal_tolerance`. It must then stay for as long again."
    )
    practice_reset: str = setting("", text(), "A Trigger or Empty service that resets the plant between tries.")


def has_extra_cost(settings: Settings) -> bool:
    """Whether the cost has terms beside the quadratic ones, so that its minimum may lie off the reference."""
    return bool(settings.cost or settings.terminal_cost or settings.q_linear.any() or settings.r_linear.any())


def bounds(settings: Settings, letter: str, count: int) -> tuple[Array, Array]:
    """Return the lower and upper bounds of `count` inputs ("u") or states ("x"). Raises SettingError."""
    what = "inputs" if letter == "u" else "states"
    names = f"{letter}_min", f"{letter}_max"
    lower, upper = (per_component(name, getattr(settings, name), count, what) for name in names)
    if (lower > upper).any():
        raise SettingError(f"{names[0]} {lower.tolist()} is above {names[1]} {upper.tolist()}. Swap them.")
    return lower, upper
