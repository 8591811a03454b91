"""`kb-deepc check`: can I control with this dataset?"""

import argparse
import json
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from kb_deepc.cli.options import add_settings, given_settings
from kb_deepc.config.dataset_source import load_dataset
from kb_deepc.config.nodes import ControllerConfig
from kb_deepc.config.servo_data import settings_for
from kb_deepc.data.dataset import Dataset
from kb_deepc.data.sources import is_recording
from kb_deepc.errors import DataError
from kb_deepc.files import write_text
from kb_deepc.learning.building import progress
from kb_deepc.reports.assessment import assess
from kb_deepc.reports.check_page import check_page
from kb_deepc.reports.destination import add_destination, destination
from kb_deepc.reports.findings import findings, sections
from kb_deepc.reports.sections import Section
from kb_deepc.reports.terminal import show
from kb_deepc.reports.verdict import advice, verdict
from kb_deepc.settings import Settings
from kb_deepc.simulation.scenario import CONTROLLER, Scenario


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    parser.add_argument(
        "dataset", metavar="FILE", help="the nodes' parameter file, or a dataset from kb-deepc import or data_collector"
    )
    parser.add_argument("--json", action="store_true", help="print the findings as JSON in place of text")
    add_destination(parser)
    add_settings(parser)


def run(args: argparse.Namespace) -> int:
    """Print the findings and write the page. A verdict of no is a finding, not a failure."""
    data, settings = _load(args.dataset, given_settings(args), lambda line: None if args.json else show(line))
    path = destination(args.dataset, args.output)
    with np.errstate(all="ignore"):
        with progress("Checking", 60) as tick:
            found = assess(data, settings, tick)
        write_text(path, check_page(found, Path(args.dataset).name))
        if args.json:
            for line in json.dumps({**findings(found), "page": str(path)}, indent=2, allow_nan=False).splitlines():
                show(line)
            return 0
        show(f"Wrote {path}")
        show("")
        for section in (*sections(found), Section("Verdict", [verdict(found)[1]]), Section("Next", advice(found))):
            section.show()
    return 0


def _load(name: str, given: Mapping[str, object], say: Callable[[str], None]) -> tuple[Dataset, Settings]:
    """Read a dataset, or a parameter file as the controller node does. The `given` settings outrank the file's."""
    path = Path(name).expanduser()
    if path.suffix.lower() in (".yaml", ".yml") and path.name != "metadata.yaml":
        config = Scenario(path.absolute(), (CONTROLLER,), given).parameters(ControllerConfig)
        data = load_dataset(config, say)
        settings, note = settings_for(config, data)
        if note:
            say(note)
        return data, settings
    settings = Settings.parse(given)
    if is_recording(name):
        raise DataError(f"{name} is not a dataset. Make one from it first: see kb-deepc import {name}")
    return Dataset.load(name), settings
