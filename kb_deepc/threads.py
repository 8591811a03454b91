"""Keep BLAS to one thread. On matrices this small, more threads make a step up to a hundred times slower."""

import sys
from collections.abc import Callable
from functools import cache, wraps
from typing import ParamSpec, TypeVar

import numpy  # noqa: F401 - loads its BLAS, so that it is found below
from threadpoolctl import ThreadpoolController

_P = ParamSpec("_P")
_R = TypeVar("_R")


@cache
def _pools(has_scipy: bool) -> ThreadpoolController:
    """Find the BLAS libraries that are loaded. SciPy brings its own, so the search is repeated once it is imported."""
    return ThreadpoolController()


def one_thread(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run `function` with one BLAS thread, and restore the caller's setting afterwards."""

    @wraps(function)
    def limited(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with _pools("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return limited
