"""Work without a pause, on a thread, for as long as a step is called.

A timer would do without the thread, but Flink takes a tenth of a second from one to the next.
"""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

_TURNS_AHEAD = 4


class Turns:
    def __init__(self, work: Callable[[float], None], seconds: float = 1.0) -> None:
        """`work` is given the length of its turn."""
        self._work, self._seconds = work, seconds
        self._thread = ThreadPoolExecutor(1, "turns")
        self._turns: deque[Future[None]] = deque()

    def keep_going(self) -> None:
        """For a few turns more, so that a worker which Flink has lost stops. Raises what a turn raised."""
        while self._turns and self._turns[0].done():
            self._turns.popleft().result()
        while len(self._turns) < _TURNS_AHEAD:
            self._turns.append(self._thread.submit(self._work, self._seconds))

    def close(self) -> None:
        """Waits for the turn that is under way."""
        self._thread.shutdown(cancel_futures=True)
