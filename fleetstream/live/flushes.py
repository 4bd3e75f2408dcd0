"""When a bucket's rows go to the sinks."""

from fleetstream.live.outputs import ROWS

_LARGE_TABLES = ("fixes", "spans", "minutes", "transitions", "segments")
_FEW_ROWS, _MOST_ROWS = 2000, 300_000


class Flushes:
    """A large flush goes a table at a time, after one batch each, so that no fix waits for all of it."""

    def __init__(self, interval_ms: int, last_ms: int) -> None:
        self._interval_ms, self._last_ms = interval_ms, last_ms
        self._left: list[str] = []
        self.is_under_way = self._takes_turns = False

    def is_due(self, now_ms: int) -> bool:
        return now_ms - self._last_ms >= self._interval_ms

    def is_overdue(self, waiting_rows: int) -> bool:
        return waiting_rows > _MOST_ROWS

    def begin(self, now_ms: int, waiting_rows: int) -> bool:
        """Returns whether it is worth taking in turns."""
        self._last_ms, self._left = now_ms, list(_LARGE_TABLES)
        self.is_under_way, self._takes_turns = True, waiting_rows > _FEW_ROWS
        return self._takes_turns

    def next_tables(self, all_that_are_left: bool) -> list[str]:
        if self._left and self._takes_turns and not all_that_are_left:
            return [self._left.pop(0)]
        left, self._left, self.is_under_way = self._left, [], False
        return [name for name in ROWS if name in left or name not in _LARGE_TABLES]
