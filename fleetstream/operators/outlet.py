"""What leaves a bucket, and when: positions and alerts at once, and the other rows at each flush."""

import logging
from collections.abc import Callable, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.live.bucket import Bucket
from fleetstream.live.outputs import EVENTS, OPEN_TABLES, ROWS
from fleetstream.live.tracker import TOO_LATE
from fleetstream.rules.durations import millis
from fleetstream.settings.history import HistorySettings
from fleetstream.sinks.destinations import Destinations
from fleetstream.sinks.sink_thread import Written
from fleetstream.subscriptions.publisher import Publisher

_log = logging.getLogger(__name__)
_LARGE_TABLES = ("fixes", *OPEN_TABLES)
_SMALL_TABLES = tuple(name for name in ROWS if name not in _LARGE_TABLES)
_VERY_FEW_ROWS, _FEW_ROWS, _MANY_ROWS, _MOST_ROWS = 500, 2000, 30_000, 300_000
TICK_MS = 1000


class Outlet:
    """One for each bucket. After any of its calls but `after_batch_with_no_save`, the bucket may be saved.

    While batches come, a large flush goes a table after each, so that no fix waits for all of it.
    """

    def __init__(
        self,
        bucket: Bucket,
        destinations: Destinations,
        publisher: Publisher | None,
        history: HistorySettings,
        is_of_up: bool,
        now_ms: Callable[[], int],
    ) -> None:
        self._bucket, self._destinations, self._publisher = bucket, destinations, publisher
        self._interval_ms, self._now_ms = millis(history.flush_interval), now_ms
        # So that the API beside it has the last seconds.
        self._flushes_few_at_once = is_of_up and "flush_interval" not in history.model_fields_set
        self._due_ms = now_ms() + self._interval_ms - bucket.number * TICK_MS  # so that buckets flush in turn
        self._turns: list[Sequence[str]] = []  # what is left of a flush
        self._in_redis: Written | None = None
        self._has_had_a_batch = False

    def after_batch(self) -> None:
        self._after_batch(waits=True)
        self._destinations.advance(self._bucket, self._now_ms())

    def after_batch_with_no_save(self) -> None:
        """The next bucket need not wait while a sink takes the alerts. Any other call comes back to them."""
        self._destinations.advance(self._bucket, self._now_ms())
        self._after_batch(waits=False)

    def _after_batch(self, waits: bool) -> None:
        self._has_had_a_batch = True
        self._give_news()
        if self._bucket.waiting_rows() > _MOST_ROWS:
            self._begin_flush(in_full=False)
            self._take_turns(len(self._turns))
        else:
            self._give_alerts(waits=waits or bool(self._turns))
            self._take_turns(1)

    def after_tick(self) -> None:
        batches_come, self._has_had_a_batch = self._has_had_a_batch, False
        self._give_news()
        may_take_turns, is_unfinished = False, bool(self._turns)
        if self._passes_a_beat() or (
            self._flushes_few_at_once and not is_unfinished and self._bucket.waiting_rows() <= _VERY_FEW_ROWS
        ):
            self._begin_flush(in_full=False)
            is_large = self._bucket.waiting_rows() > _FEW_ROWS
            may_take_turns = batches_come and is_large and not is_unfinished and self._interval_ms > TICK_MS
        if not may_take_turns:
            self._take_turns(len(self._turns))
        self._give_alerts()
        self._write(())
        self._destinations.advance(self._bucket, self._now_ms())

    def before_checkpoint(self) -> None:
        """Saving rows costs nearly as much as writing them, which a job that is behind cannot do twice."""
        if self._bucket.is_behind(self._now_ms()) and self._bucket.waiting_rows() > _MANY_ROWS:
            self._flush(in_full=False)
        else:
            self.catch_up()

    def catch_up(self) -> None:
        """Before a checkpoint, and before an erasure looks through the state."""
        self._give_news()
        self._destinations.advance(self._bucket, self._now_ms())

    def flush(self) -> None:
        """All that the bucket has."""
        self._flush(in_full=True)

    def _flush(self, in_full: bool) -> None:
        self.catch_up()
        self._begin_flush(in_full)
        self._take_turns(len(self._turns))
        self._destinations.advance(self._bucket, self._now_ms())

    def _passes_a_beat(self) -> bool:
        """The beat is fixed, or one stall would have all buckets flush together from then on."""
        if (late_ms := self._now_ms() + TICK_MS // 2 - self._due_ms) < 0:
            return False
        self._due_ms += late_ms - late_ms % max(self._interval_ms, 1) + self._interval_ms
        return True

    def _give_news(self) -> None:
        present = self._bucket.views.news(self._now_ms())
        self._in_redis = self._destinations.write_present(self._bucket, present) if present else None
        self._tell_subscribers()

    def _give_alerts(self, waits: bool = True) -> None:
        if self._destinations.raises_alerts and self._bucket.has_rows_of(EVENTS):
            self._write(EVENTS, waits=waits)

    def _begin_flush(self, in_full: bool) -> None:
        self._turns = [*zip(_LARGE_TABLES), _SMALL_TABLES]
        self._bucket.add_open_rows(self._now_ms(), in_full)
        self._tell_subscribers()

    def _take_turns(self, count: int) -> None:
        if self._turns:
            names = {name for turn in self._turns[:count] for name in turn}
            self._turns = self._turns[count:]
            self._write([name for name in ROWS if name in names], ends_flush=not self._turns)

    def _tell_subscribers(self) -> None:
        if self._publisher:
            self._publisher.release(self._in_redis, self._bucket.owners_of)

    def _write(self, names: Sequence[str], ends_flush: bool = False, waits: bool = True) -> None:
        """Owners go with any rows, and at each tick: the API tells by them whose a vehicle is."""
        rows = self._bucket.drain_as_they_are(self._now_ms(), ("owners", *names))
        self._destinations.write_rows(self._bucket, rows, not ends_flush, waits)
        if "rejected" in rows and (count := _too_late(rows["rejected"])):
            _log.warning(
                "%d fixes came after the correction horizon; `fleetstream backfill` takes them in", count
            )


def _too_late(rejected: pa.Table) -> int:
    count: int = pc.sum(pc.and_not(pc.equal(rejected["reason"], TOO_LATE), rejected["retracted"])).as_py()
    return count
