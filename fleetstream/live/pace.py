"""How often a bucket takes in its late fixes."""

from fleetstream.live.clock import CATCH_UP_WAIT_MS

_PAUSE_PER_CORRECTION, _LONGEST_PAUSE_MS, _IDLE_TICKS = 5, 60_000, 2


class CorrectionPace:
    """Dear corrections come seldom, and so each takes in more. New fixes keep most of the time."""

    def __init__(self) -> None:
        self._last_ms = self._next_ms = self._ticks_since_input = 0

    def saw_input(self) -> None:
        self._ticks_since_input = 0

    def allows(self, now_ms: int, is_behind: bool = False) -> bool:
        """To be called at each tick. While the job is behind, more late fixes are likely to follow."""
        self._ticks_since_input += 1
        self._last_ms = self._last_ms or now_ms
        next_ms = max(self._next_ms, self._last_ms + CATCH_UP_WAIT_MS) if is_behind else self._next_ms
        return now_ms >= next_ms or self._ticks_since_input > _IDLE_TICKS

    def took(self, began_ms: int, now_ms: int, buckets_sharing: int) -> None:
        pause_ms = _PAUSE_PER_CORRECTION * buckets_sharing * (now_ms - began_ms)
        self._last_ms, self._next_ms = now_ms, now_ms + min(pause_ms, _LONGEST_PAUSE_MS)
