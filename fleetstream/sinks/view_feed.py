"""Keeps a view of the present, Redis or OpenSearch, level with the buckets.

While the store keeps up it is given each bucket's news. While it does not, the job only notes which vehicles
and fences are stale, and later writes those from state. One that has lost writes is given everything.
"""

from collections import deque
from functools import partial

from fleetstream.clients.retry import until_done
from fleetstream.live.bucket import Bucket
from fleetstream.live.outputs import Present
from fleetstream.live.stale import Stale
from fleetstream.sinks.contract import LiveStore, Refusal, Write, write_of
from fleetstream.sinks.sink_thread import SinkThread, Written

_MOST_DELAY_S = 2.0
_REFILLS_AT_ONCE = 2  # or the store would idle from the end of one until the next tick


class ViewWriter:
    """One for each store and worker."""

    def __init__(self, store: LiveStore) -> None:
        self._store, self.thread = store, SinkThread(store.name, self._prepare)
        self.losses = 0

    def keeps_up(self) -> bool:
        return self.thread.delay_s() < _MOST_DELAY_S

    def submit(self, present: Present | None) -> Written:
        """With none, it only looks whether the store still has what it was given."""
        write = write_of(self._store, present, present.row_count) if present else list
        return self.thread.submit(partial(self._write, write))

    def _prepare(self) -> None:
        self._store.prepare()
        self._store.has_lost_writes()

    def _write(self, write: Write) -> list[Refusal]:
        refusals = write()
        if until_done(self._store.name, self._store.has_lost_writes):
            self.losses += 1
            self._store.prepare()
        return refusals


class ViewFeed:
    """One for each store and bucket. What is stale is not saved: after a restore, everything is."""

    def __init__(self, writer: ViewWriter, bucket: Bucket) -> None:
        self.writer, self._views, self.stale = writer, bucket.views, Stale()
        self._losses_seen = writer.losses
        self._in_flight: deque[Written] = deque()
        self._restating: list[Written] = []
        self._erasing: list[Written] = []
        if bucket.was_restored:
            self._views.mark_all(self.stale)

    @property
    def in_flight(self) -> list[Written]:
        return list(self._in_flight)

    def is_behind(self) -> bool:
        """Any thread may ask."""
        is_restating = not all(write.done() for write in self._restating)
        has_lost = self.writer.losses != self._losses_seen
        return bool(self.stale) or is_restating or has_lost or not self.writer.keeps_up()

    def has_erased(self) -> bool:
        """Whether the store has dropped all that the bucket has erased."""
        return all(write.done() for write in self._erasing) and not self._views.any_erased_among(self.stale)

    def offer(self, present: Present) -> Written | None:
        if not self.writer.keeps_up():
            self._views.mark_missed(self.stale, present)
            return None
        return self._submit(present)

    def advance(self, now_ms: int) -> list[Refusal]:
        """Sends some of what is stale. Returns what the store has refused since the last call."""
        refusals = []
        while self._in_flight and self._in_flight[0].done():
            refusals += self._in_flight.popleft().result()
        if (losses := self.writer.losses) != self._losses_seen:
            self._losses_seen = losses
            self._views.mark_all(self.stale)
        self._restating = [write for write in self._restating if not write.done()]
        while self.stale and self.writer.keeps_up() and len(self._restating) < _REFILLS_AT_ONCE:
            self._restating.append(self._submit(self._views.restate_some(self.stale, now_ms)))
        return refusals

    def look_for_losses(self) -> None:
        if not self.writer.thread.delay_s():
            self._in_flight.append(self.writer.submit(None))

    def _submit(self, present: Present) -> Written:
        self._in_flight.append(written := self.writer.submit(present))
        if len(present.erased):
            self._erasing = [*(write for write in self._erasing if not write.done()), written]
        return written
