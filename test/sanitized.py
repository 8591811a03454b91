"""Runs tests on a runtime that is built with the address and undefined-behaviour sanitizers: `make test-sanitized`.

Arguments go to pytest, in place of `QUICK`. It needs GCC. Processes that a test starts use the ordinary library.
"""

import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from types import SimpleNamespace

from kb_deepc.runtime import compiler

WARNINGS = ["-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Werror"]
SANITIZERS = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all", "-O1", "-g"]
# CasADi loads its plugins with RTLD_DEEPBIND, which the address sanitizer refuses.
SHALLOW_DLOPEN = """
#define _GNU_SOURCE
#include <dlfcn.h>
void *dlopen(const char *file, int mode)
{
    void *(*next)(const char *, int) = dlsym(RTLD_NEXT, "dlopen");
    return next(file, mode & ~RTLD_DEEPBIND);
}
"""
# The core neither frees nor calls memcpy, so these checks would only slow NumPy down.
UNUSED = "detect_leaks=0:quarantine_size_mb=1:malloc_context_size=0:replace_intrin=0"
OPTIONS = {"ASAN_OPTIONS": f"{UNUSED}:verify_asan_link_order=0", "UBSAN_OPTIONS": "print_stacktrace=1"}
QUICK = [
    "test/runtime/test_library.py",
    "test/runtime/test_adaptation.py",
    "test/runtime/test_admissible_target.py::test_a_puck_rests_at_the_nearest_point_of_a_curved_or_oblique_constraint",
    "test/mpc/test_constraints.py::test_a_limit_can_differ_from_step_to_step",
    "test/node/supervision/test_position_servos.py",
    "test/node/supervision/test_sensor_validation.py::test_a_slide_at_rest_on_an_encoder_is_healthy",
    "test/node/supervision/test_sensor_validation.py::test_a_real_jump_is_taken_once_it_persists",
]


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
    import pytest

    from kb_deepc.runtime import binding, library

    library.find_spec = find = cache(lambda name: SimpleNamespace(origin=f"{folder}/{name.split('.')[-1]}.so"))
    library.as_c_array = binding.as_c_array = isolated(binding.as_c_array)
    code = pytest.main(["--capture=sys", "-p", "no:cacheprovider", *arguments])  # a report must reach the terminal
    return code or ("No test ran the C." if not find.cache_info().currsize else 0)


def main(arguments):
    if folder := os.environ.pop("KB_DEEPC_SANITIZED", None):
        del os.environ["LD_PRELOAD"]
        return run_tests(folder, arguments or QUICK)
    os.environ["CC"] = "gcc"
    with tempfile.TemporaryDirectory() as folder:
        compiler.build(Path(folder), [*WARNINGS, *SANITIZERS])
        shim = f"{folder}/dlopen.so"
        subprocess.run(["gcc", "-shared", "-fPIC", "-xc", "-", "-o", shim], input=SHALLOW_DLOPEN, text=True, check=True)
        # The sanitizer must load before Python, and find the C++ library then, to follow exceptions.
        found = [subprocess.getoutput(f"gcc -print-file-name={name}") for name in ("libasan.so", "libstdc++.so.6")]
        environment = os.environ | OPTIONS | {"KB_DEEPC_SANITIZED": folder, "LD_PRELOAD": " ".join([shim, *found])}
        return subprocess.run([sys.executable, __file__, *arguments], env=environment).returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
