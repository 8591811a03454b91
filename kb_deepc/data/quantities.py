"""What a signal measures, as far as its words or its recording tell."""

import re
from enum import Enum

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.data.dataset import Dataset
from kb_deepc.data.signals import Signal

LAGS = 6  # periods of delay and lag that the fit of a servo's gain can cover
GAIN_ERROR = 0.3  # how far a servo's steady gain may be from 1. Backlash and gravity lower it
MOST_ROWS = 20_000
SAG_WINDOW = 2.0  # seconds: a shorter mean keeps more of the servo's lag, and a longer one hides more of its load


class Quantity(Enum):
    """Each value holds the words that name the quantity. Where words of two stand together, the earlier one counts."""

    RATE = "vel velocity velocities speed twist linear angular rate rpm"
    EFFORT = "effort efforts torque torques force wrench thrust current voltage pwm accel acceleration accelerations"
    POSITION = "pos position positions"


def _named_in(text: str) -> Quantity | None:
    words = set(re.findall("[a-z]+", text.lower()))
    return next((quantity for quantity in Quantity if words & set(quantity.value.split())), None)


def quantity(signal: Signal) -> Quantity | None:
    """Return what the signal's field says, or else its name, or else its topic from the last level up."""
    texts = [" ".join(name for name, _ in signal.steps), signal.name, *reversed(signal.topic.split("/"))]
    return next(filter(None, map(_named_in, texts)), None)


def is_rate(signal: Signal) -> bool:
    """Whether a state is a speed, also if a plant sends it as `position[speed]` for want of a better field."""
    return quantity(signal) is Quantity.RATE or _named_in(joint_of(signal)) is Quantity.RATE


def joint_of(signal: Signal) -> str:
    """Return the joint's name in a signal such as `position[elbow]`, or an empty text."""
    key = signal.steps[-1][1]
    return key if isinstance(key, str) else ""


def following_error(data: Dataset, command: int, state: int) -> float:
    """Return the RMS distance between an input and a state that settles at that input's value, or else infinity."""
    pairs = [(x[:, state], u[:, command]) for x, u in data.episodes]
    distance = np.concatenate([u - x[1:] for x, u in pairs])
    spread = np.concatenate([u for _, u in pairs]).std()
    if abs(distance.mean()) >= 2 * spread or abs(_steady_gain(pairs) - 1) > GAIN_ERROR:
        return np.inf
    return float(np.sqrt(np.mean(distance**2)))


def _steady_gain(pairs: list[tuple[Array, Array]]) -> float:
    lags = min(LAGS, (max(len(u) for _, u in pairs) + 1) // 2)
    windows = np.lib.stride_tricks.sliding_window_view
    rows = np.vstack([np.hstack([windows(u, lags), windows(x, lags + 1)]) for x, u in pairs if len(u) >= lags])
    rows = rows[:: 1 + len(rows) // MOST_ROWS]
    rows = rows - rows.mean(axis=0)
    fit = np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=1e-8)[0]
    pull = 1 - fit[lags:].sum()
    return float(fit[:lags].sum() / pull) if pull > 0 else np.inf


def sag(data: Dataset, command: int, state: int) -> float:
    """Return the largest lasting distance between a servo's command and its position, as under gravity."""
    length = min(max(len(u) for _, u in data.episodes), max(1, round(SAG_WINDOW / data.dt)))
    sums = [np.cumsum(np.r_[0, u[:, command] - x[1:, state]]) for x, u in data.episodes if len(u) >= length]
    return max(float(np.abs(total[length:] - total[:-length]).max()) for total in sums) / length
