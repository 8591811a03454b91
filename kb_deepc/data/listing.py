"""Says what a source holds, and suggests the command that imports it."""

import re
import shlex
from collections import defaultdict
from pathlib import Path

import numpy as np

from kb_deepc.data.bags.bag import Bag, is_bag
from kb_deepc.data.options import ImportOptions
from kb_deepc.data.series import Say, count_of
from kb_deepc.data.signals import fields
from kb_deepc.data.sources import Source, about
from kb_deepc.data.tables.reading import open_table
from kb_deepc.data.tables.table import folded, split_unit
from kb_deepc.data.tables.timing import time_candidates

_SHOWN = 12
_WIDEST = 200
_COMMAND = re.compile(
    r"cmd|command|input|control|effort|torque|force|volt|pwm|duty|throttle|^u(?![a-z])", re.IGNORECASE
)
_WISH = re.compile(r"target|ref|setpoint|desired|feedforward", re.IGNORECASE)
_NO_SIGNALS = re.compile(
    r"Image|CameraInfo|LaserScan|PointCloud|OccupancyGrid|Marker|Log$|ParameterEvent|Diagnostic|Clock|Costmap|Path$"
)
_USUAL_FIELDS = (  # the usual states and inputs of a message, best first
    r"pose\.(pose\.)?position\.[xy]|yaw",
    r"(twist\.)?(linear\.x|angular\.z)",
    r"(position|velocity|effort)\[.*\]",
    r"data(\[\d+\])?",
)


def describe(source: Source, options: ImportOptions, say: Say) -> list[str]:
    """Tell `say` what `source` holds. Return the options that probably import it, or none. Raises DataError."""
    with about(source) as path:
        return _describe_bag(path, say) if is_bag(path) else _describe_table(path, options, say)


def command_line(sources: list[str], words: list[str]) -> str:
    """The `kb-deepc import` command for these sources and options, quoted for a shell."""
    return shlex.join(["kb-deepc", "import", *sources, *words, "-o", "dataset.npz"])


def _describe_bag(path: Path, say: Say) -> list[str]:
    bag, offered = Bag(path, say), defaultdict[str, dict[str, None]](dict)
    decoded = set()
    for key, _, message in bag.messages(None):
        decoded.add(key)
        if not _NO_SIGNALS.search(bag.contents.channels[key].type):
            offered[key].update(dict.fromkeys(name for name in fields(message) if "covariance" not in name))
    guesses = []
    for key, channel in sorted(bag.contents.channels.items()):
        count, (first, last) = bag.contents.counts[key], bag.contents.spans.get(key, (0, 0))
        rate = (
            f", {1e9 * (count - 1) / (last - first):.3g} Hz over {(last - first) / 1e9:.1f} s"
            if last - first > 5e8
            else ""
        )
        names = list(offered[key])
        unread = count and key not in decoded and not _NO_SIGNALS.search(channel.type)
        remark = " (type cannot be read)" if unread else ""
        say(f"{channel.topic}  {channel.type}  {count_of(count, 'message')}{rate}{remark}")
        if names:
            say("    " + " ".join(names if len(names) <= 2 * _SHOWN else [*names[: 2 * _SHOWN], "..."]))
        commands = _COMMAND.search(key.rpartition("/")[2]) is not None
        fitting = [name for name in names if commands or not name.startswith("effort")]
        for rank, pattern in enumerate(_USUAL_FIELDS):
            usual = [f"{channel.topic}:{name}" for name in fitting if re.fullmatch(pattern, name)]
            if len(usual) >= (1 if rank else 3):
                guesses.append((rank, -count, commands, usual[:_SHOWN]))
                break
    states = next((usual for _, _, commands, usual in sorted(guesses) if not commands), [])
    inputs = next((usual for _, _, commands, usual in sorted(guesses) if commands), [])
    return ["--state", *states, "--input", *inputs] if states and inputs else []


def _describe_table(path: Path, options: ImportOptions, say: Say) -> list[str]:
    table = open_table(path, options, say)
    times = time_candidates(table, (), options)
    series = []
    for index, column in enumerate(table.read(range(min(len(table.names), _WIDEST)))):
        name, values = table.names[index], column.values[np.isfinite(column.values)]
        if name not in table.constants:
            span = f"{len(values)} numbers from {values.min():.6g} to {values.max():.6g}" if len(values) else "text"
            say(f"{name}  {span}{'  (time)' if index in times else ''}")
            if len(values) > 1 and np.ptp(values) > 0 and index not in times:
                series.append(name)
    for name, value in table.constants.items():
        say(f"{name}  the single value {value:g}")
    if len(series) < 2:
        return []
    inputs = [name for name in series if _COMMAND.search(name) or re.match("u[A-Z]", name)]
    inputs = [name for name in inputs if "input" in folded(split_unit(name)[0])] or inputs
    inputs = inputs if 0 < len(inputs) < len(series) else series[-1:]
    states = [name for name in series if name not in inputs and not (_COMMAND.search(name) or _WISH.search(name))]
    states = states or [name for name in series if name not in inputs]
    periods = [f"{value:g}" for name, value in table.constants.items() if folded(name) in ("ts", "dt")]
    timing = (
        []
        if any(table.names[index] not in table.constants for index in times)
        else ["--dt", *(periods or ["SECONDS"])[:1]]
    )
    return ["--state", *states[:_SHOWN], "--input", *inputs[:_SHOWN], *timing]
