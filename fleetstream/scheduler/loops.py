"""The scheduler's background work. An outage pauses a loop and never ends it."""

import logging
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from fleetstream.clients.retry import Unavailable
from fleetstream.errors import UserError

_RETRY_S = 1.0
_log = logging.getLogger(__name__)


class Loop(NamedTuple):
    name: str
    step: Callable[[], object]  # returns something true if there may be more to do at once
    pause_s: float = 0


@contextmanager
def running(loops: Iterable[Loop]) -> Iterator[None]:
    stop = threading.Event()
    threads = [
        threading.Thread(target=_run, args=(loop, stop), name=loop.name, daemon=True) for loop in loops
    ]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        stop.set()
        for thread in threads:
            thread.join(15)


def _run(loop: Loop, stop: threading.Event) -> None:
    trouble = None
    while not stop.is_set():
        try:
            pause_s, trouble = 0 if loop.step() else loop.pause_s, None
        except Exception as error:
            if type(error) is not trouble:
                is_fault = not isinstance(error, UserError | Unavailable)
                _log.warning("the scheduler's %s will try again: %s", loop.name, error, exc_info=is_fault)
            pause_s, trouble = _RETRY_S, type(error)
        stop.wait(pause_s)
