"""Loads the identification data that a controller's parameters name: a dataset file, or a bag to import."""

from collections.abc import Callable

from kb_deepc.dataset import Dataset
from kb_deepc.errors import SettingError
from kb_deepc.importers.sources import is_recording
from kb_deepc.node.parameters.nodes import ControllerConfig


def load_dataset(config: ControllerConfig, report: Callable[[str], None]) -> Dataset:
    """Return the data, after checking it against `dt`, `states` and `inputs`. Raises KbDeepcError."""
    parameters, topics = config.own, config.topics
    path, dt = parameters.dataset, None if parameters.dt == "auto" else parameters.dt
    if not path:
        raise SettingError("dataset is not set. Give the path of a dataset file or of a bag, or set controller.")
    if is_recording(path):
        if not topics.states or not topics.inputs:
            raise SettingError(
                f"{path} is a recording, so states and inputs must name its signals. kb-deepc import {path} lists them."
            )
        from kb_deepc.importers.pipeline import import_recordings  # a node on a dataset saves its memory

        return import_recordings(path, topics.states, topics.inputs, dt, report=report)
    data = Dataset.load(path)
    config.check_recording(path, data.dt, data.state_names, data.input_names)
    return data
