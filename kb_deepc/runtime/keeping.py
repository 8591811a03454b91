"""Keeping the results of earlier runs."""

import itertools
from pathlib import Path

from kb_deepc.errors import KbDeepcError


def unused(path: Path) -> Path:
    """Return `path` if nothing is there, or else the first free one of `name.1.npz`, `name.2.npz` and so on."""
    numbered = (path.with_name(f"{path.stem}.{number}{path.suffix}") for number in itertools.count(1))
    return next(name for name in itertools.chain([path], numbered) if not name.exists())


def set_aside(path: Path) -> Path | None:
    """Move the file at `path`, if there is one, to a numbered name, and return that."""
    try:
        return path.rename(unused(path)) if path.is_file() else None
    except OSError as error:
        raise KbDeepcError(f"Cannot replace {path}: {error.strerror}. Name a file that you can write to.") from None
