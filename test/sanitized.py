"""Runs tests on a runtime that is built with the address and undefined-behaviour sanitizers: `make test-sanitized`.

Arguments go to pytest, in place of `QUICK`. It needs GCC. Processes that a test starts use the ordinary library.
"""

import ctypes
import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

from kb_deepc.runtime import compiler

WARNINGS = ["-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Werror"]
SANITIZERS = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all", "-O1", "-g"]
QUICK = ["test/runtime"]


def isolated(as_c_array):
    """The sanitizer sees an overrun only at the end of an allocation, so no array may be a part of a larger one."""

    def whole_array(value, pointer):
        array = as_c_array(value, pointer)
        if getattr(array.base, "nbytes", 0) <= array.nbytes:
            return array
        assert pointer.is_const, f"C writes to {pointer.name}, so give it an array of its own."
        return array.copy()

    return whole_array


def run_tests(folder, arguments):
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    import casadi
    import pytest

    from kb_deepc.runtime import binding, library

    casadi.nlpsol = lambda *_: pytest.skip("CasADi loads IPOPT with RTLD_DEEPBIND, which the sanitizer refuses.")
    library._load = load = cache(lambda build: ctypes.CDLL(f"{folder}/{build}.so"))
    library.as_c_array = binding.as_c_array = isolated(binding.as_c_array)
    code = pytest.main(["--capture=sys", "-p", "no:cacheprovider", *arguments])  # a report must reach the terminal
    return code or ("No test ran the C." if not load.cache_info().currsize else 0)


def main(arguments):
    if folder := os.environ.pop("KB_DEEPC_SANITIZED", None):
        del os.environ["LD_PRELOAD"]
        return run_tests(folder, arguments or QUICK)
    os.environ["CC"] = "gcc"
    # The sanitizer must be the first library of its process, and must find C++'s there to follow exceptions.
    first = [subprocess.getoutput(f"gcc -print-file-name={name}") for name in ("libasan.so", "libstdc++.so.6")]
    with tempfile.TemporaryDirectory() as folder:
        compiler.build(Path(folder), [*WARNINGS, *SANITIZERS])
        options = {"ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0", "UBSAN_OPTIONS": "print_stacktrace=1"}
        environment = os.environ | options | {"KB_DEEPC_SANITIZED": folder, "LD_PRELOAD": " ".join(first)}
        return subprocess.run([sys.executable, __file__, *arguments], env=environment).returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
