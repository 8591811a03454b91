"""Finds what the plant cannot have done: wrapped angles, wild outliers and resets.

Clean data must pass untouched, so every test compares a step with the signal's own ordinary steps,
and spares what a change of input explains.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from kb_deepc.arrays import Array
from kb_deepc.data.series import Say, Series, Take, period_of, runs

_LONGEST = 5  # samples in a row that can be one outlier
_FEWEST = 3 * _LONGEST  # samples needed to know what is ordinary
_WILD = 12  # an outlier stands this many ordinary steps from its neighbours
_WILD_INPUT = 20  # inputs jump by nature: theirs lie this many times their range outside it


def unwrap(series: Series, say: Say) -> Series:
    """Remove the jumps of an angle, in radians or degrees. Other signals are returned as they are."""
    finite = np.flatnonzero(np.isfinite(series.values))
    for turn in (2 * math.pi, 360.0):
        for low in (-turn / 2, 0.0):
            inside = finite[np.abs(series.values[finite] - low - turn / 2) <= turn / 2 * 1.001]
            steps = np.diff(series.values[inside])
            wraps = np.abs(steps) > turn / 2
            if len(inside) < 0.98 * len(finite) or not wraps.any():
                continue
            if series.is_angle or _wraps_smoothly(steps, wraps, turn):
                values = series.values.copy()
                values[inside] = np.unwrap(values[inside], period=turn)
                say(f"{series.label}: unwrapped as an angle, at {wraps.sum()} places.")
                return replace(series, values=values)
    return series


def _wraps_smoothly(steps: Array, wraps: Array, turn: float) -> bool:
    plain = np.where(wraps, 0.0, np.abs(steps))
    if wraps.all() or np.percentile(plain[~wraps], 90) > turn / 4:
        return False
    nearby = maximum_filter1d(plain, 9)[wraps]
    return bool(np.mean(turn - np.abs(steps[wraps]) <= 2.5 * nearby + 1e-3 * turn) >= 0.6)


def drop_outliers(take: Take, say: Say) -> Take:
    """Return `take` with NaN in place of short, wild excursions."""
    states = [_without(series, _state_outliers(series, take.inputs), say) for series in take.states]
    inputs = [_without(series, _input_outliers(series, states), say) for series in take.inputs]
    return replace(take, states=states, inputs=inputs)


def find_resets(series: Series, inputs: list[Series]) -> Array:
    """Indices at which a state that otherwise moves smoothly lands somewhere else, and stays."""
    known = np.flatnonzero(np.isfinite(series.values))
    if len(known) < _FEWEST:
        return known[:0]
    times, values = series.times[known], series.values[known]
    steps = np.diff(values) / np.maximum(1, np.diff(times) / period_of(series.times))
    size, ordinary = np.abs(steps), _ordinary(steps, 85)
    neighbours = median_filter(size, footprint=[1, 1, 0, 1, 1], mode="mirror")  # the third largest of four
    sudden = (size > 8 * ordinary) | ((size > 2.5 * ordinary) & (size > 20 * _ordinary(np.diff(steps), 75)))
    padded = np.pad(size, 1, mode="reflect")
    jumps = np.flatnonzero(sudden & (size > 5 * neighbours) & (size > 3 * np.maximum(padded[:-2], padded[2:]))) + 1
    if not len(jumps) or max(np.ptp(part) for part in np.split(values, jumps)) <= 5 * ordinary:
        return known[:0]  # it moves by jumps alone, as a stepped or switched signal does
    return known[jumps[~_answers_input(times[jumps], size[jumps - 1], period_of(times), inputs)]]


def _state_outliers(series: Series, inputs: list[Series]) -> Array:
    known = np.flatnonzero(np.isfinite(series.values))
    if len(known) < _FEWEST:
        return known[:0]
    values = series.values[known]
    smooth = median_filter(values, 2 * _LONGEST + 1, mode="mirror")
    steps, away = np.abs(np.diff(values, prepend=values[0])), np.abs(values - smooth)
    ordinary = max(_ordinary(np.diff(smooth), 90), _ordinary(steps, 60))
    local = np.maximum(ordinary, median_filter(steps, 4 * _LONGEST + 1, mode="mirror"))
    wild = (away > _WILD * local) & (away > 0.01 * np.ptp(smooth))
    calm = np.pad(np.abs(np.diff(np.where(wild, smooth, values))), 2)  # calm[i + 1] is the step into sample i
    gaps = np.diff(series.times[known]) > 2.5 * period_of(series.times)

    def abrupt(start: int, stop: int) -> bool:
        """A fast transient builds up or dies away. An outlier comes and goes in one step."""
        if stop - start > 1 and start > 0 and stop < len(values) and (gaps[start - 1] or gaps[stop - 1]):
            return False
        comes = start == 0 or steps[start] > 4 * min(calm[start], _WILD * local[start])
        return bool(comes and (stop == len(values) or steps[stop] > 4 * min(calm[stop + 2], _WILD * local[stop])))

    spans = np.array([span for span in runs(wild) if abrupt(*span)], dtype=int).reshape(-1, 2)
    real = _answers_input(series.times[known[spans[:, 0]]], away[spans[:, 0]], period_of(series.times), inputs)
    return known[[index for start, stop in spans[~real] for index in range(start, stop)]]


def _input_outliers(series: Series, states: list[Series]) -> Array:
    known = np.flatnonzero(np.isfinite(series.values))
    if len(known) < _FEWEST:
        return known[:0]
    values = series.values[known]
    smooth = median_filter(values, 2 * _LONGEST + 1, mode="mirror")
    low, high = np.percentile(values, [2, 98], method="nearest")
    low, high = min(low, smooth.min()), max(high, smooth.max())
    wild = known[(np.maximum(low - values, values - high) > _WILD_INPUT * (high - low)) & (high > low)]
    felt = np.zeros(len(wild), dtype=bool)  # a pulse that was really applied shakes a state
    for state in states if len(wild) else []:
        finite = np.isfinite(state.values)
        times, steps = state.times[finite][1:], np.abs(np.diff(state.values[finite]))
        if len(steps):
            shaken = times[steps > 3 * _ordinary(steps, 75)]
            felt |= _followed(series.times[wild], shaken, _response_time(period_of(state.times)))
            felt |= np.mean(steps == 0) > 0.5 and _followed(series.times[wild], times[steps > 0], period_of(times))
    return wild[~felt]


def _answers_input(times: Array, sizes: Array, period: float, inputs: list[Series]) -> Array:
    """Which events are the plant's answer to an input: most of that input's large changes bring one."""
    answers, window = np.zeros(len(times), dtype=bool), _response_time(period)
    for series in inputs if len(times) else []:
        finite = np.isfinite(series.values)
        changes, moments = np.abs(np.diff(series.values[finite])), series.times[finite][1:] - period / 2
        if not changes.any():
            continue
        large = moments[changes >= changes.max() / 2]
        if np.mean(_followed(large, times, window)) >= 0.5:
            caused = _followed(-times, -moments[changes > 0][::-1], window)
            answers |= caused & (sizes < 20 * np.median(sizes[caused]))
    return answers


def _followed(causes: Array, effects: Array, window: float) -> Array:
    """For each of `causes`, whether one of the rising times `effects` comes within `window` after it."""
    return np.searchsorted(effects, causes + window, "right") > np.searchsorted(effects, causes, "right")


def _response_time(period: float) -> float:
    return max(4 * period, min(0.5, 15 * period))


def _ordinary(steps: Array, percentile: float) -> float:
    """A usual size of step. Steps of zero do not count, so that rest and quantisation do not shrink it."""
    sizes = np.abs(steps[steps != 0])
    return float(np.percentile(sizes, percentile, method="lower")) if len(sizes) else 0.0


def _without(series: Series, outliers: Array, say: Say) -> Series:
    if not len(outliers):
        return series
    shown = ", ".join(f"{series.values[index]:.4g} at {series.times[index]:.2f} s" for index in outliers[:5])
    more = ", ..." if len(outliers) > 5 else ""
    say(f"Warning: {series.label}: dropped {len(outliers)} wild outliers ({shown}{more}). --glitches keep keeps them.")
    values = series.values.copy()
    values[outliers] = np.nan
    return replace(series, values=values)
