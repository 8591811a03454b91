"""Reads CSV and TSV files, keeping only the columns asked for."""

import math
import re
import unicodedata
from array import array
from collections.abc import Iterator, Sequence
from itertools import chain, pairwise
from pathlib import Path

import numpy as np

from kb_deepc.data.series import MAX_SAMPLES, Say
from kb_deepc.data.tables.layout import find_layout, is_comment, lines, rows
from kb_deepc.data.tables.table import Column
from kb_deepc.errors import DataError, brief

_FORMS = {  # a number with this decimal mark, and optionally the other between groups of thousands
    "point": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?([eE][-+]?\d+)?"),
    "comma": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?([eE][-+]?\d+)?"),
}
_TO_POINT = {"point": str.maketrans("", "", ","), "comma": str.maketrans(",", ".", ".")}
_GROUPING = re.compile(r"(?<=\d)[ '\u2019\xa0\u202f](?=\d{3}(?!\d))")
_TRUTH = {"true": 1.0, "false": 0.0}


class TextTable:
    """A table in a text file. Raises DataError if it is none, or if its numbers can be read in two ways."""

    def __init__(self, path: Path, decimal: str, say: Say) -> None:
        self.path, self.decimal, self.say = path, decimal, say
        self.layout = find_layout(path)
        self.names, self.units = self.layout.names, self.layout.units
        self.constants: dict[str, float] = {}
        self._lines = array("q")
        for name, cell in zip(self.names, self.layout.sample[0], strict=False):
            index = self.names.index(name)
            rest = [cells[index] for cells in self.layout.sample[1:] if index < len(cells)]
            if re.fullmatch(r"\s*\d+([.,]\d+)?\s*", cell) and not "".join(rest).strip():
                self.constants[name] = float(cell.replace(",", "."))

    def read(self, columns: Sequence[int]) -> list[Column]:
        """Return these columns, in one pass over the file."""
        marks = [self._mark(index) for index in columns]
        values = [array("d") for _ in columns]
        texts: list[dict[int, str]] = [{} for _ in columns]
        self._lines = array("q")
        for row, (line, cells) in enumerate(self._rows()):
            if row >= MAX_SAMPLES:
                raise DataError(f"It has more than the limit of {MAX_SAMPLES:,} rows. Import it in parts.")
            self._lines.append(line)
            for index, mark, numbers, others in zip(columns, marks, values, texts, strict=True):
                cell = cells[index] if index < len(cells) else ""
                number = _number(cell, mark)
                if number is None:
                    self._refuse_other_mark(cell, mark, line)
                    others[row] = cell.strip()
                numbers.append(math.nan if number is None else number)
        return [Column(np.array(numbers), others) for numbers, others in zip(values, texts, strict=True)]

    def place(self, row: int) -> str:
        """The line of a row that was read."""
        return f"line {self._lines[row]}"

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield the rows of data. One that is cut short is yielded empty, since its last number may be cut too."""
        width, previous = len(self.names), 0
        found = rows(lines(self.path, self.layout.encoding), self.layout.separator)
        data = ((line, cells) for line, cells in found if line >= self.layout.first_line and not is_comment(cells))
        for (line, cells), (_, following) in pairwise(chain(data, [(0, [""] * width)])):
            if len(cells) > width and "".join(cells[width:]).strip() and not _is_text(cells):
                raise DataError(
                    f"Line {line} has {len(cells)} cells, but the header has {width}. If decimal commas cause that, "
                    "save the table with semicolons or tabs between cells; else give every column a heading."
                )
            if len(cells) < min(width, previous, len(following)):
                self.say(f"Warning: dropped line {line}, which is cut off or not a row of the table.")
                yield line, []
            else:
                yield line, cells
            previous = len(cells)

    def _mark(self, index: int) -> str:
        """The decimal mark of a column, as its own numbers show it, or else those of the whole table."""
        if self.decimal != "auto":
            return self.decimal
        own = [_tidy(cells[index]) for cells in self.layout.sample if index < len(cells)]
        if len(marks := _marks(own)) == 1:
            return marks.pop()
        shown = _marks([_tidy(cell) for cells in self.layout.sample for cell in cells])
        doubtful = next((cell for cell in own if re.search("[.,]", cell) and _FORMS["comma"].fullmatch(cell)), "")
        if doubtful and not marks:
            as_decimal = "comma" if "," in doubtful else "point"
            usual = as_decimal == "point" or self.layout.separator == ";"
            if shown - {as_decimal} or not (shown or usual):
                raise DataError(
                    f"In column '{self.names[index]}', {brief(doubtful)} is ambiguous: its {as_decimal} may be a "
                    "decimal mark or a thousands separator. Give --decimal point or --decimal comma."
                )
            return as_decimal
        return "comma" if shown == {"comma"} or (not shown and self.layout.separator == ";") else "point"

    def _refuse_other_mark(self, cell: str, mark: str, line: int) -> None:
        if cell and _marks([_tidy(cell)]) - {mark}:
            raise DataError(
                f"Line {line} has {brief(cell.strip())}, but its column is read with a decimal {mark}. Use one "
                "decimal mark throughout, and name it with --decimal."
            )


def _tidy(cell: str) -> str:
    """Undo the spellings that have one meaning only: wide digits, spaced groups, and signs such as (1) or 1-."""
    cell = _GROUPING.sub("", unicodedata.normalize("NFKC", cell).strip().replace("\u2212", "-"))
    return re.sub(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2", cell)


def _marks(cells: Sequence[str]) -> set[str]:
    """The decimal marks that some cell can be read with, and with that one only."""
    fits = ([mark for mark, form in _FORMS.items() if form.fullmatch(cell)] for cell in cells if re.search(r"\d", cell))
    return {marks[0] for marks in fits if len(marks) == 1}


def _number(cell: str, mark: str) -> float | None:
    try:
        if mark == "point" or "." not in cell:
            return float(cell if mark == "point" else cell.replace(",", "."))
    except ValueError:
        pass
    cell = _tidy(cell)
    try:
        return float(cell.translate(_TO_POINT[mark])) if _FORMS[mark].fullmatch(cell) else _TRUTH.get(cell.lower())
    except ValueError:
        return None


def _is_text(cells: list[str]) -> bool:
    return not any(re.fullmatch(r"[-+\d.,eE\s]*\d\s*", cell) for cell in cells)
