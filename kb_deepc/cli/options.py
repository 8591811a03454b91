"""Command-line options made from declared settings, so that each is described and checked in one place."""

import argparse
import dataclasses
import re
from collections.abc import Collection

from kb_deepc.settings import GROUPS, Settings


def help_text(field: dataclasses.Field[object]) -> str:
    """Return what `--help` says of a declared setting."""
    text, accepts = field.metadata["description"], field.metadata["kind"].accepts
    if accepts not in ("text", "a list of texts"):
        text += f" Takes {accepts}."
    return text.replace("`", "").replace("%", "%%")


def add_negative_numbers(parser: argparse.ArgumentParser) -> None:
    """Let a value such as -1e-3 follow an option. argparse alone takes it for another option."""
    parser._negative_number_matcher = re.compile(r"-(\.?\d|\.?inf)")


def add_settings(parser: argparse.ArgumentParser, names: Collection[str] | None = None) -> None:
    """Add `--name VALUE...` for each setting in `names` (default: all). `--u-max` and `--u_max` both work."""
    add_negative_numbers(parser)
    fields = {field.name: field for field in dataclasses.fields(Settings) if names is None or field.name in names}
    for title, members in GROUPS.items():
        group = parser.add_argument_group(title)
        for field in filter(None, map(fields.get, members)):
            is_flag = isinstance(field.default, bool)
            spellings = {field.name: argparse.SUPPRESS, field.name.replace("_", "-"): help_text(field)}
            for spelling, text in spellings.items():
                group.add_argument(
                    f"--{spelling}",
                    dest=f"setting_{field.name}",
                    metavar="VALUE",
                    nargs="+" if "list" in field.metadata["kind"].accepts else "?" if is_flag else None,
                    const="true" if is_flag else None,
                    help=text,
                )


def given_settings(args: argparse.Namespace) -> dict[str, object]:
    """Return the settings that were given, as text for `Settings.parse` or `make_controller`."""
    values = {name: getattr(args, f"setting_{name}", None) for name in Settings.names()}
    return {name: unpacked(value) for name, value in values.items() if value is not None}


def unpacked(value: object) -> object:
    """Unwrap a list of one value, so that a scalar applies to every component. Anything else is returned as it is."""
    return value[0] if isinstance(value, list) and len(value) == 1 else value
