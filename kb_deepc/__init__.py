"""Koopman bilinear DeePC: constrained predictive control from recordings alone."""

from kb_deepc.data.dataset import Dataset
from kb_deepc.errors import DataError, KbDeepcError, SettingError

__version__ = "0.1.0"
__all__ = ["DataError", "Dataset", "KbDeepcError", "SettingError"]
