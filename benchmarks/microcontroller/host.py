"""Compile an exported controller for this machine, and step it from Python as a controller of the lab."""

import ctypes
import re
import subprocess
import tempfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kb_deepc import Controller
from kb_deepc.arrays import Array
from kb_deepc.runtime.declarations import ENUMS

COMPILE = ["cc", "-std=c99", "-shared", "-fPIC", "-Wall", "-Wextra", "-Wdouble-promotion", "-Werror"]


class Command(NamedTuple):
    u: Array
    status: str


def load_library(source: Path, *flags: str) -> ctypes.CDLL:
    library = source.with_suffix(".so")
    subprocess.run([*COMPILE, *flags, source, "-o", library, "-lm"], check=True)
    return ctypes.CDLL(str(library))


class Exported:
    """The C of a controller. It is given doubles, or with `floats` set, the type of its own `precision`.

    Attributes:
        offset: Added to each state and reference, to move the plant to other coordinates.
        statuses: How many steps have ended in each way, by the names of core/status.h.
        ram: The bytes of its struct.
    """

    def __init__(self, controller: Controller, precision: str = "single", optimisation: str = "-O1") -> None:
        with tempfile.TemporaryDirectory() as folder:
            controller.to_c(folder, "ours", precision)
            self._library = load_library(Path(folder, "ours.c"), optimisation)
            self._memory = np.zeros(int(re.search(r"memory\[(\d+)\]", Path(folder, "ours.h").read_text())[1]))
        self._real, self._nu = np.float32 if precision == "single" else float, len(controller.input_names)
        self.settings, self.preview, self.ram = controller.settings, controller.preview, self._memory.nbytes
        self.floats, self.offset, self.statuses = False, np.zeros(len(controller.state_names)), Counter()
        self.reset()

    def reset(self) -> None:
        self._library.ours_reset(self._memory.ctypes)

    def step(self, x, reference, applied=None) -> Command:
        step, kind = (self._library.ours_step, self._real) if self.floats else (self._library.ours_step_double, float)
        x, rows = (np.ascontiguousarray(part + self.offset, kind) for part in (x, np.atleast_2d(reference)))
        applied, u = None if applied is None else np.array(applied, kind).ctypes, np.full(self._nu, np.nan, kind)
        status = ENUMS["Status"][step(self._memory.ctypes, x.ctypes, rows.ctypes, len(rows), applied, u.ctypes)]
        self.statuses[status] += 1
        return Command(u.astype(float), status)
