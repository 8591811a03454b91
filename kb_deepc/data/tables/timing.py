"""Finds a table's time column, reads it as seconds, and undoes its rounding."""

import math
import re
from collections.abc import Collection
from itertools import pairwise

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.data.options import ImportOptions
from kb_deepc.data.series import Say, period_of, round_period
from kb_deepc.data.tables.moments import seconds_of
from kb_deepc.data.tables.table import Column, Table, find_column, folded, split_unit
from kb_deepc.errors import DataError

_UNITS = {
    1.0: ("s", "sec", "secs", "second", "seconds"),
    1e-3: ("ms", "msec", "millis", "millisecond", "milliseconds"),
    1e-6: ("us", "\u03bcs", "usec", "micros", "microsecond", "microseconds"),
    1e-9: ("ns", "nsec", "nanos", "nanosecond", "nanoseconds"),
    60.0: ("min", "minute", "minutes"),
    3600.0: ("h", "hr", "hour", "hours"),
    86400.0: ("d", "day", "days"),
}
_SECONDS_IN = {name: seconds for seconds, names in _UNITS.items() for name in names}
_HEADING = re.compile(
    r"(?:.*[./])?(?:t|tout|(?:sim|ros|unix|wall|log|elapsed|rel|relative|date/?|epoch|utc|host)?"
    r"(?:time|timestamp|stamp)|elapsed|epoch|date|zeit|zeitstempel|temps|tiempo|tempo)(?:in)?"
    rf"(?P<unit>{'|'.join(_SECONDS_IN)})?|(?P<bare>secs?|seconds|millis|micros|milliseconds)"
)


def time_candidates(table: Table, signals: Collection[int], options: ImportOptions) -> list[int]:
    """The column that was named as time, or else those whose heading says so and that are no signal."""
    if options.time:
        return [] if options.time.lower() == "none" else [find_column(table.names, options.time)]
    return [index for index, name in enumerate(table.names) if index not in signals and _heading(name)]


def choose_time(table: Table, found: dict[int, Column], options: ImportOptions, say: Say) -> tuple[Array, float] | None:
    """Return the time of each row in seconds (NaN for none) and its rounding step, or None if there is no time."""
    read = {index: _seconds(table, index, column, options) for index, column in found.items()}
    rising = {index: time for index, time in read.items() if _rises(time[0])}
    if not rising:
        for index in found:
            if options.time or (not options.dt and table.names[index] not in table.constants):
                raise DataError(
                    f"The column '{table.names[index]}' does not hold rising numbers, dates or times. Name another "
                    "with --time, or give --time none and the rows' period with --dt."
                )
            if table.names[index] not in table.constants:
                say(f"Warning: the column '{table.names[index]}' does not rise, so it is not used as time.")
        return None
    index = max(rising, key=lambda index: len(np.unique(rising[index][0])))
    times, rounding, unit = rising[index]
    for other, (theirs, their_rounding, _) in rising.items():
        if np.nanmax(np.abs(theirs - times)) > 2 * their_rounding + 0.01 * np.nanmax(times) and their_rounding < 86400:
            raise DataError(
                f"Both '{table.names[index]}' and '{table.names[other]}' look like time, and they differ. "
                "Name one with --time."
            )
    say(f"Time is the column '{table.names[index]}', read as {unit}.")
    return times, rounding


def regularise(times: Array, rounding: float, dt: float | None) -> Array | None:
    """Return evenly spaced times if `times` differ from such only by rounding and lost rows, else None."""
    steps, period = np.diff(times), period_of(times)
    if not period or (steps < 0).any():
        return None
    if rounding > 1.5 * period or (steps == 0).mean() > 0.1:  # several rows share each time
        usual = steps[steps <= 1.5 * max(rounding, period)]
        period = float(usual.mean()) or period
    odd = np.abs(steps - np.median(steps)) > 0.25 * period
    for tolerance in (rounding, 0.0) if odd.sum() > 3 else (min(rounding, 0.4 * period), 0.0):
        edges = [
            0,
            *(np.flatnonzero(steps > 1.05 * tolerance + (1.0 if tolerance > 0.4 * period else 1.1) * period) + 1),
            len(times),
        ]
        parts = [times[start:stop] for start, stop in pairwise(edges)]
        longest = max(parts, key=len)
        if len(longest) < 3:
            continue
        slope = float(np.polyfit(np.arange(len(longest)), longest - longest[0], 1)[0])
        allowed = 1.05 * tolerance + 0.01 * slope
        if slope <= 0:
            continue
        uneven = float(np.ptp(longest - longest[0] - slope * np.arange(len(longest))))
        simple = round_period(slope, (min(tolerance, 2 * uneven) + 1e-4 * slope) / (slope * len(longest)))
        for period_tried in (simple, slope):
            if all(np.ptp(part - period_tried * np.arange(len(part))) <= allowed for part in parts):
                step = dt if dt and math.isclose(dt, period_tried, rel_tol=2e-3) else period_tried
                lost = [
                    np.clip(np.rint((after[0] - before[-1]) / step), 2, 1e9) - 1 for before, after in pairwise(parts)
                ]
                return step * (np.arange(len(times)) + np.repeat(np.cumsum([0, *lost]), np.diff(edges)))
    return None


def _heading(name: str) -> re.Match[str] | None:
    return _HEADING.fullmatch(folded(split_unit(name)[0])[:200].lstrip("%#"))


def _seconds(table: Table, index: int, column: Column, options: ImportOptions) -> tuple[Array, float, str]:
    """Return the column in seconds from its start, the step that it was rounded to, and how it was read."""
    values, scale, unit = np.where(np.abs(column.values) < 1e20, column.values, np.nan), 1.0, "dates and times"
    if sum(map(bool, column.texts.values())) > np.isfinite(values).sum():
        values = seconds_of(column.texts, len(values))
    elif np.isfinite(values).any():
        unit = _unit(table, index, values[np.isfinite(values)], options)
        scale = _SECONDS_IN[unit]
    known = values[np.isfinite(values)]
    if not len(known):
        return values, 0.0, unit
    rounding = _rounding(known)
    if unit == "dates and times":
        rounding = max([rounding, *(step for step in (60.0, 86400.0) if not (known % step).any())])
    return (values - known[0]) * scale, rounding * scale, unit


def _unit(table: Table, index: int, values: Array, options: ImportOptions) -> str:
    if options.time_unit != "auto":
        return options.time_unit
    name = table.names[index]
    match, suffix = _heading(name), re.split(r"[\s_.]", name)[-1]
    spelt = (split_unit(name)[1], table.units[index].strip("([]) "), match and (match["unit"] or match["bare"]), suffix)
    for unit in spelt:
        if unit and folded(unit) in _SECONDS_IN:
            return folded(unit)
    typical = float(np.median(values))
    if 3e4 < typical < 6e4 or 7.2e5 < typical < 7.6e5:  # the days that spreadsheets and MATLAB count dates in
        if "date" in folded(name):
            return "d"
        if 0 < period_of(values) < 9e-4:
            raise DataError(f"The column '{name}' may be seconds or dates counted in days. Give --time-unit s or d.")
    return next((unit for unit, epoch in (("ns", 1e18), ("us", 1e15), ("ms", 1e12)) if 0.5 < typical / epoch < 5), "s")


def _rounding(values: Array) -> float:
    """The step to which `values` were rounded: by decimals, by significant digits, or as 32-bit floats."""
    top = float(np.abs(values).max()) or 1.0
    finest = 4 * float(np.spacing(top))
    values = values[values != 0][:: max(1, len(values) // 9973)]
    decades = 10.0 ** np.floor(np.log10(np.abs(values)))

    def coarsest(scales: Array | float) -> float:
        for step in 10.0 ** -np.arange(16):
            units = step * np.asarray(scales)
            if (np.abs(values - np.rint(values / units) * units) <= finest).all():
                return float(step * np.max(units / step, initial=0.0))
        return 0.0

    single = float(np.spacing(np.float32(top))) if np.array_equal(values, values.astype(np.float32)) else 0.0
    by_digits = coarsest(decades) if top < 1e8 and len(values) > 20 else 0.0
    return max(coarsest(1.0), by_digits, single, finest)


def _rises(times: Array) -> bool:
    steps = np.diff(times[np.isfinite(times)])
    return bool(len(steps) >= len(times) / 2 - 1 and np.sum(steps > 0) > 2 * np.sum(steps < 0))
