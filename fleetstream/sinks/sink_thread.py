"""Writes to one sink, in order, on a thread that the job need not wait for."""

import queue
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future

from fleetstream.clients.retry import Unavailable, give_up_when, until_done
from fleetstream.errors import UserError
from fleetstream.sinks.contract import Refusal, Write


class Written(Future[list[Refusal]]):
    def __init__(self) -> None:
        super().__init__()
        # Once this is set, a write that has not begun or cannot be done ends with Unavailable.
        self.abandoned = threading.Event()


class SinkThread:
    def __init__(self, name: str, prepare: Callable[[], None]) -> None:
        """It prepares the sink before its first write: the sink may have been down when the job started."""
        self.name, self._prepare = name, prepare
        self.last_write_s = 0.0
        self._writes: queue.SimpleQueue[tuple[Write, Written] | None] = queue.SimpleQueue()
        self._submitted_at: deque[float] = deque()
        self._stop = threading.Event()
        self._current: Written | None = None
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()

    def submit(self, write: Write) -> Written:
        self._submitted_at.append(time.monotonic())
        self._writes.put((write, written := Written()))
        return written

    def delay_s(self) -> float:
        """How long the oldest write that is not done has waited."""
        try:
            return time.monotonic() - self._submitted_at[0]
        except IndexError:
            return 0.0

    def close(self, deadline: float) -> None:
        """What is not written by then is still in the job's state."""
        self._writes.put(None)
        self._thread.join(max(0, deadline - time.monotonic()))
        self._stop.set()
        if self._current:
            self._current.abandoned.set()

    def _run(self) -> None:
        # A fault that would end a command, such as a missing table, is waited out: someone can mend it.
        is_prepared = False
        while not self._stop.is_set() and (next_write := self._writes.get()):
            write, written = next_write
            self._current = written
            give_up_when(written.abandoned)
            try:
                if written.abandoned.is_set() or self._stop.is_set():
                    raise Unavailable(f"{self.name}: the write was given up")
                if not is_prepared:
                    until_done(self.name, self._prepare, UserError)
                    is_prepared = True
                began = time.monotonic()
                refusals = until_done(self.name, write, UserError)
            except Exception as error:
                self._submitted_at.popleft()
                written.set_exception(error)
            else:
                self.last_write_s = time.monotonic() - began
                self._submitted_at.popleft()
                written.set_result(refusals)
