"""Compiling the solver before a node needs it."""

import subprocess
import sys
from pathlib import Path
from typing import Any

from kb_deepc.control.controller import warm_up
from kb_deepc.control.kernel import gauss_newton


def load_solver() -> None:
    """Load the compiled solver. If it is not cached, a child compiles it, as the compiler keeps its memory."""
    kernel: Any = gauss_newton
    cache = getattr(getattr(kernel, "stats", None), "cache_path", None)
    entry = f"*{kernel.__qualname__}*py{sys.version_info.major}{sys.version_info.minor}*"
    if cache and not any(Path(cache).glob(entry)):
        command = [sys.executable, "-c", "from kb_deepc.control.controller import warm_up; warm_up()"]
        subprocess.run(command, capture_output=True, check=False)  # if it fails, this process compiles
    warm_up()
