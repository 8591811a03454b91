"""Numba compilation, cached on disk."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_F = TypeVar("_F", bound=Callable[..., Any])

# Numba checks only a function's own file before it trusts its cache, not the files of its callees.
# Naming each cache entry after all compiled sources keeps an upgrade from running stale code.
_SOURCES = (path.read_bytes() for path in sorted(Path(__file__).parent.glob("*/*.py")))
_STAMP = hashlib.sha256(b"".join(source for source in _SOURCES if b"\n@compiled\n" in source)).hexdigest()[:8]

# Reordered sums let loops vectorise. NaN and infinity keep their meaning, which the solver relies on.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "nogil": True,
}


def compiled(function: _F) -> _F:
    """Compile `function` at its first call. Use plain loops: array expressions compile slowly."""
    function.__qualname__ += f"_{_STAMP}"
    try:
        return cast(_F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # no folder to cache in, as on a read-only system
        return cast(_F, numba.njit(**_OPTIONS)(function))
