"""Compiles host/library.c. setup.py calls it, and `python -m kb_deepc.runtime.compiler` rebuilds after an edit.

It needs only the standard library. CC names the compiler. CFLAGS and Python's own flags are not used: -march=native
would tie the library to one processor, and -ffast-math would hide NaN from the guards.
"""

import ctypes
import os
import platform
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

from kb_deepc.errors import BuildError
from kb_deepc.runtime.declarations import DIGEST, FOLDER

FLAGS = ["-std=c99", "-O3", "-g0", "-fno-math-errno", "-fvisibility=hidden", "-fPIC"]
FLAGS += ["-ffp-contract=off"]  # no fused multiply-add, so that every build, and exported code, rounds alike
FLAGS += ["-fno-tree-vectorize"]  # the loops that gain are written in SIMD vectors. The others are too short
_IS_X86 = platform.machine() == "x86_64"
# The flags of each build. library.py chooses among them at run time.
BUILDS: dict[str, list[str]] = {"_portable": [], "_avx2": ["-mavx2"]} if _IS_X86 else {"_portable": []}
NO_COMPILER = 3  # an exit code, for the Makefile


@cache
def find_compiler() -> list[str] | None:
    """Return the command of the first compiler that works, set to the oldest processor of this architecture."""
    baseline = ["-march=x86-64"] if _IS_X86 else []
    zig = [sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline"]
    if platform.libc_ver()[0] == "glibc":  # with a target, Zig uses its own headers, and needs none on the system
        zig += ["-target", f"{platform.machine()}-linux-gnu.2.17"]
    if named := shlex.split(os.environ.get("CC", "")):
        commands = [[*named, *baseline]]
    else:
        commands = [*([name, *baseline] for name in ("cc", "gcc", "clang")), zig]
    return next(filter(_works, commands), None)


def _works(command: list[str]) -> bool:
    """A compiler may be installed without a linker, or without the C library's headers."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "probe.c").write_text("#include <math.h>\ndouble probe(double x) { return sin(x); }\n")
        try:
            arguments = [*FLAGS, "-shared", f"{folder}/probe.c", "-o", f"{folder}/probe.so", "-lm"]
            return subprocess.run([*command, *arguments], capture_output=True).returncode == 0
        except OSError:
            return False


def build(folder: Path, flags: Sequence[str] = ()) -> None:
    """Write every build to `folder`, with the further `flags`. Raises BuildError."""
    compiler = find_compiler()
    if compiler is None and os.environ.get("CC"):
        raise BuildError(f"CC is '{os.environ['CC']}', which cannot build a C library. Correct it, or unset it.")
    if compiler is None:
        raise BuildError(
            "No working C compiler was found. Run `sudo apt install build-essential` or `pip install ziglang`."
        )

    def write(name: str) -> None:
        with tempfile.TemporaryDirectory(dir=folder, prefix=".build") as scratch:
            output, source = Path(scratch, f"{name}.so"), FOLDER / "host" / "library.c"
            options = [*FLAGS, *BUILDS[name], *flags, f"-DSOURCE_DIGEST={DIGEST}", "-shared"]
            command = [*compiler, *options, str(source), "-o", str(output), "-lm"]
            if subprocess.run(command).returncode:
                raise BuildError(f"The C runtime does not compile. The command was: {shlex.join(command)}")
            output.replace(folder / output.name)  # atomically: another process may be running the old one

    folder.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor() as pool:
        list(pool.map(write, BUILDS))


def _is_current(name: str) -> bool:
    try:
        return bool(ctypes.CDLL(str(FOLDER / f"{name}.so")).kb_source_digest() == DIGEST)
    except (OSError, AttributeError):
        return False


def main() -> int:
    """Build in place if a source has changed, and return the exit code."""
    try:
        if not all(map(_is_current, BUILDS)):
            print("Compiling the C runtime.", flush=True)
            build(FOLDER)
    except BuildError as error:
        print(error, file=sys.stderr)
        return 1 if find_compiler() else NO_COMPILER
    return 0


if __name__ == "__main__":
    sys.exit(main())
