"""What the readers of text and MAT files both give: named columns."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

from kb_deepc.arrays import Array
from kb_deepc.errors import DataError, brief, suggest

MAX_BYTES = 2**30
_UNIT = re.compile(r"\s*(?:[(\[]([^()\[\]]*[^()\[\]\d][^()\[\]]*)[)\]]|\s/\s*(\w+))\s*$")


@dataclass
class Column:
    """`values` (rows,) is NaN where a cell is no number. `texts` holds those cells by row; a blank one is ""."""

    values: Array
    texts: dict[int, str] = field(default_factory=dict)


class Table(Protocol):
    """`names` are the headings, `units` those of a row of units, and `constants` lone numbers beside the columns."""

    names: list[str]
    units: list[str]
    constants: dict[str, float]

    def read(self, columns: Sequence[int]) -> list[Column]:
        """Return these columns."""

    def place(self, row: int) -> str:
        """Where a row that was read is in the file, for messages."""


def split_unit(heading: str) -> tuple[str, str]:
    """Split `speed [m/s]` or `time (ms)` into a name and a unit, which is empty if there is none."""
    match = _UNIT.search(heading[:200])
    return (heading[: match.start()], (match[1] or match[2]).strip()) if match and match.start() else (heading, "")


def folded(name: str) -> str:
    """A name without its letter case, spaces and underscores."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", name).casefold())


def find_column(names: Sequence[str], wanted: str) -> int:
    """The index of the heading meant by `wanted`, which need not match in case, spaces or unit. Raises DataError."""
    for form in (str.strip, folded, lambda name: folded(split_unit(name)[0])):
        target = wanted.strip() if form is str.strip else folded(wanted)
        matches = [index for index, name in enumerate(names) if form(name) == target]
        if len(matches) == 1:
            return matches[0]
        if matches:
            listed = " and ".join(f"'{names[index]}' (column {index + 1})" for index in matches[:4])
            raise DataError(f"'{wanted}' is ambiguous: it matches {listed}. Spell it exactly, or rename one.")
    parts = [name for name in names if name.startswith((wanted + "[", wanted + "."))]
    hint = f"Name one of its parts, such as '{parts[0]}'." if parts else suggest(wanted, names)
    raise DataError(f"There is no column {brief(wanted)}. {hint}")
