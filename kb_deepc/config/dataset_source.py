"""The controller's data, from a dataset file or from a bag."""

import math
from collections.abc import Callable

from kb_deepc.config.nodes import (
    ControllerConfig,
)
from kb_deepc.data.dataset import Dataset
from kb_deepc.data.importing import import_recordings
from kb_deepc.data.sources import is_recording
from kb_deepc.errors import SettingError


def load_dataset(config: ControllerConfig, say: Callable[[str], None]) -> Dataset:
    """Return the data that `dataset` names, once it is clear that it suits `topics`. Raises KbDeepcError."""
    parameters, topics = config.own, config.topics
    path, dt = parameters.dataset, None if parameters.dt == "auto" else parameters.dt
    if not path:
        raise SettingError("dataset is not set. Give the path of a dataset file or of a bag.")
    if is_recording(path):
        if not topics.states or not topics.inputs:
            raise SettingError(
                f"{path} is a recording, so states and inputs must name its signals. kb-deepc import {path} lists them."
            )
        return import_recordings(path, topics.states, topics.inputs, dt, report=say)
    data = Dataset.load(path)
    if dt is not None and not math.isclose(dt, data.dt, rel_tol=1e-3):
        raise SettingError(f"dt is {dt:g} s, but {path} was sampled every {data.dt:g} s. Remove dt, or record again.")
    topics.state_signals(data.state_names)
    topics.input_signals(data.input_names)
    recorded = data.state_names, data.input_names
    for what, named, names in zip(("states", "inputs"), topics.signal_names(), recorded, strict=True):
        if named != names and sorted(named) == sorted(names):
            raise SettingError(f"{what} lists {named}, but the dataset has the order {names}. List them in that order.")
    return data
