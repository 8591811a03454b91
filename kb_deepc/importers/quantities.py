"""Tells whether a signal is a position, rate or effort from its name, and finds servos: states that track an input."""

import re
from enum import Enum

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.dataset import Dataset
from kb_deepc.importers.signals import Signal
from kb_deepc.importers.thresholds import MAX_FIT_ROWS

_LAGS = 6  # the order of the ARX model that gives a servo's DC gain. More cover a longer delay, but need more data
_GAIN_TOLERANCE = 0.3  # how far that gain may be from 1. Backlash and gravity lower it
_STEADY_TIME = 2.0  # seconds of moving average. Shorter mistakes lag for error; longer averages the load away


class Quantity(Enum):
    """A physical quantity, with the words that name it. If a name matches two, the one listed first wins."""

    RATE = "vel velocity velocities speed twist linear angular rate rpm"
    EFFORT = "effort efforts torque torques force wrench thrust current voltage pwm accel acceleration accelerations"
    POSITION = "pos position positions"


def named_in(text: str) -> Quantity | None:
    """Return the quantity that a word of `text` names."""
    words = set(re.findall("[a-z]+", text.lower()))
    return next((quantity for quantity in Quantity if words & set(quantity.value.split())), None)


def quantity(signal: Signal) -> Quantity | None:
    """Return the quantity named by the signal's field, or else by its name, or else by its topic, last level first."""
    texts = [" ".join(name for name, _ in signal.steps), signal.name, *reversed(signal.topic.split("/"))]
    return next(filter(None, map(named_in, texts)), None)


def is_rate(signal: Signal) -> bool:
    """Whether a state is a speed, also if a plant sends it as `position[speed]` for want of a better field."""
    return quantity(signal) is Quantity.RATE or named_in(joint_of(signal)) is Quantity.RATE


def joint_of(signal: Signal) -> str:
    """Return the joint's name in a signal such as `position[elbow]`, or an empty text."""
    key = signal.steps[-1][1]
    return key if isinstance(key, str) else ""


def following_errors(data: Dataset) -> Array:
    """Return the RMS of u - x for each input and state (nu, nx), or infinity where their DC gain is not near 1."""
    x, u = data.states, data.inputs
    lags = min(_LAGS, (max(len(inputs) for _, inputs in data.episodes) + 1) // 2)
    at_x, at_u = _window_starts(data, lags)
    rows = slice(None, None, 1 + len(at_u) // MAX_FIT_ROWS)
    at_x, at_u = at_x[rows, None] + np.arange(lags + 1), at_u[rows, None] + np.arange(lags)
    after, errors = x[_window_starts(data, 1)[0] + 1], np.full((data.nu, data.nx), np.inf)
    offsets = np.abs(u.mean(axis=0)[:, None] - after.mean(axis=0))
    for command, state in np.argwhere(offsets < 2 * u.std(axis=0)[:, None]):
        if abs(_dc_gain(x[at_x, state], u[at_u, command]) - 1) <= _GAIN_TOLERANCE:
            errors[command, state] = np.sqrt(np.mean((u[:, command] - after[:, state]) ** 2))
    return errors


def _window_starts(data: Dataset, length: int) -> tuple[Array, Array]:
    """Return where each window of `length` steps within an episode starts, in the stacked states and inputs."""
    steps = [len(u) for _, u in data.episodes]
    episode = np.repeat(np.arange(len(steps)), steps)
    starts = np.flatnonzero(np.arange(len(episode)) + length <= np.cumsum(steps)[episode])
    return starts + episode[starts], starts


def _dc_gain(x: Array, u: Array) -> float:
    """The DC gain of an ARX model fitted to windows `x` (n, lags + 1) and `u` (n, lags). Infinity if it has none."""
    rows, lags = np.hstack([u, x]), u.shape[1]
    rows = rows - rows.mean(axis=0)
    fit = np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=1e-8)[0]
    denominator = 1 - fit[lags:].sum()
    return float(fit[:lags].sum() / denominator) if denominator > 0 else np.inf


def steady_state_errors(data: Dataset) -> Array:
    """Return the peak moving average of u - x (nu, nx), in magnitude: a servo's steady-state error, as from gravity."""
    length = min(max(len(u) for _, u in data.episodes), max(1, round(_STEADY_TIME / data.dt)))
    at_x, at_u = _window_starts(data, length)
    x, u = np.cumsum(data.states, axis=0), np.cumsum(np.vstack([np.zeros(data.nu), data.inputs]), axis=0)
    states, inputs = x[at_x + length] - x[at_x], u[at_u + length] - u[at_u]
    return np.array([np.abs(command[:, None] - states).max(axis=0) for command in inputs.T]) / length
