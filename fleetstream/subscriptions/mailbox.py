"""The rows that wait for one client. It holds a bounded amount, however slow the client is."""

from collections import Counter, deque
from collections.abc import Container
from typing import NamedTuple

from fleetstream.subscriptions.frames import ROWS_BYTES, data_frame
from fleetstream.subscriptions.gateway_batches import Row, size_of

BEHIND_AFTER_S = 5
TOO_SLOW = "too slow: more is waiting than subscriptions.max_backlog_bytes allows"


class Overflow(Exception):
    """Even with one position for each vehicle, too much is waiting."""


class _Chunk(NamedTuple):
    subscription_id: str
    resource: str
    rows: list[Row]
    size: int
    since_s: float


class Mailbox:
    """While its client is behind, it keeps only each vehicle's newest position, and every other row."""

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._queue: deque[_Chunk] = deque()
        # By subscription and vehicle, with the resource. The client is behind while there are any.
        self._newest: dict[tuple[str, str], tuple[str, Row]] = {}
        self._missed: Counter[str] = Counter()
        self._positions_turn = False
        self.size = 0

    def count_rows(self) -> int:
        return len(self._newest) + sum(len(chunk.rows) for chunk in self._queue)

    def put(self, subscription_id: str, resource: str, rows: list[Row], size: int, now_s: float) -> None:
        chunk = _Chunk(subscription_id, resource, rows, size, now_s)
        self.size += size
        if self._newest:
            self._thin(chunk)
        else:
            self._queue.append(chunk)
            is_late = now_s - self._queue[0].since_s > BEHIND_AFTER_S
            if self.size > self._max_bytes or (is_late and resource.startswith("ts:")):
                queued, self._queue = self._queue, deque()
                for chunk in queued:
                    self._thin(chunk)
        if self.size > self._max_bytes:
            raise Overflow

    def next_frame(self, subscription_ids: Container[str] | None = None) -> bytes | None:
        """Rows of any other subscription are dropped."""
        while self._queue or self._newest:
            self._positions_turn = not self._positions_turn
            takes_positions = self._newest and (self._positions_turn or not self._queue)
            subscription_id, resource, texts = self._positions() if takes_positions else self._queued()
            missed = self._missed.pop(subscription_id, 0)
            if subscription_ids is None or subscription_id in subscription_ids:
                return data_frame(
                    subscription_id, resource, texts, b',"missed":%d' % missed if missed else b""
                )
        return None

    def _thin(self, chunk: _Chunk) -> None:
        others = []
        for row in chunk.rows:
            if row[0] is None:
                others.append(row)
                continue
            key, offered = (chunk.subscription_id, row[0]), (chunk.resource, row)
            if (held := self._newest.setdefault(key, offered)) is not offered:
                dropped, self._newest[key] = (held, offered) if row[1] >= held[1][1] else (offered, held)
                self.size -= len(dropped[1][2])
                self._missed[chunk.subscription_id] += 1
        if others:
            self._queue.append(chunk._replace(rows=others, size=size_of(others)))

    def _queued(self) -> tuple[str, str, list[bytes]]:
        queue, first = self._queue, self._queue[0]
        texts: list[bytes] = []
        size = 0
        while queue and queue[0][:2] == first[:2] and size + queue[0].size <= ROWS_BYTES:
            chunk = queue.popleft()
            texts += [row[2] for row in chunk.rows]
            size += chunk.size
        if not texts:
            for _, _, text in first.rows:
                if texts and size + len(text) > ROWS_BYTES:
                    break
                texts.append(text)
                size += len(text)
            queue.popleft()
            if rest := first.rows[len(texts) :]:
                queue.appendleft(first._replace(rows=rest, size=first.size - size))
        self.size -= size
        return first.subscription_id, first.resource, texts

    def _positions(self) -> tuple[str, str, list[bytes]]:
        (subscription_id, _), (resource, _) = next(iter(self._newest.items()))
        keys: list[tuple[str, str]] = []
        size = 0
        for key, (its_resource, (_, _, text)) in self._newest.items():
            if keys and (
                key[0] != subscription_id or its_resource != resource or size + len(text) > ROWS_BYTES
            ):
                break
            keys.append(key)
            size += len(text)
        self.size -= size
        return subscription_id, resource, [self._newest.pop(key)[1][2] for key in keys]
