"""Tells the kinds of source apart, and names the source in every message about it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from kb_deepc.data.bags.bag import is_bag
from kb_deepc.errors import DataError, KbDeepcError, brief, suggest

Source = str | os.PathLike[str]
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".mat")


def is_recording(source: Source) -> bool:
    """Whether `source` is a bag or a table that exists, rather than a dataset."""
    path = Path(source).expanduser()
    try:
        return path.exists() and (is_bag(path) or path.suffix.lower() in _TABLE_SUFFIXES)
    except OSError:
        return False


@contextmanager
def about(source: Source) -> Iterator[Path]:
    """Yield the path of `source`. Raises DataError if it is missing or unreadable, and adds its name to errors."""
    if not isinstance(source, str | os.PathLike) or not str(source) or "\0" in str(source):
        raise DataError(f"A source must be the path of a bag or a table, not {brief(source)}.")
    path = Path(os.path.expanduser(source))
    try:
        if not path.exists():
            hint = suggest(path.name, os.listdir(path.parent)) if path.parent.is_dir() else ""
            raise DataError(f"No such file or folder. {hint if hint.endswith('?') else 'Check the path.'}")
        if not path.is_file() and not path.is_dir():
            raise DataError("This is a pipe or a device. Save it to a file first.")
        yield path
    except KbDeepcError as error:
        raise type(error)(f"{path}: {error}") from None
    except OSError as error:
        raise DataError(f"{path}: {error.strerror or error}. Check that it can be read.") from None
