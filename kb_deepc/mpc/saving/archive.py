"""The file's container: a NumPy archive of one JSON document and some arrays, with a SHA-256 as its zip comment."""

import hashlib
import io
import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.dataset import CONTROLLER_KEY, VERSION_KEY
from kb_deepc.errors import DataError, KbDeepcError
from kb_deepc.files import write_atomically

FORMAT_VERSION = 2
MAX_BYTES = 2**28  # the largest predictor that can be identified takes two thirds of this
MAX_DOCUMENT = 2**24  # bytes of JSON, which takes many times its size to parse
_DOCUMENT = "controller.json"
_DIGITS = 2 * hashlib.sha256().digest_size
_REMEDY = "Copy it again, or save it anew from its dataset."


class FormatError(Exception):
    """A part of a file is not as `save` writes it."""


def pack(document: object, arrays: Mapping[str, Array]) -> bytes:
    """Return the content of a file. The same controller always gives the same bytes."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, array in {CONTROLLER_KEY: np.array(FORMAT_VERSION), **arrays}.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as entry:
                np.lib.format.write_array(entry, array, allow_pickle=False)
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), json.dumps(document, allow_nan=False))
        archive.comment = bytes(_DIGITS)
    body = content.getvalue()[:-_DIGITS]
    return body + _checksum(body)


def unpack(content: bytes, path: Path) -> tuple[int, object, dict[str, Array]]:
    """Return the version, the document and the arrays. Call it within `reporting_damage`."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = archive.namelist()
        if f"{VERSION_KEY}.npy" in names:
            raise _Unusable(f"{path} is a dataset, not a controller. Give it as dataset, or save a controller from it.")
        if f"{CONTROLLER_KEY}.npy" not in names:
            raise zipfile.BadZipFile
        _check_size(sum(entry.file_size for entry in archive.infolist()), path)
        version = _array(archive, f"{CONTROLLER_KEY}.npy").item()
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise _Unusable(
                f"{path} has controller format version {version}, newer than the {FORMAT_VERSION} that this release "
                "reads. Upgrade kb_deepc."
            )
        if _checksum(memoryview(content)[:-_DIGITS]) != content[-_DIGITS:]:
            raise FormatError("its checksum does not match")
        if version not in range(1, FORMAT_VERSION + 1):
            raise FormatError("its version is not known")
        if archive.getinfo(_DOCUMENT).file_size > MAX_DOCUMENT:
            raise FormatError(f"{_DOCUMENT} is larger than the limit of {MAX_DOCUMENT >> 20} MiB")
        arrays = {name.removesuffix(".npy"): _array(archive, name) for name in names if name != _DOCUMENT}
        return version, json.loads(archive.read(_DOCUMENT)), arrays


def check_destination(path: Path, taken: Path) -> None:
    """Raise DataError if `path` is the file `taken`, or exists and is not a saved controller."""
    replaceable = not os.path.lexists(path)
    if os.path.isfile(path):
        with suppress(OSError), path.open("rb") as file:
            replaceable = f"{CONTROLLER_KEY}.npy".encode() in file.read(100)  # the first entry's name, even if cut off
    if not replaceable or os.path.abspath(path) == os.path.abspath(taken):
        raise DataError(f"{path} is taken by something that is not a saved controller. Give another name.")


def write(content: bytes, path: Path) -> None:
    """Write atomically. Raises KbDeepcError."""
    _check_size(len(content), path)
    with write_atomically(path) as file:
        file.write(content)


def read(path: Path) -> bytes:
    """Return the content of a file that is within the limit. Raises DataError."""
    if not os.path.isfile(path):
        raise DataError(f"Controller file not found: {path}. Check the path, or make one with kb-deepc check --save.")
    try:
        _check_size(path.stat().st_size, path)
        return path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read the controller {path}: {error.strerror}. Change its owner or mode.") from None


@contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong with the content of a file into one DataError."""
    try:
        with np.errstate(all="ignore"):
            yield
    except _Unusable as error:
        raise DataError(str(error)) from None
    except ImportError:  # a solver's library or the C runtime is missing, which is no fault of the file
        raise
    except (FormatError, KbDeepcError) as error:
        cause = str(error).partition(". ")[0].rstrip(".")
        raise DataError(f"{path} is damaged, or was altered after it was saved: {cause}. {_REMEDY}") from None
    except Exception:  # zipfile, json and numpy each have their own ways to report damage
        raise DataError(f"{path} is cut off, damaged or not a saved controller. {_REMEDY}") from None


class _Unusable(DataError):
    """The file may be intact, but cannot be used as a controller by this release."""


def _checksum(body: bytes | memoryview) -> bytes:
    return hashlib.sha256(body).hexdigest().encode()


def _array(archive: zipfile.ZipFile, name: str) -> Array:
    with archive.open(name) as entry:
        return np.lib.format.read_array(entry, allow_pickle=False)


def _check_size(size: int, path: Path) -> None:
    if size > MAX_BYTES:
        raise _Unusable(
            f"{path} takes {size >> 20} MiB; the limit for a controller is {MAX_BYTES >> 20} MiB. Check the path."
        )
