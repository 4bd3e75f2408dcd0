"""How far the input has been read, which is what silence is measured against."""

from collections import deque
from itertools import islice, pairwise

# A batch this large and this late has queued. Lateness alone may come from the producers' clocks.
_QUEUED_RECORDS, _QUEUED_MS = 10_000, 2000
_PAUSE_MS = 3000
_BEHIND_ANOTHER_MS = 150  # what a small batch takes to gather
_GAPS_THAT_COUNT = 5
# While the job is behind, work that the waiting input would undo is put off, by this much at most.
CATCH_UP_WAIT_MS = 30_000


class StreamClock:
    """After a start or a stall, or while lagging, a vehicle may only seem silent."""

    def __init__(self, catch_up_ms: int, now_ms: int) -> None:
        self._window_ms = catch_up_ms
        self._awake_since = self._last_call = now_ms
        self._behind_until = 0
        self._held_at_ms: int | None = None
        self._batches: deque[tuple[int, int]] = deque()  # when each was processed, and how far behind it was

    def saw_batch(self, arrival_ms: int, records: int, now_ms: int) -> None:
        """`records` is about how many the batch had for all buckets."""
        self._call(now_ms)
        if now_ms - arrival_ms <= _QUEUED_MS:
            self._behind_until = 0
        elif records >= _QUEUED_RECORDS:
            self._behind_until = now_ms + _PAUSE_MS
        self._batches.append((now_ms, max(0, now_ms - arrival_ms)))

    def read(self, now_ms: int) -> int | None:
        """None while it cannot be told."""
        self._call(now_ms)
        if now_ms - self._awake_since < self._window_ms or self._held_at_ms == 0:
            return None
        return min(now_ms - max((lag for _, lag in self._batches), default=0), self._held_at_ms or now_ms)

    def hold_at(self, time_ms: int) -> None:
        """It reads no later than this until the next call, and cannot be told if this is 0."""
        self._held_at_ms = time_ms

    def note_stall(self, now_ms: int) -> None:
        self._awake_since = now_ms

    def newest_lag_ms(self) -> int:
        return self._batches[-1][1] if self._batches else 0

    def next_batch_is_waiting(self) -> bool:
        """The newest was held up for longer than batches are apart, as by a pause of the job."""
        if len(self._batches) < 2:
            return False
        (before_ms, lag_before_ms), (now_ms, lag_ms) = self._batches[-2], self._batches[-1]
        apart_ms = (now_ms - lag_ms) - (before_ms - lag_before_ms)
        return lag_ms - min(lag for _, lag in self._batches) > max(apart_ms, _BEHIND_ANOTHER_MS)

    def next_batch_is_overdue(self, now_ms: int) -> bool:
        """Then the queue has run dry, though its last batch was late."""
        times = [time_ms for time_ms, _ in islice(reversed(self._batches), _GAPS_THAT_COUNT + 1)]
        gaps = [later - earlier for later, earlier in pairwise(times)]
        return bool(gaps) and now_ms - times[0] > max(gaps) + _BEHIND_ANOTHER_MS

    def is_behind(self, now_ms: int) -> bool:
        return now_ms < self._behind_until

    def _call(self, now_ms: int) -> None:
        # Ticks come each second, so a longer gap means that the job stood still.
        if now_ms - self._last_call > max(self._window_ms, 3000):
            self._awake_since = now_ms
        self._last_call = now_ms
        while self._batches and self._batches[0][0] < now_ms - self._window_ms:
            self._batches.popleft()
