"""A thread for work that takes its time, and that is tried until it is done."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

from fleetstream.clients.retry import Unavailable, give_up_when, until_done

_T = TypeVar("_T")
_AFTER_A_FAULT_S = 30


class Chores:
    def __init__(self, name: str) -> None:
        """While a chore fails, the job's health shows `name` and the cause."""
        self._name, self._stop = name, threading.Event()
        self._waiting: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = queue.SimpleQueue()
        threading.Thread(target=self._run, name=name, daemon=True).start()

    def submit(self, chore: Callable[[], _T]) -> Future[_T]:
        done: Future[_T] = Future()
        self._waiting.put((chore, done))
        return done

    def close(self) -> None:
        self._stop.set()
        self._waiting.put(None)

    def _run(self) -> None:
        give_up_when(self._stop)
        with suppress(Unavailable):
            while (task := self._waiting.get()) and not self._stop.is_set():
                task[1].set_result(until_done(self._name, lambda: _attempt(task[0])))


def _attempt(chore: Callable[[], _T]) -> _T:
    """A damaged file must not end the job, nor be passed over."""
    try:
        return chore()
    except (Unavailable, OSError) as error:
        raise Unavailable(str(error)) from None
    except Exception as error:
        raise Unavailable(repr(error), _AFTER_A_FAULT_S) from None
