"""An exported controller behind the interface of `Controller`, with each step timed inside C."""

import ctypes
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np

CALLER = """
#include "timed.h"
#include <time.h>

static timed_t controller;

void reset(void) { timed_reset(&controller); }

double step(const double *x, const double *reference, int rows, const double *applied, double *u)
{
    struct timespec start, end;
    clock_gettime(CLOCK_MONOTONIC, &start);
    timed_step(&controller, x, reference, rows, applied, u);
    clock_gettime(CLOCK_MONOTONIC, &end);
    return (end.tv_sec - start.tv_sec) + 1e-9 * (end.tv_nsec - start.tv_nsec);
}
"""


class TimedExport:
    """`controller` in double precision and without guards. `duration` is the seconds of its last step."""

    def __init__(self, controller, flags):
        self.preview, self.duration, self._nu = controller.preview, 0.0, len(controller.input_names)
        with tempfile.TemporaryDirectory() as folder:
            controller.to_c(folder, "timed", guards=False)
            Path(folder, "caller.c").write_text(CALLER)
            command = ["cc", *flags, "-shared", "-fPIC", "timed.c", "caller.c", "-o", "timed.so", "-lm"]
            subprocess.run(command, cwd=folder, check=True)
            self._library = ctypes.CDLL(str(Path(folder, "timed.so")))
        self._library.step.restype = ctypes.c_double

    def reset(self):
        self._library.reset()

    def step(self, x, reference=None, applied=None):
        reference, u = np.atleast_2d(np.zeros_like(x) if reference is None else reference), np.zeros(self._nu)
        x, rows, applied = (
            part if part is None else np.ascontiguousarray(part, float).ctypes for part in (x, reference, applied)
        )
        self.duration = self._library.step(x, rows, len(reference), applied, u.ctypes)
        return SimpleNamespace(u=u)
