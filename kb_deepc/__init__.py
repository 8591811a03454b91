"""Data-driven model predictive control: Koopman bilinear DeePC, and MPC on an identified bilinear NARX model."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING

from kb_deepc.errors import DataError, KbDeepcError, SettingError
from kb_deepc.moved import MovedModules

if TYPE_CHECKING:
    from kb_deepc.dataset import Dataset
    from kb_deepc.identification.building import make_controller
    from kb_deepc.importers.pipeline import import_recordings
    from kb_deepc.mpc.controller import Controller, Plan
    from kb_deepc.mpc.provenance import Verdict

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

# These names are imported at first use, so that a process loads SciPy and rosbags only if it needs them. This also
# keeps a node from loading NumPy twice when rclpy restarts Python, as the rclpy wheels do.
_LAZY = {
    "Controller": "mpc.controller",
    "Dataset": "dataset",
    "Plan": "mpc.controller",
    "Verdict": "mpc.provenance",
    "import_recordings": "importers.pipeline",
    "make_controller": "identification.building",
}

sys.meta_path.append(MovedModules())


def __getattr__(name: str) -> object:
    if name not in _LAZY:
        raise AttributeError(f"module 'kb_deepc' has no attribute '{name}'")
    return getattr(import_module(f"kb_deepc.{_LAZY[name]}"), name)
