"""Writes an export's files to a folder, without losing anything that the folder held.

A manifest keeps a digest of each file as it was exported. A file that still matches is ours to replace. One that the
user has edited stays as it is if the export has nothing new for it. Any other file in the way stops the export.
"""

import hashlib
import json
import os
from contextlib import ExitStack, suppress
from pathlib import Path

from kb_deepc.errors import KbDeepcError
from kb_deepc.files import write_atomically

_MANIFEST = ".kb_deepc_export.json"
_Manifest = dict[str, dict[str, str]]  # for the name of each export, its files' paths and digests


def write_folder(folder: str | os.PathLike[str], name: str, files: dict[str, str]) -> None:
    """Write `files`, by their relative paths. None is replaced until all are written out. Raises KbDeepcError."""
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
        raise KbDeepcError("The export needs a folder. Give its path.")
    root = Path(folder).expanduser()
    try:
        manifest = _read_manifest(root)
        _check_neighbours(root, manifest, name, files)
        due = _files_to_write(root, manifest, files)
        obsolete = _obsolete_files(root, manifest, name, files)
        manifest[name] = {path: _digest(text.encode()) for path, text in files.items()}
        with ExitStack() as staged:  # it renames in reverse order, so the manifest comes last
            for path, text in {_MANIFEST: json.dumps(manifest, indent=1) + "\n", **due}.items():
                file = staged.enter_context(write_atomically(root / path))
                file.write(text.encode())
                file.flush()
        for path in obsolete:
            (root / path).unlink()
    except OSError as error:
        raise KbDeepcError(f"Cannot export to {root}: {error.strerror}. Name a folder that you can write to.") from None


def _digest(content: bytes) -> str:
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()  # git may have changed the line ends


def _digest_of(path: Path) -> str | None:
    return _digest(path.read_bytes()) if path.exists() else None


def _read_manifest(root: Path) -> _Manifest:
    """A damaged manifest counts as none, so that every file is taken to be the user's."""
    with suppress(FileNotFoundError, ValueError, AttributeError):
        entries = json.loads((root / _MANIFEST).read_bytes())
        return {name: {path: str(digest) for path, digest in files.items()} for name, files in entries.items()}
    return {}


def _check_neighbours(root: Path, manifest: _Manifest, name: str, files: dict[str, str]) -> None:
    """Exports in one folder share the runtime, and must differ in more than case."""
    for other, theirs in manifest.items():
        if other == name or not (root / f"{other}.c").exists():
            continue
        if other.lower() == name.lower():
            raise KbDeepcError(f"{root} holds the export '{other}', too like '{name}'. Use that name, or a new folder.")
        if any(theirs.get(path) != _digest(text.encode()) for path, text in files.items() if path[:8] == "runtime/"):
            raise KbDeepcError(
                f"{root} holds the export '{other}', from another version of kb_deepc. Use a new folder."
            )


def _files_to_write(root: Path, manifest: _Manifest, files: dict[str, str]) -> dict[str, str]:
    due, in_the_way = {}, []
    for path, text in files.items():
        exported = {entry[path] for entry in manifest.values() if path in entry}
        present, new = _digest_of(root / path), _digest(text.encode())
        if present is None or (present in exported and present != new):
            due[path] = text
        elif present != new and new not in exported:
            in_the_way.append(path)
    if in_the_way:
        raise KbDeepcError(
            f"The export would overwrite your own or edited files in {root}: {', '.join(in_the_way)}. Nothing was "
            "written. Move them away, or export to a new folder."
        )
    return due


def _obsolete_files(root: Path, manifest: _Manifest, name: str, files: dict[str, str]) -> list[str]:
    """Return the unedited files that only the earlier export of this name had."""
    needed = set(files).union(*(entry for other, entry in manifest.items() if other != name))
    earlier = {path: digest for path, digest in manifest.get(name, {}).items() if path not in needed}
    inside = [path for path in earlier if root.resolve() in (root / path).resolve().parents]
    return [path for path in inside if _digest_of(root / path) == earlier[path]]
