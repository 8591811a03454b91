"""What a controller learns from when position commands were recorded about one pose, and must serve all others."""

import dataclasses
from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.config.command_kind import Servos, find_servos
from kb_deepc.config.nodes import ControllerConfig
from kb_deepc.config.parameters import bounds
from kb_deepc.data.dataset import Dataset
from kb_deepc.data.quantities import is_rate
from kb_deepc.settings import Settings

COVERED = 0.5  # of a position command's range: with less in the data, nothing nonlinear is learnt unasked
PIECES = 8  # for each servo. With fewer, some mix of the joints would not be moved
BLUR = 2e-3  # of a state's range: noise that keeps a fit to exact data from leaning on its last digits
FARTHEST = 30.0  # times the data's range: a wider spread would bury the motion under the ridge


class Lesson(NamedTuple):
    """What to pass to `make_controller`, and a sentence if that is not what was given."""

    data: Dataset
    settings: Settings
    note: str = ""


def lesson(config: ControllerConfig, data: Dataset) -> Lesson:
    """Raises SettingError.

    Far from a small recording, a fitted polynomial is wild, and even a linear fit's gain of 0.95 is a large error.
    But a servo follows its command alike at every pose, up to its sag. So the fit is linear, and is shown that.
    """
    settings, servos = config.settings, find_servos(config, (data.state_names, data.input_names), data)
    lower, upper = (bound[servos.inputs] for bound in bounds(settings, "u", data.nu))
    recorded = np.ptp(data.inputs, axis=0)[servos.inputs]
    may_be_linear = settings.method in ("auto", "kl-deepc") and settings.lifting in ("auto", (), ("none",))
    usual = (settings.formulation, settings.frame) == ("causal", "world")
    if not (may_be_linear and usual) or (recorded >= COVERED * (upper - lower)).all():
        return Lesson(data, settings)
    linear = dataclasses.replace(settings, method="kl-deepc", lifting=(), past=settings.lags)
    note = "The data covers little of the joints' ranges, so the predictor is linear"
    signals = config.topics.state_signals(data.state_names)
    if all(index in servos.states or is_rate(signal) for index, signal in enumerate(signals)):
        reach = np.minimum(upper - lower, FARTHEST * recorded) / 2
        data, note = (
            _scattered(data, servos, reach, settings.lags + settings.horizon),
            f"{note}, and alike at every pose",
        )
    return Lesson(data, linear, f"{note}. Name a lifting to change that.")


def _scattered(data: Dataset, servos: Servos, reach: Array, window: int) -> Dataset:
    """Cut the data into pieces that keep every `window`, and move each one's joints and commands together."""
    rng, episodes = np.random.default_rng(0), []
    blur = BLUR * np.ptp(data.states, axis=0)
    length = max(1, data.samples // (PIECES * len(servos.inputs)))
    for states, inputs in data.episodes:
        for first in range(0, max(1, len(inputs) - window + 1), length):
            last, shift = first + length + window - 1, rng.uniform(-reach, reach)
            x, u = states[first : last + 1].copy(), inputs[first:last].copy()
            x += blur * rng.standard_normal(x.shape)
            x[:, servos.states] += shift
            u[:, servos.inputs] += shift
            episodes.append((x, u))
    return data.with_episodes(episodes)
