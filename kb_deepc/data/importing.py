"""From bags and tables to a dataset."""

import logging
import math
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.data.bags.bag import is_bag
from kb_deepc.data.bags.reading import read_bag
from kb_deepc.data.dataset import Dataset
from kb_deepc.data.grid import natural_dt, resample
from kb_deepc.data.options import ImportOptions
from kb_deepc.data.series import Say, Take
from kb_deepc.data.signals import Signal, short_names
from kb_deepc.data.sources import Source, about
from kb_deepc.data.tables.reading import read_table
from kb_deepc.errors import DataError, SettingError, brief

_LOGGER = logging.getLogger("kb_deepc")


def import_recordings(
    sources: Source | Sequence[Source],
    states: Sequence[str],
    inputs: Sequence[str],
    dt: float | None = None,
    *,
    report: Say | None = None,
    **options: Any,
) -> Dataset:
    """Read bags and tables into one dataset. Each source gives one episode, or more where it is broken.

    A signal is a column name or `TOPIC:FIELD`, optionally with `NAME=` in front. `options` are those of
    `ImportOptions`. `report` is called with a sentence for each choice made and for everything dropped;
    by default they go to the logger `kb_deepc`. Raises DataError or SettingError.
    """
    chosen = ImportOptions.parse({**options, "dt": dt})
    states, inputs = _signals(states, "state"), _signals(inputs, "input")
    listed = [sources] if isinstance(sources, str | os.PathLike) or not isinstance(sources, Iterable) else list(sources)
    if not listed:
        raise SettingError("Name at least one bag or table to import.")
    if repeated := [text for text in states + inputs if (states + inputs).count(text) > 1]:
        raise SettingError(f"The signal {brief(repeated[0])} is named twice. Name each once, as a state or an input.")

    voices = [_voice(report, f"{source}: " if len(listed) > 1 else "") for source in listed]
    readings = []
    for source, say in zip(listed, voices, strict=True):
        with about(source) as path, np.errstate(all="ignore"):
            readings.append(_read(path, states, inputs, chosen, say))
    dt = chosen.dt or _common_dt([reading for reading, _ in readings], _voice(report, ""))

    episodes: list[tuple[Array, Array]] = []
    for source, say, (reading, _) in zip(listed, voices, readings, strict=True):
        with about(source), np.errstate(all="ignore"):
            episodes += _episodes(reading, dt, chosen, say)
    names = readings[0][1]
    return Dataset(episodes, dt, names[: len(states)], names[len(states) :])


def _signals(texts: Sequence[str], kind: str) -> list[str]:
    listed = list(texts) if isinstance(texts, Iterable) and not isinstance(texts, str) else [texts]
    if not listed or not all(isinstance(text, str) and text.strip() for text in listed):
        raise SettingError(f"Name at least one {kind} (--{kind}), each as a column or TOPIC:FIELD, not {brief(texts)}.")
    return [str(text) for text in listed]


def _voice(report: Say | None, prefix: str) -> Say:
    """Return the function that passes on each different sentence once."""
    said: set[str] = set()

    def say(sentence: str) -> None:
        if sentence not in said:
            said.add(sentence)
            if report:
                report(prefix + sentence)
            else:
                _LOGGER.log(logging.WARNING if sentence.startswith("Warning") else logging.INFO, prefix + sentence)

    return say


def _read(
    path: Path, states: list[str], inputs: list[str], options: ImportOptions, say: Say
) -> tuple[list[Take] | Dataset, list[str]]:
    if not is_bag(path):
        return read_table(path, states, inputs, options, say)
    signals = [Signal.parse(text) for text in states + inputs]
    return read_bag(path, signals, len(states), options, say), short_names(signals)


def _common_dt(readings: list[list[Take] | Dataset], say: Say) -> float:
    dt = max(one.dt if isinstance(one, Dataset) else natural_dt(one) if one else 0.0 for one in readings)
    if not dt:
        raise DataError("The states have too few samples at different times to tell their period. Record for longer.")
    say(f"dt is {dt:.6g} s, the period of the slowest state. --dt sets another.")
    return dt


def _episodes(reading: list[Take] | Dataset, dt: float, options: ImportOptions, say: Say) -> list[tuple[Array, Array]]:
    if isinstance(reading, Dataset):
        if not math.isclose(reading.dt, dt, abs_tol=2e-9):
            raise DataError(f"It was collected every {reading.dt:g} s, unlike the other sources. Give --dt {dt:g}.")
        return reading.episodes
    episodes = [episode for take in reading for episode in resample(take, dt, options, say)]
    if not episodes:
        raise DataError(
            f"There is no step of {dt:g} s over which all states and inputs are known. Check that they were recorded "
            "at the same time and are finite, or give a shorter --dt, a longer --max-gap or another --clock."
        )
    return episodes
