"""Reads signals from a table."""

from pathlib import Path

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.data.options import ImportOptions
from kb_deepc.data.series import Say, Series, Take, count_of, in_order, jumps_back, period_of
from kb_deepc.data.signals import free_name, split_name
from kb_deepc.data.tables.matlab import MatTable
from kb_deepc.data.tables.table import MAX_BYTES, Column, Table, find_column, folded, split_unit
from kb_deepc.data.tables.text import TextTable
from kb_deepc.data.tables.timing import choose_time, regularise, time_candidates
from kb_deepc.errors import DataError, SettingError, brief


def open_table(path: Path, options: ImportOptions, say: Say) -> Table:
    """Raises DataError if the file is too large, or is no table."""
    if path.stat().st_size > MAX_BYTES:
        raise DataError(f"It is larger than the limit of {MAX_BYTES >> 30} GiB for a table. Import it in parts.")
    with path.open("rb") as file:
        is_mat = file.read(10) in (b"MATLAB 5.0", b"MATLAB 7.3") or path.suffix.lower() == ".mat"
    return MatTable(path) if is_mat else TextTable(path, options.decimal, say)


def read_table(
    path: Path, states: list[str], inputs: list[str], options: ImportOptions, say: Say
) -> tuple[list[Take], list[str]]:
    """Return the takes of these columns, and their names in a dataset. Raises DataError."""
    table = open_table(path, options, say)
    wanted, names = _resolve(table, states + inputs)
    candidates = time_candidates(table, wanted, options)
    columns = table.read(wanted + candidates)
    labels, count = [table.names[index] for index in wanted], len(columns[0].values)
    for position, (label, column) in enumerate(zip(labels, columns, strict=False)):
        _check(table, label, column, say)
        if len(column.values) != count and (position < len(states) or len(column.values) != count - 1):
            raise DataError(
                f"'{labels[0]}' has {count} samples and '{label}' has {len(column.values)}. "
                "Name signals of one recording."
            )
    found = {
        index: one for index, one in zip(candidates, columns[len(wanted) :], strict=True) if len(one.values) == count
    }
    if options.time and candidates and not found:
        raise DataError(
            f"'{options.time}' does not have the {count} samples of '{labels[0]}'. Name another with --time."
        )
    timed = choose_time(table, found, options, say)
    say(f"Read {count} rows.")
    takes = []
    for rows, times, regular in _stretches(table, timed, count, options, say):
        series = [_series(label, column, rows, times) for label, column in zip(labels, columns, strict=False)]
        dense = all(len(one.times) > 0.7 * len(times) for one in series)
        takes.append(Take(series[: len(states)], series[len(states) :], regular and dense))
    return takes, names


def _resolve(table: Table, texts: list[str]) -> tuple[list[int], list[str]]:
    indices: list[int] = []
    names: list[str] = []
    for text in texts:
        name, heading = ("", text) if text in table.names else split_name(text)
        if heading in table.constants and heading not in table.names:
            raise DataError(
                f"'{heading}' is a single number, not a series. Choose from: {', '.join(table.names[:50])}."
            )
        index = find_column(table.names, heading)
        if index in indices or name in names:
            raise SettingError(f"{brief(text)} repeats an earlier signal or name. Name each once.")
        indices.append(index)
        names.append(name or free_name([split_unit(heading)[0], heading], names))
    return indices, names


def _check(table: Table, label: str, column: Column, say: Say) -> None:
    words = {row: text for row, text in column.texts.items() if text}
    numbers = int(np.isfinite(column.values).sum())
    example = next((f"{table.place(row)} has {brief(text)}" for row, text in words.items()), "")
    if numbers < 2 or len(words) > numbers:
        raise DataError(
            f"The column '{label}' is not a series of numbers: {example or f'it has {numbers}'}. Name another."
        )
    if words:
        say(f"Warning: the column '{label}' has {count_of(len(words), 'unreadable cell')}: {example}.")


def _stretches(
    table: Table, timed: tuple[Array, float] | None, count: int, options: ImportOptions, say: Say
) -> list[tuple[Array, Array, bool]]:
    """Return (rows, their times, whether they are evenly spaced) for each stretch between jumps back in time."""
    if timed is None:
        if not options.dt:
            periods = [
                f" '{name}' holds {value:g}." for name, value in table.constants.items() if folded(name) in ("ts", "dt")
            ]
            raise DataError(
                "No time column was found. Name it with --time, or give the seconds between rows with --dt."
                + "".join(periods)
            )
        say(f"There is no time column: rows are taken to be {options.dt:g} s apart.")
        return [(np.arange(count), options.dt * np.arange(count), True)]
    times, rounding = timed
    known = np.flatnonzero(np.isfinite(times))
    if len(known) < count:
        first = int(np.flatnonzero(~np.isfinite(times))[0])
        say(f"Warning: dropped {count_of(count - len(known), 'row')} with no time (the first is {table.place(first)}).")
    if len(cuts := jumps_back(times[known])):
        say(
            f"Time jumps back {count_of(len(cuts), 'time')} (first at {table.place(known[cuts[0]])}): "
            "each starts an episode."
        )
    stretches = []
    for rows in np.split(known, cuts):
        rows = rows[np.argsort(times[rows], kind="stable")]
        even = regularise(times[rows], rounding, options.dt)
        if even is None and len(single := rows[in_order(times[rows])]) < len(rows):
            even = regularise(times[single], rounding, options.dt)
            if even is not None:
                say(f"Warning: dropped {count_of(len(rows) - len(single), 'row')} with the time of another.")
                rows = single
        stretches.append((rows, times[rows] - times[rows[0]] if even is None else even, even is not None))
    period = period_of(max(stretches, key=lambda one: len(one[0]))[1])
    if options.dt and period > 20 * options.dt and options.time_unit == "auto":
        raise DataError(
            f"By the time column, rows are {period:g} s apart, but --dt is {options.dt:g}. Give the column's unit "
            "with --time-unit, or ignore the column with --time none."
        )
    return stretches


def _series(label: str, column: Column, rows: Array, times: Array) -> Series:
    """A blank cell is a lost value in a column that is mostly filled, and no sample in a sparse one."""
    blank = np.isin(rows, [row for row, text in column.texts.items() if not text]) | (rows >= len(column.values))
    filled = np.flatnonzero(~blank)
    if len(filled) > 0.7 * np.ptp(filled if len(filled) else 0):
        filled = np.arange(filled[0], filled[-1] + 1)
    filled = filled[in_order(times[filled])]
    return Series(label, times[filled], column.values[rows[filled]])
