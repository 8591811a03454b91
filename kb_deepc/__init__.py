"""Koopman bilinear DeePC: constrained predictive control from recordings alone."""

from importlib import import_module
from typing import TYPE_CHECKING

from kb_deepc.errors import DataError, KbDeepcError, SettingError

if TYPE_CHECKING:
    from kb_deepc.control.controller import Controller, Plan
    from kb_deepc.control.origin import Verdict
    from kb_deepc.data.dataset import Dataset
    from kb_deepc.data.importing import import_recordings
    from kb_deepc.learning.building import make_controller

__version__ = "0.1.0"
__all__ = [
    "Controller",
    "DataError",
    "Dataset",
    "KbDeepcError",
    "Plan",
    "SettingError",
    "Verdict",
    "import_recordings",
    "make_controller",
]

# Loaded at first use, so that a process that needs no Numba or rosbags does not pay for them. Nor does a node
# load NumPy twice where rclpy starts Python anew, as its wheels do.
_LAZY = {
    "Controller": "control.controller",
    "Dataset": "data.dataset",
    "Plan": "control.controller",
    "Verdict": "control.origin",
    "import_recordings": "data.importing",
    "make_controller": "learning.building",
}


def __getattr__(name: str) -> object:
    if name not in _LAZY:
        raise AttributeError(f"module 'kb_deepc' has no attribute '{name}'")
    return getattr(import_module(f"kb_deepc.{_LAZY[name]}"), name)
