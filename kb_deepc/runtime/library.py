"""Loads the compiled runtime (host/library.c), and calls its functions. Each call releases the GIL."""

import ctypes
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec

from kb_deepc.errors import BuildError
from kb_deepc.runtime.binding import SCALARS, Bound, as_c_array
from kb_deepc.runtime.declarations import DIGEST, FOLDER, FUNCTIONS, STRUCTS


def call(name: str, *arguments: object) -> int:
    """Call the function kb_`name`. A pointer takes an array, None, or for a struct its named tuple or a `Bound`."""
    values, kept = list(arguments), []
    for i, (value, declared) in enumerate(zip(arguments, FUNCTIONS[name][1], strict=True)):
        if not declared.is_pointer or value is None:
            continue
        if declared.kind in STRUCTS:
            value = value if isinstance(value, Bound) else Bound(value)
            values[i] = value.address
        else:
            value = as_c_array(value, declared)
            values[i] = value.ctypes.data
        kept.append(value)  # until the call returns
    return function(name)(*values)


@cache
def function(name: str) -> Callable[..., int]:
    """Return the function kb_`name`, which takes addresses for pointers."""
    found, (result, arguments) = getattr(_library(), f"kb_{name}"), FUNCTIONS[name]
    found.restype = SCALARS.get(result)
    found.argtypes = [ctypes.c_void_p if argument.is_pointer else SCALARS[argument.kind] for argument in arguments]
    return found  # type: ignore[no-any-return]


@cache
def _library() -> ctypes.CDLL:
    """Return the build that suits this processor. All builds give the same results."""
    portable = _load("_portable")
    return _load("_avx2") if portable.kb_has_avx2() else portable


def _load(build: str) -> ctypes.CDLL:
    problem = "is not built"
    if found := find_spec(f"kb_deepc.runtime.{build}"):
        try:
            library = ctypes.CDLL(found.origin)
            if library.kb_source_digest() == DIGEST:
                return library
            problem = "was built from other sources"
        except (OSError, AttributeError) as error:
            problem = f"cannot be loaded ({error})"
    raise BuildError(
        f"The C runtime in {FOLDER} {problem}. Install the package again: `pip install -e .` in its folder, or "
        "`colcon build` in its workspace. If that does not help, first delete the folders build/ and install/ there."
    )
