"""Shares a costly read among the requests that come close together."""

import threading
import time
from collections.abc import Callable
from typing import Generic, TypeVar

_T = TypeVar("_T")
_CHEAP_S, _REUSE_FACTOR, _OLDEST_S = 0.05, 8, 5.0


class Snapshot(Generic[_T]):
    """It is reused for longer the longer it took, so a small one is always fresh."""

    def __init__(self, read: Callable[[], _T]) -> None:
        self._read, self._lock = read, threading.Lock()
        self._value: _T | None = None
        self._failure: Exception | None = None
        self._good_until = 0.0

    def get(self) -> _T:
        asked = time.monotonic()
        with self._lock:
            if asked > self._good_until:
                self._renew()
            if self._failure:
                raise self._failure
            assert self._value is not None
            return self._value

    def _renew(self) -> None:
        """Those who waited for a read that fails get its failure, and do not each wait for their own."""
        began, keep_s = time.monotonic(), 0.0
        try:
            self._value, self._failure = self._read(), None
            if (took_s := time.monotonic() - began) > _CHEAP_S:
                keep_s = min(_REUSE_FACTOR * took_s, _OLDEST_S)
        except Exception as error:
            self._value, self._failure = None, error
        self._good_until = time.monotonic() + keep_s
