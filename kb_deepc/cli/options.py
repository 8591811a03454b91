"""Command-line options made from the declaration of the controller's settings."""

import argparse
import dataclasses
import re
from collections.abc import Collection

from kb_deepc.settings import Settings


def add_settings(parser: argparse.ArgumentParser, names: Collection[str] | None = None) -> None:
    """Add `--name VALUE...` for each setting in `names` (default: all). `--u-max` and `--u_max` both work."""
    parser._negative_number_matcher = re.compile(r"-(\.?\d|\.?inf)")  # argparse alone takes -1e-3 for an option
    group = parser.add_argument_group("controller settings")
    for field in dataclasses.fields(Settings):
        if names is None or field.name in names:
            spellings = dict.fromkeys([f"--{field.name.replace('_', '-')}", f"--{field.name}"])
            kind = field.metadata["kind"]
            group.add_argument(
                *spellings,
                dest=f"setting_{field.name}",
                metavar="VALUE",
                nargs="+" if "list" in kind.accepts else "?" if isinstance(field.default, bool) else None,
                const="true" if isinstance(field.default, bool) else None,
                help=f"{field.metadata['description']} Takes {kind.accepts}.".replace("`", "").replace("%", "%%"),
            )


def given_settings(args: argparse.Namespace) -> dict[str, object]:
    """Return the settings that were given, as text for `Settings.parse` or `make_controller`."""
    values = {name: getattr(args, f"setting_{name}", None) for name in Settings.names()}
    return {
        name: value[0] if isinstance(value, list) and len(value) == 1 else value
        for name, value in values.items()
        if value is not None
    }
