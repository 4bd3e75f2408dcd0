"""The revisions that a bucket gives its rows. Of the rows with one key, the highest stands."""

from typing import Any

from fleetstream.live.outputs import WRITERS


class Revisions:
    def __init__(self, bucket: int, first_start_ms: int) -> None:
        self._bucket = bucket
        self.last = (first_start_ms - 1) * WRITERS + bucket
        # Those that attempts which crashed may have used: above the first number, and below the second.
        self.aborted: list[tuple[int, int]] = []

    def next(self, now_ms: int) -> int:
        self.last = max(self.last + WRITERS, now_ms * WRITERS + self._bucket)
        return self.last

    def begin_attempt(self, now_ms: int) -> None:
        """Whatever was written since the state was saved is the work of an attempt that crashed."""
        self.aborted.append((self.last, self.next(now_ms)))

    def to_plain(self) -> dict[str, Any]:
        return {"revision": self.last, "void": list(self.aborted)}

    def load(self, saved: dict[str, Any]) -> None:
        self.last, self.aborted = saved["revision"], [(low, high) for low, high in saved["void"]]
