"""All the sinks of a job. It waits for the history, which is the record, and for no other."""

import logging
import time
from collections.abc import Callable, Mapping
from concurrent.futures import wait

import pyarrow as pa

from fleetstream.errors import UserError
from fleetstream.live import outputs
from fleetstream.live.bucket import Bucket
from fleetstream.rules.engine import Tables
from fleetstream.settings.load import Settings
from fleetstream.sinks.configured import backlog_key, checkable_sinks, history_sinks, live_stores, row_sinks
from fleetstream.sinks.contract import Refusal
from fleetstream.sinks.history import HistorySink
from fleetstream.sinks.log_feed import QUICK_S, LogFeed, time_of
from fleetstream.sinks.refusals import rejected_rows
from fleetstream.sinks.sink_thread import SinkThread, Written
from fleetstream.sinks.view_feed import ViewFeed, ViewWriter
from fleetstream.stores.history.folder import HistoryFolder

_log = logging.getLogger(__name__)
_FLUSH_WAIT_S = 2.0


class Destinations:
    """One for each worker. Each call is about one bucket, whose state must be the current one."""

    def __init__(self, settings: Settings) -> None:
        self._settings, path = settings, settings.history.path
        self._history = HistorySink(HistoryFolder(path, settings.aws)) if path else None
        self._view_writers = [ViewWriter(store) for store in live_stores(settings)]
        self._sinks = [(sink, SinkThread(sink.name, sink.prepare)) for sink in row_sinks(settings)]
        self.threads = [writer.thread for writer in self._view_writers] + [t for _, t in self._sinks]
        self.view_feeds: dict[int, list[ViewFeed]] = {}
        self.log_feeds: dict[int, list[LogFeed]] = {}
        self._refused_as = 0
        self.tables = set(outputs.ROWS) if path else {name for sink, _ in self._sinks for name in sink.tables}
        # Events wait for a flush only where they are kept, and nobody is told.
        keeping = {sink.name for sink in history_sinks(settings)}
        told = {name for sink, _ in self._sinks if sink.name not in keeping for name in sink.tables}
        self.raises_alerts = not told.isdisjoint(outputs.EVENTS)

    def add(self, bucket: Bucket) -> None:
        settings, backlogs = self._settings, bucket.backlogs
        if self._history:
            self._history.add(bucket.number, settings.live.buckets)
        for extent in backlogs.drop_all_but([backlog_key(sink) for sink, _ in self._sinks]):
            _log.warning(
                "the sink that was %s is no longer in the settings, so its backlog is dropped; "
                "`fleetstream resend --sink NAME --since %s` gives those rows to another",
                extent.name,
                time_of(extent.oldest_revision),
            )
        self.view_feeds[bucket.number] = [ViewFeed(writer, bucket) for writer in self._view_writers]
        self.log_feeds[bucket.number] = [
            LogFeed(
                sink, thread, backlogs.of(backlog_key(sink), sink.name), settings.sinks, settings.live.buckets
            )
            for sink, thread in self._sinks
        ]

    def write_present(self, bucket: Bucket, present: outputs.Present) -> Written | None:
        """Returns the write to the first store, which is Redis if there is one, unless that is behind."""
        writes = [feed.offer(present) for feed in self.view_feeds[bucket.number]]
        return writes[0] if writes else None

    def first_store_is_behind(self) -> bool:
        return any(feeds[0].is_behind() for feeds in self.view_feeds.copy().values() if feeds)

    def write_rows(
        self, bucket: Bucket, rows: Tables, may_hold_events: bool = False, waits: bool = True
    ) -> None:
        """History comes first, so that after a crash it tells what the other sinks may have been given."""
        if self._history:
            self._history.write(bucket.number, rows, may_hold_events)
        quick = [feed.offer(rows) for feed in self.log_feeds[bucket.number]] if rows else []
        if waits and any(quick):
            wait(filter(None, quick), QUICK_S)

    def advance(self, bucket: Bucket, now_ms: int) -> None:
        """After each write, and before the bucket is saved. What a sink refused becomes rejected rows."""
        refusals: list[Refusal] = []
        for view in self.view_feeds[bucket.number]:
            refusals += view.advance(now_ms)
        for log in self.log_feeds[bucket.number]:
            refusals += log.advance()
        if refusals:
            self._refused_as = max(self._refused_as + 1, now_ms)
            bucket.accept(
                "rejected",
                rejected_rows(refusals, self._refused_as * outputs.WRITERS + bucket.number),
                now_ms,
            )

    def tick(self, bucket: Bucket, now_ms: int) -> None:
        if self._history and bucket.is_behind(now_ms):
            self._history.note_job_is_behind()
        views = self.view_feeds[bucket.number]
        if not any(view.stale or view.in_flight for view in views):
            bucket.views.forget_old_deletions(now_ms)
        for view in views:
            view.look_for_losses()

    def wait_for_sinks(self, bucket: Bucket, now_ms: int) -> None:
        """A short while, so that a clean stop leaves a sink that is well with everything, once."""
        views, logs = self.view_feeds[bucket.number], self.log_feeds[bucket.number]
        deadline = time.monotonic() + _FLUSH_WAIT_S
        while (left_s := deadline - time.monotonic()) > 0:
            writes = [write for view in views if view.writer.keeps_up() for write in view.in_flight]
            writes += [
                log.in_flight for log in logs if log.in_flight and log.thread.delay_s() < _FLUSH_WAIT_S
            ]
            if not writes:
                return
            wait(writes, left_s)
            self.advance(bucket, now_ms)

    def aborted_rows(self, bucket: Bucket) -> Mapping[str, pa.Table]:
        return self._history.aborted_rows(bucket.number, bucket.aborted_revisions) if self._history else {}

    def close(self) -> None:
        deadline = time.monotonic() + _FLUSH_WAIT_S
        for thread in self.threads:
            thread.close(deadline)
        if self._history:
            self._history.close()


def prepare_sinks(settings: Settings, warn: Callable[[str], None] | None = None) -> None:
    """With `warn`, for a job that has run before, a sink that is down is no reason not to start."""
    sinks = checkable_sinks(settings)
    if not (settings.history.path or sinks):
        raise UserError("no sink is set, so the job would keep nothing; set history.path or redis.url, say")
    if settings.history.path:
        HistoryFolder(settings.history.path, settings.aws).check_format(create=True)
    for sink in sinks:
        try:
            sink.prepare()
        except UserError as error:
            if warn is None:
                raise
            warn(f"starting without {sink.name}, which will catch up: {error}")
