"""Warnings that the plant is not where, or not as, the data showed it."""

import math

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.control.controller import Controller
from kb_deepc.data.dataset import Dataset
from kb_deepc.supervision.faults import Faults

MARGIN = 0.1  # of the data's range
WINDOWS = 100
SMOOTHING = 0.1


class Monitor:
    """Compares live states with the data's range, and with what was predicted for them.

    A state's mean prediction error may reach 4 times its size on the data, or a tenth of the
    state's usual change in one period, whichever is more.
    """

    def __init__(self, data: Dataset, controller: Controller, faults: Faults) -> None:
        self._names, self._faults = data.state_names, faults
        states = data.states
        self._low, self._high = states.min(axis=0), states.max(axis=0)
        self._margin = MARGIN * (self._high - self._low)
        change = np.sqrt(sum((np.diff(x, axis=0) ** 2).sum(axis=0) for x, _ in data.episodes) / data.samples)
        self._allowed = np.maximum(np.maximum(4 * _error_on_data(data, controller), 0.1 * change), 1e-12)
        if controller.settings.frame == "planar":  # a pose has no range, and x and y mean the same
            self._margin[:3] = math.inf
            self._allowed[:2] = self._allowed[:2].max()
        self._mean = np.zeros(data.nx)
        self.error = math.nan  # the largest component of the last one-step error

    def check(self, state: Array, predicted: Array | None) -> None:
        """Look at a state, (nx,), and at its prediction from one period before, if there is one."""
        outside = (state < self._low - self._margin) | (state > self._high + self._margin)
        if outside.any():
            index = int(outside.argmax())
            self._faults.report(
                "outside_data",
                f"{self._names[index]} is {state[index]:.3g}, outside the data's range of {self._low[index]:.3g} "
                f"to {self._high[index]:.3g}. Record data there too.",
            )
        if predicted is None:
            return
        error = np.abs(state - predicted)
        self.error = float(error.max())
        share = np.fmin(error, 5 * self._allowed) / self._allowed  # capped, as one jump is not a trend
        self._mean += SMOOTHING * (share - self._mean)
        if self._mean.max() > 1:
            index = int(self._mean.argmax())
            self._faults.report(
                "prediction_error",
                f"The prediction error of {self._names[index]} has grown past {self._allowed[index]:.3g} a step, "
                "far more than on the data. Record again, or set offset_free for a load.",
            )


def safe_input_warning(data: Dataset, safe: Array) -> str:
    """Return a sentence if the safe input, where it is not NaN, lies outside the recorded inputs."""
    low, high = data.inputs.min(axis=0), data.inputs.max(axis=0)
    margin = MARGIN * (high - low)
    outside = [
        f"{safe[index]:g} for {data.input_names[index]}, whose data runs from {low[index]:.3g} to {high[index]:.3g}"
        for index in np.flatnonzero((safe < low - margin) | (safe > high + margin))
    ]
    return f"safe_input is {'; '.join(outside)}. Check that it is safe, or set another." if outside else ""


def _error_on_data(data: Dataset, controller: Controller) -> Array:
    """The RMS one-step prediction error of each state, over windows spread through the data."""
    past, horizon = controller.settings.lags, controller.settings.horizon
    counts = np.array([max(0, len(u) - past - horizon + 1) for _, u in data.episodes])
    ends = np.cumsum(counts)
    errors = []
    for window in np.unique(np.linspace(0, ends[-1] - 1, WINDOWS).astype(int)) if ends[-1] else ():
        episode = int(np.searchsorted(ends, window, side="right"))
        (x, u), start = data.episodes[episode], window - ends[episode] + counts[episode]
        predicted = controller.predict(x[start : start + past + 1], u[start : start + past + horizon])
        errors.append(predicted[0] - x[start + past + 1])
    return np.sqrt(np.mean(np.square(errors), axis=0)) if errors else np.zeros(data.nx)
