"""Identifies a table's file format by its first bytes, and opens it with that format's reader."""

import re
import zipfile
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path

from kb_deepc.dataset import CONTROLLER_KEY
from kb_deepc.errors import DataError
from kb_deepc.importers.reporting import Reporter, with_suffix
from kb_deepc.importers.run_log import is_run_log
from kb_deepc.importers.series import natural_order
from kb_deepc.importers.tables import labview
from kb_deepc.importers.tables.controller_logs import ULOG_MAGIC, RunLogTable, read_ulog
from kb_deepc.importers.tables.dialect import detect_dialect, lines
from kb_deepc.importers.tables.serial import read_serial
from kb_deepc.importers.tables.table import LEROBOT_INFO, SAMPLE_ROWS, Table, check_bytes, reading_as
from kb_deepc.importers.tables.text import from_lines
from kb_deepc.importers.tables.variables import read_npz
from kb_deepc.importers.thresholds import MAX_SAMPLES, check_count

_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".log", ".mat", ".lvm", ".ulg", ".parquet", ".xlsx", ".xlsm")


def is_table(path: Path) -> bool:
    """Whether a file has a table's name, or is a run log or an archive of arrays that this package did not write."""
    if path.suffix.lower() == ".npz":
        with suppress(zipfile.BadZipFile, NotImplementedError, ValueError), zipfile.ZipFile(path) as archive:
            return not _is_ours(archive.namelist())
    return path.suffix.lower() in _SUFFIXES or (path.is_file() and is_run_log(path))


def open_tables(path: Path, decimal: str, report: Reporter) -> list[Table]:
    """Return the tables of a file, or of the files in a folder. Raises DataError."""
    if not path.is_dir():
        return _open_file(path, decimal, report)
    if (path / LEROBOT_INFO).is_file() and (parts := list(path.glob("data/*/*.parquet"))):
        _first_bytes(parts[0])
        return _open_parquet(path.name, sorted(parts, key=lambda part: natural_order(str(part))))
    tables = []
    for file in sorted(path.iterdir(), key=lambda file: natural_order(file.name)):
        if file.is_file() and not file.name.startswith((".", "~$")) and is_table(file):
            try:
                found = _open_file(file, decimal, with_suffix(report, file.name))
            except DataError as error:
                report(f"Warning: skipped {file.name}. {error}")
                continue
            for table in found:
                table.title = file.stem if len(found) == 1 else f"{file.stem}/{table.title}"
            tables += found
    if not tables:
        raise DataError("The folder has no .mcap, .db3 or .bag file, and no table. Name the folder that holds them.")
    return tables


def _open_parquet(title: str, files: list[Path]) -> list[Table]:
    with reading_as("a Parquet file"):
        from kb_deepc.importers.tables.parquet import ParquetTable  # needs pyarrow, which is optional

    return [ParquetTable(title, files)]


def _first_bytes(path: Path) -> bytes:
    """The start of a file. Raises DataError if it is only a Git LFS pointer."""
    with path.open("rb") as file:
        start = file.read(64)
    if start.startswith(b"version https://git-lfs"):
        raise DataError(f"{path.name} is only a pointer to a file in Git LFS. Fetch the file with git lfs pull.")
    return start


def _open_file(path: Path, decimal: str, report: Reporter) -> list[Table]:
    start = _first_bytes(path)
    if start.startswith(b"PAR1") and re.search(rb"[\0-\x08\x15]", start):
        return _open_parquet(path.stem, [path])
    check_bytes(path.stat().st_size)
    if is_run_log(path):
        return [RunLogTable(path, report)]
    if start.startswith(ULOG_MAGIC):
        return read_ulog(path, report)
    if start.startswith((b"MATLAB 5.0", b"MATLAB 7.3")) or path.suffix.lower() == ".mat":
        from kb_deepc.importers.tables.matlab import read_mat  # so that `is_table` needs no SciPy

        return [read_mat(path, report)]
    if start.startswith(b"PK\3\4") and (zipfile.is_zipfile(path) or path.suffix.lower() in (".npz", ".xlsx")):
        with reading_as("a workbook or a NumPy archive"), zipfile.ZipFile(path) as archive:
            entries = archive.namelist()
            check_bytes(sum(entry.file_size for entry in archive.infolist()))
        if f"{CONTROLLER_KEY}.npy" in entries:
            raise DataError("This is a saved controller, not a recording. Give it to the node as controller.")
        if _is_ours(entries):
            raise DataError(f"This is a dataset already, not a recording. Go on with: kb-deepc check {path}")
        if any(entry.endswith(".npy") for entry in entries):
            return [read_npz(path, report)]
        if "xl/workbook.xml" in entries:
            with reading_as("an xlsx workbook"):
                from kb_deepc.importers.tables.workbook import read_workbook  # needs openpyxl, which is optional
            return read_workbook(path, decimal, report)
    head = list(islice(lines(path), SAMPLE_ROWS))
    _check_line_count(path)
    if "".join(head[:5]).lstrip().startswith(labview.MAGIC):
        return [labview.read_lvm(path)]
    return [read_serial(path) or from_lines(path.stem, partial(lines, path), detect_dialect(head), decimal, report)]


def _is_ours(entries: list[str]) -> bool:
    return any(entry.startswith("kb_deepc") for entry in entries)


def _check_line_count(path: Path) -> None:
    """Refuse a text with too many lines before a minute is spent on parsing it."""
    feeds = returns = 0
    with path.open("rb") as file:
        while path.stat().st_size > MAX_SAMPLES and (block := file.read(2**24)):
            feeds, returns = feeds + block.count(b"\n"), returns + block.count(b"\r")
            check_count(max(feeds, returns) - 1, noun="lines")
