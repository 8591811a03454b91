"""Build a folder of exported C for a Cortex-M4F, and step it in QEMU.

From a script or a test:

    with Firmware(folder, "drone") as firmware:
        u, status, instructions = firmware.step(x, reference)
        print(firmware.memory().ram)
"""

import os
import select
import shutil
import struct
import subprocess
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.errors import KbDeepcError

HARNESS = Path(__file__).with_name("firmware")
GCC, GXX, NM, QEMU = "arm-none-eabi-gcc", "arm-none-eabi-g++", "arm-none-eabi-nm", "qemu-system-arm"
PACKAGES = "qemu-system-arm gcc-arm-none-eabi libnewlib-arm-none-eabi libstdc++-arm-none-eabi-newlib"

TARGET = ["-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard", "--specs=nano.specs"]
OPTIMISE = ["-O2", "-ffp-contract=fast", "-fno-math-errno", "-ffunction-sections", "-fdata-sections", "-DNDEBUG"]
LANGUAGES = {".c": ["-std=c99"], ".cpp": ["-std=c++17", "-fno-exceptions", "-fno-rtti", "-fno-threadsafe-statics"]}
STRICT = ["-Wall", "-Wextra", "-Werror"]
LINK = ["-nostartfiles", "-Wl,--gc-sections", "-T", HARNESS / "board.ld", "-lm"]

# Each instruction takes 2**SHIFT ns of emulated time. That is over two ticks of the timer, so rounding is exact.
SHIFT, NS_PER_TICK, OVERFLOW = 7, 40, 2**32 - 1
BOARD = ["-M", "mps2-an386", "-nodefaults", "-display", "none", "-semihosting-config", "enable=on,target=native"]
RESET, STEP, MEMORY, SPIN = range(4)
CHECK_TURNS = 100_003
PATIENCE = 120  # seconds to wait for a reply


class Step(NamedTuple):
    """`instructions` include the few that pass the arguments."""

    u: Array
    status: int
    instructions: int


class Memory(NamedTuple):
    """Bytes of the whole firmware, with its libraries and the harness. `heap` and `stack` are the peaks so far."""

    flash: int
    static: int
    heap: int
    stack: int

    @property
    def ram(self) -> int:
        return self.static + self.heap + self.stack


def missing_tools() -> list[str]:
    return [tool for tool in (GCC, QEMU) if not shutil.which(tool)]


def require_tools() -> None:
    if missing := missing_tools():
        raise KbDeepcError(f"Not installed: {', '.join(missing)}. On Debian or Ubuntu: apt install {PACKAGES}")


def _call(*command: object) -> str:
    result = subprocess.run([str(word) for word in command], capture_output=True, text=True)
    if result.returncode:
        raise KbDeepcError(f"The firmware does not build:\n{result.stderr}")
    return result.stdout


def build(folder: Path, name: str, image: Path, flags: Sequence[str] = ()) -> None:
    """Link the harness with the C and C++ files of `folder`, which are compiled with the further `flags`."""
    names = ["-include", folder / f"{name}.h", f"-DNAME={name}", f"-DUPPER_NAME={name.upper()}"]
    sources = {HARNESS / "board.c": STRICT, HARNESS / "main.c": STRICT + names}
    sources |= {source: flags for source in sorted(folder.iterdir()) if source.suffix in LANGUAGES}
    objects = [image.with_name(f"{index}.o") for index in range(len(sources))]
    for (source, own), target in zip(sources.items(), objects, strict=True):
        _call(GCC, *TARGET, *OPTIMISE, *LANGUAGES[source.suffix], *own, "-c", source, "-o", target)
    linker = GXX if any(source.suffix == ".cpp" for source in sources) else GCC
    _call(linker, *TARGET, *objects, *LINK, "-o", image)


class Firmware:
    """The controller `name` of `folder`, reset and running. Close it, or use it in a `with` block.

    Raises KbDeepcError if it does not build, faults or hangs.
    """

    def __init__(self, folder: str | Path, name: str = "controller", flags: Sequence[str] = ()) -> None:
        require_tools()
        with ExitStack() as stack:
            image = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "firmware.elf"
            build(Path(folder), name, image, flags)
            self.symbols = [line.split()[-1] for line in _call(NM, image).splitlines()]
            command = [QEMU, *BOARD, "-icount", f"shift={SHIFT}", "-kernel", image]
            pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
            self._qemu = stack.enter_context(subprocess.Popen(command, bufsize=0, **pipes))
            stack.callback(self._qemu.kill)
            self.nx, self.nu, self.preview, width = self._receive("<4I")
            self._real = np.dtype(f"<f{width}")
            self._overhead = self._spin(1) - 2
            if (counted := self._spin(CHECK_TURNS) - self._overhead) != 2 * CHECK_TURNS:
                raise KbDeepcError(f"QEMU counted {counted} instructions in a loop of {2 * CHECK_TURNS}.")
            self.reset()
            self._cleanup = stack.pop_all()

    def __enter__(self) -> "Firmware":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        self._cleanup.close()

    def reset(self) -> None:
        self._send(RESET)

    def step(self, x: Array, reference: Array | None = None, applied: Array | None = None) -> Step:
        """`reference` is one row or several, of which `preview` are sent. C gets NULL for None."""
        rows = np.empty((0, self.nx)) if reference is None else np.atleast_2d(reference)[: self.preview]
        parts = [np.reshape(x, self.nx), rows.reshape(len(rows) * self.nx)]
        parts += [] if applied is None else [np.reshape(applied, self.nu)]
        self._send(STEP, len(rows), applied is not None, np.concatenate(parts).astype(self._real).tobytes())
        ticks, status, *u = self._receive(f"<Ii{self.nu}{self._real.char}")
        return Step(np.array(u), status, _instructions(ticks) - self._overhead)

    def memory(self) -> Memory:
        self._send(MEMORY)
        return Memory(*self._receive("<4I"))

    def _spin(self, turns: int) -> int:
        self._send(SPIN, turns)
        return _instructions(*self._receive("<I"))

    def _send(self, request: int, first: int = 0, second: int = 0, data: bytes = b"") -> None:
        with suppress(BrokenPipeError):  # the next reply says that it has stopped
            self._qemu.stdin.write(struct.pack("<3I", request, first, second) + data)

    def _receive(self, layout: str) -> tuple:
        data = b""
        while left := struct.calcsize(layout) - len(data):
            if not select.select([self._qemu.stdout], [], [], PATIENCE)[0]:
                self._qemu.kill()
                raise KbDeepcError(f"The firmware has not answered for {PATIENCE} s.")
            if not (more := os.read(self._qemu.stdout.fileno(), left)):
                raise KbDeepcError(f"The firmware faulted or aborted. QEMU said:\n{self._qemu.stderr.read().decode()}")
            data += more
        return struct.unpack(layout, data)


def _instructions(ticks: int) -> int:
    if ticks == OVERFLOW:
        raise KbDeepcError(f"A step took over {OVERFLOW * NS_PER_TICK >> SHIFT} instructions: too many to count.")
    return round(ticks * NS_PER_TICK / 2**SHIFT)
