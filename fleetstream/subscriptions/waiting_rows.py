"""The rows between the live job's thread and the publisher's. It holds a bounded number."""

import threading
from collections import Counter, defaultdict, deque
from concurrent.futures import Future
from typing import Any

import pyarrow as pa

Rows = tuple[str, pa.Table, bool]  # a table's name, rows, and whether they are retracted
Parts = list[tuple[pa.Table, bool]]
_MOST_ROWS = 500_000


class WaitingRows:
    def __init__(self) -> None:
        self._queue: deque[tuple[Future[Any] | None, list[Rows]]] = deque()
        self._turned_away: Counter[str] = Counter()
        self._count, self._lock = 0, threading.Lock()

    def __bool__(self) -> bool:
        return bool(self._queue)

    def put(self, seen: list[Rows], after: Future[Any] | None) -> None:
        with self._lock:
            if self._count > _MOST_ROWS:
                for name, rows, _ in seen:
                    self._turned_away[name] += len(rows)
            else:
                self._queue.append((after, seen))
                self._count += sum(len(rows) for _, rows, _ in seen)

    def take(self) -> tuple[dict[str, Parts], Counter[str]]:
        """By table, those that are ready, and how many found no room. No retraction comes before its row."""
        ready: list[Rows] = []
        with self._lock:
            while self._queue and ((after := self._queue[0][0]) is None or after.done()):
                ready += self._queue.popleft()[1]
            self._count -= sum(len(rows) for _, rows, _ in ready)
            turned_away, self._turned_away = self._turned_away, Counter()
        parts = defaultdict(list)
        for name, rows, retracted in ready:
            parts[name].append((rows, retracted))
        return parts, turned_away
