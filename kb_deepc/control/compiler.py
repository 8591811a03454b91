"""Compiling the solver before a node needs it."""

import subprocess
import sys

from kb_deepc.control.controller import warm_up
from kb_deepc.control.kernel import gauss_newton
from kb_deepc.jit import needs_caching


def load_solver() -> None:
    """Load the compiled solver. If it is not cached, a child compiles it, as the compiler keeps its memory."""
    if needs_caching(gauss_newton):
        command = [sys.executable, "-c", "from kb_deepc.control.controller import warm_up; warm_up()"]
        subprocess.run(command, capture_output=True, check=False)  # if it fails, this process compiles
    warm_up()
