"""Reads signals from a bag, in one pass that keeps only their numbers."""

import math
from array import array
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.data.bags import collected
from kb_deepc.data.bags.bag import Bag
from kb_deepc.data.bags.clocks import Origins, Stream, align
from kb_deepc.data.bags.storage import may_mean, topic_key
from kb_deepc.data.dataset import Dataset
from kb_deepc.data.options import ImportOptions
from kb_deepc.data.series import MAX_SAMPLES, Say, Series, Take, in_order, period_of, round_period
from kb_deepc.data.signals import MissingElementError, Signal
from kb_deepc.errors import DataError


def read_bag(path: Path, signals: list[Signal], states: int, options: ImportOptions, say: Say) -> list[Take] | Dataset:
    """Return the takes of `signals`, of which the first `states` are states. Raises DataError.

    A bag with the collector's own transitions gives them as a Dataset, since they need no grid.
    """
    bag, logs = Bag(path, say), dict[str, _Log]()
    kept: dict[str, collected.Collected] = {}
    for order, (key, time, message) in enumerate(bag.messages([collected.TOPIC, *(one.topic for one in signals)])):
        if key not in logs:
            logs[key] = _Log(key, [signal for signal in signals if may_mean(signal.topic, key)])
            if may_mean(collected.TOPIC, key):
                kept[key] = collected.Collected(signals, states)
        logs[key].add(order, time, message)
        if key in kept:
            kept[key].add(message)
    if len(serving := [key for key in kept if kept[key].serves(options.dt)]) == 1:
        say(f"Using the transitions that the collector kept, from /{serving[0]}.")
        own = kept[serving[0]]
        return Dataset(own.episodes(), options.dt or round_period(own.dt, 1e-9 / own.dt))

    channels = [bag.require(signal.topic) for signal in signals]
    for channel in channels:
        if topic_key(channel.topic) not in logs:
            raise DataError(f"No message of {channel.topic} decodes as {channel.type}. Copy or record the bag again.")
    used = {channel.topic: logs[topic_key(channel.topic)] for channel in channels}
    for topic, log in used.items():
        log.check()
        say(f"{topic}: read {len(log.order)} messages.")
    first_received = min(log.received[0] for log in used.values())
    first_stamp = next((stamp for log in used.values() for stamp in log.stamps if stamp), 0)
    streams = [log.stream(topic, first_received, first_stamp) for topic, log in used.items()]
    takes = []
    for piece in align(streams, Origins(first_received / 1e9, first_stamp / 1e9), options.clock, say):
        timed = dict(zip(used, piece, strict=True))
        series = [
            used[channel.topic].series(signal, *timed[channel.topic], say)
            for signal, channel in zip(signals, channels, strict=True)
        ]
        answered = channels[-1].type.endswith("JointState") and _in_lockstep(series[0].times, series[-1].times)
        takes.append(Take(series[:states], series[states:], regular=answered))
    return takes


def _in_lockstep(states: Array, commands: Array) -> bool:
    """Whether each command carries the stamp of a state, as ours do. A state with no command then ends an episode."""
    if len(commands) < 3 or np.isin(commands, states).mean() < 0.9:
        return False
    steady = [np.abs(np.diff(times) - period_of(states)) < 1e-6 for times in (states, commands)]
    return all(one.mean() > 0.8 for one in steady)


class _Log:
    """The times and values of one topic."""

    def __init__(self, key: str, signals: Sequence[Signal]) -> None:
        self.key = key
        self.order, self.received, self.stamps = array("q"), array("q"), array("q")
        self.has_header = False
        self.values = {signal: array("d") for signal in signals}
        self.absent = {signal: array("q") for signal in signals}
        self.errors: dict[Signal, DataError] = {}

    def add(self, order: int, time: int, message: Any) -> None:
        if len(self.order) >= MAX_SAMPLES:
            raise DataError(f"/{self.key} has more than the limit of {MAX_SAMPLES:,} messages. Import it in parts.")
        for signal, values in self.values.items():
            try:
                values.append(signal.read(message))
            except DataError as error:
                if not isinstance(error, MissingElementError) and topic_key(signal.topic) == self.key:
                    raise  # at once, rather than after a long bag
                self.errors.setdefault(signal, error)
                self.absent[signal].append(len(values))
                values.append(math.nan)
        stamp = _stamp(message)
        self.has_header |= stamp is not None
        self.order.append(order)
        self.received.append(time)
        self.stamps.append(stamp or 0)

    def check(self) -> None:
        """Raise the error of a signal that no message had."""
        for signal, absent in self.absent.items():
            if len(absent) == len(self.order):
                raise self.errors[signal]

    def stream(self, topic: str, first_received: int, first_stamp: int) -> Stream:
        stamps = np.asarray(self.stamps)
        return Stream(
            topic,
            np.arange(len(stamps)),
            np.asarray(self.order),
            (np.asarray(self.received) - first_received) / 1e9,
            np.where(stamps == 0, np.nan, (stamps - first_stamp) / 1e9) if self.has_header else None,
        )

    def series(self, signal: Signal, rows: Array, times: Array, say: Say) -> Series:
        present = ~np.isin(rows, self.absent[signal])  # joints often come from several publishers
        order = in_order(times[present])
        if not present.all():
            say(f"{signal}: {np.sum(~present)} of {len(rows)} messages do not have it; using the others.")
        if len(order) < present.sum():
            say(f"Warning: {signal}: dropped {present.sum() - len(order)} samples that repeat the time of another.")
        values = np.asarray(self.values[signal])[rows[present][order]]
        return Series(str(signal), times[present][order], values, signal.is_angle)


def _stamp(message: Any) -> int | None:
    """The header stamp in nanoseconds. A list of transforms goes by its first."""
    if len(getattr(message, "transforms", ())) and not hasattr(message, "header"):
        message = message.transforms[0]
    stamp = getattr(getattr(message, "header", message), "stamp", None)
    return int(stamp.sec) * 10**9 + int(stamp.nanosec) if stamp is not None and hasattr(stamp, "nanosec") else None
