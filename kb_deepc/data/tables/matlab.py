"""Reads MAT files. Vectors are columns; so are `matrix[0]` and `struct.field`."""

import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat, whosmat

from kb_deepc.arrays import Array
from kb_deepc.data.tables.table import MAX_BYTES, Column
from kb_deepc.errors import DataError

_WIDEST = 1000


class MatTable:
    """The numeric variables of a MAT file. Raises DataError if it cannot be read."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if file.read(10) == b"MATLAB 7.3":
                raise DataError("This is a version 7.3 MAT file. In MATLAB, save it again with the option '-v7'.")
            try:
                too_large = 8 * sum(math.prod(shape) for _, shape, _ in whosmat(file)) > MAX_BYTES
                stored = {} if too_large else loadmat(file, simplify_cells=True)
            except Exception:  # SciPy has many ways to report damage
                raise DataError("The file is cut off, damaged or not a MAT file. Copy or save it again.") from None
        if too_large:
            raise DataError("Its variables take more than the limit of 1 GiB. Save only those that are needed.")
        found = dict(part for name, value in stored.items() if name[:2] != "__" for part in _flatten(name, value))
        self.constants = {name: float(value) for name, value in found.items() if value.ndim == 0}
        self.names = [name for name in found if name not in self.constants]
        self.units = [""] * len(self.names)
        self._vectors = [found[name] for name in self.names]
        if not self.names:
            raise DataError("It holds no vector or matrix of real numbers. Save tables and timeseries as plain arrays.")

    def read(self, columns: Sequence[int]) -> list[Column]:
        """Return these variables. They may differ in length."""
        return [Column(self._vectors[index].astype(float)) for index in columns]

    def place(self, row: int) -> str:
        """Where a sample is, counted as MATLAB counts."""
        return f"element {row + 1}"


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _flatten(f"{name}.{key}", inner)
    elif isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object):
        for index, inner in enumerate(value[:_WIDEST] if np.ndim(value) == 1 else []):
            yield from _flatten(f"{name}[{index}]", inner)
    elif (array := np.asarray(value)).dtype.kind in "fiub" and array.size:
        if array.ndim < 2:
            yield name, array
        elif array.ndim == 2 and min(array.shape) <= _WIDEST:  # time runs along the longer side
            for index, vector in enumerate(array.T if array.shape[0] >= array.shape[1] else array):
                yield f"{name}[{index}]", vector
