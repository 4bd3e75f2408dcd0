"""Whose open rows a flush writes. While the job is behind or busy, the next fixes would soon change them."""

from fleetstream.live.clock import CATCH_UP_WAIT_MS

_BUSY_FIXES_A_SECOND, _LEAST_SHARE = 4000, 2048


class OpenRowPace:
    """Then each vehicle has a turn in every round, and a large fleet takes its turns a share at a time."""

    def __init__(self, now_ms: int) -> None:
        self._round_began_ms, self._fixes, self._next_slot = now_ms, 0, 0

    def saw_fixes(self, count: int) -> None:
        self._fixes += count

    def slots_due(self, vehicles: int, now_ms: int, is_behind: bool, in_full: bool) -> slice:
        elapsed_ms, start = now_ms - self._round_began_ms, self._next_slot
        is_busy = self._fixes > _BUSY_FIXES_A_SECOND * max(elapsed_ms / 1000, 1)
        if in_full or not (is_busy or is_behind):
            start = 0
        elif elapsed_ms < CATCH_UP_WAIT_MS:
            reached = vehicles * elapsed_ms // CATCH_UP_WAIT_MS // _LEAST_SHARE * _LEAST_SHARE
            self._next_slot = max(start, reached)
            return slice(start, self._next_slot)
        self._round_began_ms, self._fixes, self._next_slot = now_ms, 0, 0
        return slice(start, vehicles)
