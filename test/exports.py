"""Compiles an exported controller, and calls it from Python."""

import ctypes
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest

from kb_deepc.runtime.declarations import ENUMS

STRICT = ["-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Werror"]
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")


def succeed(*command):
    """Run a command, and return what it printed."""
    result = subprocess.run([str(word) for word in command], capture_output=True)
    assert result.returncode == 0, (result.stdout + result.stderr).decode(errors="replace")
    return result.stdout.decode()


class Exported:
    """The export of a controller, reset. `step` returns the status by name, and leaves the input in `u`."""

    def __init__(self, controller, **options):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            controller.to_c(folder, **options)
            succeed(
                "cc", "-std=c99", *STRICT, "-shared", "-fPIC", folder / "controller.c", "-o", folder / "c.so", "-lm"
            )
            self._library = ctypes.CDLL(str(folder / "c.so"))
            self._memory = np.zeros(int(re.search(r"memory\[(\d+)", (folder / "controller.h").read_text())[1]))
        self.u = np.zeros(len(controller.input_names))
        self.reset()

    def reset(self):
        self._memory[:], self.u[:] = np.nan, np.nan
        self._library.controller_reset(self._memory.ctypes)
        return self

    def restart(self):
        self._library.controller_restart(self._memory.ctypes)

    def stop(self):
        self._library.controller_stop(self._memory.ctypes, self.u.ctypes)

    def step(self, x, reference, applied=None):
        rows = 0 if reference is None else len(np.atleast_2d(reference))
        x, reference, applied = (None if v is None else np.array(v, float).ctypes for v in (x, reference, applied))
        status = self._library.controller_step_double(self._memory.ctypes, x, reference, rows, applied, self.u.ctypes)
        return ENUMS["Status"][status]
