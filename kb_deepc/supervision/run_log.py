"""The run log: JSON Lines, written as the run goes, so that it can be read after a kill.

The first line holds the version and the names. A later line is a command, a fault or new bounds.
"""

import json
import math
import os
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.errors import DataError, KbDeepcError
from kb_deepc.files import set_aside

if TYPE_CHECKING:  # reading a log should not load the solvers
    from kb_deepc.control.controller import Controller
    from kb_deepc.supervision.supervisor import Command

FORMAT_VERSION = 1
MAX_BYTES = 2**30
_VERSION_KEY = "kb_deepc_run"


@dataclass(frozen=True)
class RunLog:
    """One row for each command. A state, reference, solve time or latency that it did not have is NaN."""

    dt: float
    state_names: list[str]
    input_names: list[str]
    settings: dict[str, Any]
    times: Array  # (n,), seconds
    states: Array  # (n, nx)
    references: Array  # (n, nx)
    inputs: Array  # (n, nu)
    u_min: Array  # (n, nu)
    u_max: Array  # (n, nu)
    solve_times: Array  # (n,), seconds
    latencies: Array  # (n,), seconds from the state to its command
    statuses: list[str]
    faults: list[tuple[float, str, str]]  # when each began, its code and its sentence


class RunLogWriter:
    """Appends to a new log. A file of that name is kept under a numbered one. Writing raises OSError."""

    def __init__(self, path: str | os.PathLike[str], controller: "Controller") -> None:
        target = Path(path).expanduser()
        set_aside(target)
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            self._file = open(target, "wb", buffering=0)  # noqa: SIM115
        except OSError as error:
            raise KbDeepcError(f"Cannot write {target}: {error.strerror}. Name another run_log.") from None
        self._controller: Controller | None = None
        names = {"state_names": list(controller.state_names), "input_names": list(controller.input_names)}
        self._write(
            {_VERSION_KEY: FORMAT_VERSION, "dt": controller.dt, **names, "settings": controller.settings.plain()}
        )

    def command(self, time: float, command: "Command", controller: "Controller", latency: float = math.nan) -> None:
        """Add a command, and before it the bounds of `controller` if that is a new one."""
        if controller is not self._controller:
            self._controller = controller
            self._write({"t": time, "u_min": controller.u_min.tolist(), "u_max": controller.u_max.tolist()})
        row = {"t": time, "status": command.status, "u": command.u.tolist()}
        if command.state is not None and command.reference is not None:
            row |= {"x": command.state.tolist(), "reference": command.reference.tolist()}
            row |= {"solve_time": round(command.solve_time, 7), "latency": round(latency, 7)}
        self._write(row)

    def fault(self, time: float, code: str, sentence: str) -> None:
        """Add the beginning of a fault."""
        self._write({"t": time, "fault": code, "message": sentence})

    def close(self) -> None:
        """Close the file."""
        self._file.close()

    def _write(self, row: dict[str, Any]) -> None:
        self._file.write(json.dumps(row, separators=(",", ":")).encode() + b"\n")


def is_run_log(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is a file that begins as a run log does."""
    try:
        with open(Path(path).expanduser(), "rb") as file:
            return f'"{_VERSION_KEY}"'.encode() in file.read(64)
    except OSError:
        return False


def read_run_log(path: str | os.PathLike[str]) -> RunLog:
    """Read a log of at most 1 GiB, leaving out a last line that was cut off. Raises DataError."""
    if not is_run_log(path):
        raise DataError(f"{path} is missing or is not a run log. deepc_controller writes one if run_log is set.")
    source, number = Path(path).expanduser(), 1
    if source.stat().st_size > MAX_BYTES:
        raise DataError(f"{path} is larger than the limit of 1 GiB. Keep its first lines with head.")
    try:
        with open(source, "rb") as file:
            reader = _Reader(json.loads(file.readline()), path)
            for line in file:
                number += 1
                try:
                    if line.strip():
                        reader.add(json.loads(line))
                except ValueError:
                    if line.endswith(b"\n"):
                        raise
        return reader.log()
    except DataError:
        raise
    except (ValueError, KeyError, TypeError, RecursionError, OverflowError):
        raise DataError(f"{path} is damaged at line {number}. Remove that line, or copy the file again.") from None


class _Reader:
    def __init__(self, header: dict[str, Any], path: str | os.PathLike[str]) -> None:
        if header[_VERSION_KEY] > FORMAT_VERSION:
            raise DataError(f"{path} has run log version {header[_VERSION_KEY]}, which is too new. Upgrade kb_deepc.")
        self._names = [str(name) for name in header["state_names"]], [str(name) for name in header["input_names"]]
        self._dt, self._settings = float(header["dt"]), dict(header["settings"])
        nx, nu = map(len, self._names)
        self._widths = {"t": 1, "x": nx, "reference": nx, "u": nu, "u_min": nu, "u_max": nu}
        self._widths |= {"solve_time": 1, "latency": 1}
        self._bounds: dict[str, Sequence[float]] = {"u_min": [-math.inf] * nu, "u_max": [math.inf] * nu}
        self._numbers = array("d")
        self._statuses: list[str] = []
        self._faults: list[tuple[float, str, str]] = []

    def add(self, row: dict[str, Any]) -> None:
        if "fault" in row:
            self._faults.append((float(row["t"]), str(row["fault"]), str(row["message"])))
        elif "u_min" in row:
            self._bounds = {key: row[key] for key in self._bounds}
        else:
            row = {**row, **self._bounds}
            for key, width in self._widths.items():
                value = row[key] if key in ("t", "u") else row.get(key, [math.nan] * width)
                values = value if isinstance(value, list) else [value]
                if len(values) != width:
                    raise TypeError
                self._numbers.extend(values)
            self._statuses.append(str(row["status"]))

    def log(self) -> RunLog:
        ends = np.cumsum(list(self._widths.values()))
        t, x, reference, u, u_min, u_max, solve, latency = np.hsplit(
            np.reshape(self._numbers, (-1, ends[-1])), ends[:-1]
        )
        columns = t[:, 0], x, reference, u, u_min, u_max, solve[:, 0], latency[:, 0]
        return RunLog(self._dt, *self._names, self._settings, *columns, self._statuses, self._faults)
