"""Rules in which each fix depends on the verdict on the one before are plain loops, compiled by numba.

A `kernel` is called from Python, with columns. An `in_kernel` function is called from kernels.
numba is imported only when the first kernel is called, so a process that runs none does not wait for it.
"""

import sys
import threading
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

from fleetstream.rules import kernel_cache

_F = TypeVar("_F", bound=Callable[..., Any])
# One row of a structured array, whose fields a kernel reads and writes as attributes.
Record = Any

_unregistered: list[Callable[..., Any]] = []
# No kernel makes an array, so none need count references to those that it hands on.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
_COMPILING = threading.Lock()


def in_kernel(function: _F) -> _F:
    _unregistered.append(function)
    return function


def kernel(function: _F) -> _F:
    compiled = cache(lambda: _compile(function))
    return cast(_F, wraps(function)(lambda *arguments: compiled()(*arguments)))


def _compile(function: Callable[..., Any]) -> Any:
    with _COMPILING:  # the steps of a worker open at once, each on its thread
        return _dispatcher(function)


def _dispatcher(function: Callable[..., Any]) -> Any:
    # PyFlink's worker has a `print` of its own, and numba will not load unless it finds that in its module.
    vars(sys.modules[print.__module__]).setdefault(print.__name__, print)
    import numba
    import numba.extending

    while _unregistered:
        numba.extending.register_jitable(**_OPTIONS, forceinline=True)(_unregistered.pop())
    usual, numba.config.CACHE_LOCATOR_CLASSES = numba.config.CACHE_LOCATOR_CLASSES, kernel_cache.LOCATOR
    try:
        return numba.njit(cache=kernel_cache.folder() is not None, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_LOCATOR_CLASSES = usual
