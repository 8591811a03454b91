"""Lists the columns of tables, and guesses which are states and inputs."""

import math
import re
from collections.abc import Sequence

import numpy as np

from kb_deepc.data.guessing.guess import COMMAND, MOST, Guess, is_signal
from kb_deepc.data.guessing.survey import SHOWN
from kb_deepc.data.options import ImportOptions
from kb_deepc.data.series import Say, count_of, period_of
from kb_deepc.data.tables import headings
from kb_deepc.data.tables.runs import RunTable
from kb_deepc.data.tables.table import Table, folded, split_unit
from kb_deepc.data.tables.timing import Clocks
from kb_deepc.errors import brief

_WIDEST = 200  # columns of a table that are listed
_FEWEST = 10  # samples: a shorter variable beside longer ones holds settings
_WISH = re.compile(r"target|ref|setpoint|desired|feedforward|^r$|reward|done$|(^|_)is_", re.IGNORECASE)
_LAYOUTS = (  # patterns for the states and for the inputs of formats that fix their names, best first
    (r"observation\.state\[.*", r"action\[.*"),
    (r"vehicle_angular_velocity:xyz\[.*", r"vehicle_torque_setpoint:xyz\[.*|actuator_controls_0:control\[[012]\]"),
    (r"vehicle_attitude:(roll|pitch|yaw)speed", r"actuator_controls_0:control\[[012]\]"),
)


def guess_columns(tables: Sequence[Table], options: ImportOptions, say: Say) -> Guess:
    """Tell `say` what the tables of one source hold, and return the likeliest signals. Raises DataError."""
    alike = all(table.names == tables[0].names for table in tables)
    if alike and len(tables) > 1:
        say(f"{len(tables)} tables with the same columns. The first is {tables[0].title}:")
    series, timed = [], True
    for table in tables[:1] if alike else tables:
        prefix = "" if alike else f"{table.title}:"
        names, has_time = _list_topic(table, say) if table.is_topic else _list(table, prefix, options, say)
        series += [prefix + name for name in names]
        timed &= has_time or not (names and alike)
    if isinstance(tables[0], RunTable):
        return Guess(tables[0].states, tables[0].inputs)
    constants = tables[0].constants.items()
    dt = None if timed else next((value for name, value in constants if folded(name) in ("ts", "dt")), math.nan)
    for patterns in _LAYOUTS:
        states, inputs = ([name for name in series if re.fullmatch(pattern, name)] for pattern in patterns)
        if states and inputs:
            return Guess(states, inputs, dt=dt)
    if len(series) < 2 or tables[0].is_topic:
        return Guess(dt=dt)
    inputs = [name for name in series if _is_command(name) and not re.search("(^|_)is_", name)]
    inputs = [name for name in inputs if "input" in folded(split_unit(name)[0])] or inputs
    notes = []
    if not 0 < len(inputs) < len(series):
        inputs, notes = series[-1:], ["No heading tells which column is the input, so the last was taken."]
    states = [name for name in series if name not in inputs and not (_is_command(name) or _WISH.search(name))]
    states = states or [name for name in series if name not in inputs]
    return Guess(states[:MOST], inputs[:MOST], dt=dt, notes=notes)


def _is_command(name: str) -> bool:
    return bool(COMMAND.search(name) or re.match(r"u[A-Z]|Q\d?$|(?i:drive)$", split_unit(name)[0]))


def _list(table: Table, prefix: str, options: ImportOptions, say: Say) -> tuple[list[str], bool]:
    """Return the names of the columns that may be signals, and whether one is a time."""
    clocks, aliases = Clocks(table, (), options, say), {index: alias for alias, index in table.aliases.items()}
    series, timed = [], False
    columns = table.read(range(min(len(table.names), _WIDEST)))
    fewest = min(_FEWEST, max((len(column.values) for column in columns), default=0))
    for index, column in enumerate(columns):
        name, values = aliases.get(index, table.names[index]), column.values[np.isfinite(column.values)]
        if name in table.constants:
            continue
        is_time = clocks.may_use(index, column)
        span = f"{len(values)} numbers from {values.min():.6g} to {values.max():.6g}" if len(values) else "empty"
        span = span if len(column.texts) <= len(values) else f"text such as {brief(next(iter(column.texts.values())))}"
        say(f"{prefix}{name}  {span}{'  (time)' if is_time else ''}")
        is_label = headings.is_episode(name) or (headings.is_key(name) and not (values % 1).any())
        is_series = len(values) > len(column.texts) and len(column.values) >= fewest
        if is_series and not is_time and not is_label and is_signal(name, values):
            series.append(name)
        timed |= is_time
    if len(table.names) > _WIDEST:
        say(f"... and {count_of(len(table.names) - _WIDEST, 'more column')}")
    for name, kind in table.unread.items() if table.has_rows else ():
        say(f"{prefix}{name}  not read: {kind[:60]}")
    for name, value in table.constants.items():
        say(f"{prefix}{name}  the single value {value:g}")
    return series, timed


def _list_topic(table: Table, say: Say) -> tuple[list[str], bool]:
    columns = dict(zip(table.names, table.read(range(len(table.names))), strict=True))
    period = period_of(columns["timestamp"].values) if "timestamp" in columns else 0.0
    count = max((len(column.values) for column in columns.values()), default=0)
    say(f"{table.title}  {count_of(count, 'sample')}" + (f", {1e6 / period:.3g} Hz" if period else ""))
    names = [name for name, column in columns.items() if is_signal(name, column.values)]
    if names:
        say("    " + " ".join(names[:SHOWN] + ["..."] * (len(names) > SHOWN)))
    return names, True
