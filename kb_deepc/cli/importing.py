"""`kb-deepc import`: turn bags and logs into a dataset, or list what they hold."""

import argparse
import dataclasses
import shlex
from pathlib import Path

from kb_deepc.data.importing import import_recordings
from kb_deepc.data.listing import command_line, describe
from kb_deepc.data.options import ImportOptions
from kb_deepc.data.series import count_of
from kb_deepc.data.sources import is_recording
from kb_deepc.errors import SettingError
from kb_deepc.reports.terminal import show


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    parser.add_argument("sources", nargs="+", metavar="SOURCE", help="a bag (folder or file), CSV, TSV or MAT file")
    for kind in ("state", "input"):
        parser.add_argument(
            f"--{kind}",
            nargs="+",
            action="extend",
            default=[],
            metavar="SIGNAL",
            help=f"each {kind}, as a column or TOPIC:FIELD; NAME= in front names it",
        )
    parser.add_argument("-o", "--output", default="dataset.npz", help="the dataset to write (default: dataset.npz)")
    for field in dataclasses.fields(ImportOptions):
        text = f"{field.metadata['description']} Takes {field.metadata['kind'].accepts}."
        parser.add_argument(f"--{field.name.replace('_', '-')}", help=text.replace("`", ""))


def run(args: argparse.Namespace) -> int:
    """Import, or with no signals named, list what the sources hold."""
    options = {name: getattr(args, name) for name in ImportOptions.names()}
    if not args.state and not args.input:
        _list(args.sources, ImportOptions.parse(options))
        return 0
    output = Path(args.output).expanduser()
    overwrites_source = any(output.resolve() == Path(source).expanduser().resolve() for source in args.sources)
    if overwrites_source or is_recording(output):
        raise SettingError(f"{output} is a folder or a recording. Give -o the name of a dataset, such as robot.npz.")
    data = import_recordings(args.sources, args.state, args.input, report=show, **options)
    data.save(output)
    show(f"Wrote {output}: {count_of(len(data.episodes), 'episode')}, {data.samples} samples at dt {data.dt:g} s.")
    show(f"States: {', '.join(data.state_names)}. Inputs: {', '.join(data.input_names)}.")
    show(f"Next: kb-deepc check {shlex.quote(str(output))}")
    return 0


def _list(sources: list[str], options: ImportOptions) -> None:
    guesses = []
    for source in sources:
        show(f"{source}:")
        guesses.append(describe(source, options, lambda line: show("  " + line)))
    if guesses[0]:
        show("A guess at the command; keep the signals that are your plant's states and inputs:")
    else:
        show("Nothing here looks like both a state and an input. If you see them above, name them:")
    show("  " + command_line(sources, guesses[0] or ["--state", "SIGNAL", "--input", "SIGNAL"]))
