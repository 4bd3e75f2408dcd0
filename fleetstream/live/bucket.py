"""One bucket of vehicles in the live job. It is given batches and the time, and gives rows and positions.

Whoever runs it takes three steps for each batch, and for a tick each second:

1. In: `accept`, `change_fences`, `settle`, `tick` or a step of `orders`. These work in memory.
2. Out: `views.news` gives what changed for Redis and OpenSearch. `drain` gives the rows for the history
   and the other sinks, and may be called less often: rows wait in the outbox. Subscribers do not
   wait for it: the outbox shows each row to the `watcher` as it is made.
3. `save` puts what changed in the store. Flink may take a checkpoint at any moment after it. Whoever is
   told of checkpoints need only save before each, and calls `spread_saving` now and then in between.

A new Bucket on the same store carries on from the last save.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from fleetstream.live import outputs, state
from fleetstream.live.backlogs import Backlogs
from fleetstream.live.clock import StreamClock
from fleetstream.live.corrections import Corrections
from fleetstream.live.encoder import Encoder
from fleetstream.live.fence_registry import FenceChange, FenceRegistry
from fleetstream.live.fence_watch import FenceWatch
from fleetstream.live.first_owners import give_first_owners
from fleetstream.live.fix_log import FixLog
from fleetstream.live.input_buffer import InputBuffer
from fleetstream.live.journal import Journal
from fleetstream.live.open_row_pace import OpenRowPace
from fleetstream.live.order_steps import OrderSteps, Parts
from fleetstream.live.orders import KnownOrders
from fleetstream.live.outbox import Outbox, Watcher
from fleetstream.live.positions import Positions
from fleetstream.live.presence import Presence
from fleetstream.live.provisional import ProvisionalEvents
from fleetstream.live.redo import Redo
from fleetstream.live.repair import repair
from fleetstream.live.rerun import rerun_recent_fixes
from fleetstream.live.revisions import Revisions
from fleetstream.live.saving import Journaled, Saver
from fleetstream.live.settings import LiveSettings
from fleetstream.live.tracker import Tracker
from fleetstream.live.vehicles import Vehicles, in_slices
from fleetstream.live.views import Views
from fleetstream.rules.arrays import Mask, millis_of
from fleetstream.rules.durations import millis
from fleetstream.rules.engine import Rules, Tables
from fleetstream.rules.fence import Fence


@dataclass(frozen=True)
class BucketConfig:
    number: int
    settings: LiveSettings
    owns: Callable[[str], bool]  # whether an id hashes to this bucket
    tables: Collection[str]  # those that some sink takes
    first_start_ms: int  # of this job, through all its restores
    file_fences: Sequence[Fence] = ()
    watcher: Watcher | None = None
    encoder: Encoder = field(default_factory=Encoder)


class Bucket:
    def __init__(self, store: state.Store, rules: Rules, config: BucketConfig, now_ms: int) -> None:
        """`rules` must have no fences yet, and belongs to this bucket from now on."""
        self.number, self._rules, self._settings = config.number, rules, config.settings
        self._started_ms = self._ticked_ms = now_ms
        self._open_row_pace = OpenRowPace(now_ms)
        self._clock = StreamClock(millis(config.settings.catch_up), now_ms)
        self._revisions = Revisions(config.number, config.first_start_ms)
        self._buffer = InputBuffer()
        self._vehicles = vehicles = Vehicles(rules)
        schemas = outputs.row_schemas(rules.schemas["minutes"])
        self._outbox = outbox = Outbox(store, schemas, config.tables, config.watcher)
        self.backlogs = Backlogs(store, schemas)
        journal = Journal(store, config.encoder)
        log = FixLog(store, rules, vehicles, config.encoder, unshare=journal.make_all)
        self._provisional = provisional = ProvisionalEvents(rules, vehicles, outbox)
        self._tracker = tracker = Tracker(rules, vehicles, log, provisional, outbox)
        self._corrections = Corrections(rules, vehicles, log, tracker, provisional, outbox)
        self._presence = Presence(vehicles, outbox, millis(config.settings.ttl), now_ms)
        self._registry = FenceRegistry(store, rules.fences, config.owns)
        self._fence_watch = FenceWatch(rules.fences, self._registry, vehicles, provisional, outbox)
        positions, removes = Positions(vehicles, log), config.settings.when_silent == "remove"
        self.views = Views(
            vehicles, tracker, positions, self._presence, self._fence_watch, self._revisions, removes
        )
        known = KnownOrders()
        parts: dict[str, Journaled] = {
            "orders": known,
            "backlog": self._buffer,  # stored names do not change: this is no sink's backlog
            "vehicles": vehicles,
            "past": log,
            "held": tracker.held.fixes,
            "late": tracker.late.fixes,
            "positions": positions,
            "fence_states": self._fence_watch.told,
        }
        self._saver = Saver(
            journal,
            config.settings,
            config.number,
            parts,
            vehicles=vehicles,
            log=log,
            tracker=tracker,
            registry=self._registry,
            revisions=self._revisions,
            clock=self._clock,
            rules=rules.settings,
            now_ms=now_ms,
        )
        self.was_restored = self._saver.restore(now_ms)
        if vehicles.lacked_owners:
            outbox.add({"owners": give_first_owners(vehicles, log, positions)})
            self._saver.seal(now_ms)  # also so that corrections start from the upgraded rule states
        redo = Redo(rules, vehicles, log, tracker, provisional, outbox)
        for_orders = Parts(rules, vehicles, log, outbox, self.backlogs, self.views, self._saver)
        self.orders = OrderSteps(known, redo, for_orders, self._take_buffered_fixes)
        if (stored := self._saver.stored_rules) == rules.settings:
            rerun_recent_fixes(rules, vehicles, log, tracker.held, positions)
        elif stored:
            rerun_recent_fixes(rules.with_settings(stored), vehicles, log, tracker.held, positions)
            self._saver.seal(now_ms)
        self._revisions.begin_attempt(now_ms)
        self.change_fences(self._registry.file_changes(config.file_fences, config.first_start_ms), now_ms)

    # --- In ---

    def accept(self, kind: str, rows: pa.Table, now_ms: int, may_wait: bool = False) -> None:
        """Takes a table of one of `inputs.KINDS`.

        With `may_wait`, small batches that have queued are taken in as one, by the next tick at the latest.
        """
        if not len(rows := self.orders.erased.without("rejected" if kind == "rejected" else "fixes", rows)):
            return
        if kind == "rejected":
            self._outbox.add({kind: self.orders.erased_anywhere.without(kind, rows)})
            return
        median_arrival_ms = int(np.sort(millis_of(rows["arrival"]))[len(rows) // 2])
        self._clock.saw_batch(median_arrival_ms, len(rows) * self._settings.buckets, now_ms)
        if kind == "statuses":
            self._take_statuses(rows, now_ms)
            return
        self._buffer.add(rows)
        self._open_row_pace.saw_fixes(len(rows))
        if may_wait and self._buffer.is_small() and self._clock.next_batch_is_waiting():
            return
        if not self.is_behind(now_ms) or self._buffer.is_full(
            len(self._vehicles), self._clock.newest_lag_ms()
        ):
            self._take_buffered_fixes(now_ms)

    def change_fences(self, changes: Iterable[FenceChange], now_ms: int) -> None:
        self._take_buffered_fixes(now_ms)  # they came first, so the old fences judge them
        self._fence_watch.change(changes, now_ms)

    def settle(self, now_ms: int) -> None:
        """Takes in the late fixes now, without waiting for more."""
        self._take_buffered_fixes(now_ms)
        self._corrections.correct(self._tracker.late.vehicles_waiting(), now_ms)
        self._fence_watch.look_again(self._tracker.take_reworked())

    def tick(self, now_ms: int, with_corrections: bool = True) -> None:
        """Does all that is due because time has passed.

        `CorrectionPace` says whether corrections may have a turn. Without one, a full
        tick waits for the input buffer.
        """
        if self._is_still_buffering(now_ms) and not with_corrections:
            return  # the vehicles in the buffer would seem silent
        self._take_buffered_fixes(now_ms)
        self._ticked_ms, hold_ms = now_ms, millis(self._settings.hold_jump)
        if with_corrections:
            self._corrections.correct(self._tracker.late.vehicles_due(now_ms), now_ms)
        self._tracker.release_held(now_ms - hold_ms, now_ms)
        self._fence_watch.look_again(self._tracker.take_reworked())
        if (clock_ms := self._clock.read(now_ms)) is not None:
            self._presence.find_silent(clock_ms)
            self._fence_watch.expire(clock_ms, hold_ms)
            self._provisional.end_silent_trips(clock_ms, hold_ms)

    def note_input_outage(self, now_ms: int) -> None:
        """Nobody can be heard while the broker is down, so that silence does not count."""
        self._clock.note_stall(now_ms)
        self._presence.excuse_silence(until_ms=now_ms)

    def note_input_read_to(self, time_ms: int) -> None:
        """One shard may be behind, or stuck, while the batches of the others are fresh. 0 is unknown."""
        self._clock.hold_at(time_ms)

    # --- Out ---

    def drain(self, now_ms: int, names: Collection[str] = outputs.ROWS, in_full: bool = True) -> Tables:
        """The rows of these tables that changed since they were last drained.

        Unless `in_full`, open rows wait while the job is behind or busy: the next fixes will change them.
        """
        if any(name in names for name in outputs.OPEN_TABLES):
            self.add_open_rows(now_ms, in_full)
        return self.drain_as_they_are(now_ms, names)

    def drain_as_they_are(self, now_ms: int, names: Collection[str]) -> Tables:
        """With `add_open_rows`, the two halves of `drain`, for a flush that goes a table at a time."""
        return self._outbox.drain(names, lambda: self._revisions.next(now_ms))

    def add_open_rows(self, now_ms: int, in_full: bool) -> None:
        due = self._open_row_pace.slots_due(len(self._vehicles), now_ms, self.is_behind(now_ms), in_full)
        slots = due.start + np.flatnonzero(self._vehicles.notes["unwritten"][due])
        if len(slots) and any(map(self._outbox.wants, outputs.OPEN_TABLES)):
            for some in in_slices(slots):
                self._outbox.add(self._rules.open_rows(self._vehicles.rule_state.take(some)))
            self._vehicles.mark_written(due)

    def owners_of(self, table: str, rows: pa.Table) -> pa.Array:
        return self._vehicles.owners_of(table, rows)

    @property
    def last_revision(self) -> int:
        return self._revisions.last

    def revision_for_backfill(self, now_ms: int) -> int:
        """Above all that it has drained, below all that it will, and like that of no other bucket."""
        time_ms = max(now_ms, self._revisions.last // outputs.WRITERS + 1)
        time_ms += (self.number - time_ms) % self._settings.buckets
        return self._revisions.next(time_ms) - self.number + outputs.BACKFILL

    def has_rows_of(self, names: Collection[str]) -> bool:
        return self._outbox.has_any(names)

    def waiting_rows(self) -> int:
        return len(self._outbox)

    def take_counts(self) -> tuple[Counter[str], int]:
        """What it has done since the last call, and how far behind its input it is, in milliseconds."""
        counts, self._outbox.counts = self._outbox.counts, Counter()
        return counts, self._clock.newest_lag_ms()

    def is_behind(self, now_ms: int) -> bool:
        return self._clock.is_behind(now_ms)

    # --- State, and what a crash left behind ---

    def save(self, now_ms: int) -> None:
        self._saver.save(now_ms)
        self._outbox.save()
        self._registry.save()
        self.backlogs.save()

    def spread_saving(self, now_ms: int, all_but_rows: bool) -> None:
        """Rows are left for `save`, since most are drained before it comes."""
        if all_but_rows:
            self._saver.save_ahead(now_ms)
            self._registry.save()
        else:
            self._saver.write_some(now_ms)

    def is_making_pages(self) -> bool:
        """Then a correction may have to wait for them all, and fixes with it."""
        return self._saver.is_making_pages()

    @property
    def aborted_revisions(self) -> list[tuple[int, int]]:
        return self._revisions.aborted

    def repair_is_due(self, now_ms: int) -> bool:
        """Once all that the attempt which crashed had read has been read again, and taken in."""
        clock_ms = self._clock.read(now_ms)
        caught_up = clock_ms is not None and clock_ms >= self._started_ms
        return bool(self._revisions.aborted) and caught_up and not len(self._buffer)

    def repair(self, suspects: Mapping[str, pa.Table]) -> None:
        """`suspects` are the rows in the history whose last revision is an aborted one."""
        repair(self.orders.erased.without_in(dict(suspects)), self._vehicles, self._corrections, self._outbox)
        self._revisions.aborted = []

    def _take_statuses(self, rows: pa.Table, now_ms: int) -> None:
        slot = self._vehicles.slots_of(rows["vehicle_id"])
        self._presence.report_statuses(rows, slot, are_messages=True)
        self._presence.hear(rows, slot, now_ms)

    def _take_buffered_fixes(self, now_ms: int) -> None:
        if not len(self._buffer):
            return
        fixes = self._buffer.take()
        slot = self._vehicles.slots_of(fixes["vehicle_id"])
        placed = fixes["lat"].is_valid().to_numpy()
        self._presence.report_statuses(_only(placed, fixes), slot[placed], are_messages=False)
        heard = placed & self._presence.shows_presence(fixes, slot)  # before the fixes move the vehicles on
        overturning = self._tracker.route(fixes, slot, millis(self._settings.correction_horizon), now_ms)
        self._corrections.correct(overturning, now_ms)
        self._presence.hear(_only(heard, fixes), slot[heard], now_ms)

    def _is_still_buffering(self, now_ms: int) -> bool:
        more_will_come = self.is_behind(now_ms) and not self._clock.next_batch_is_overdue(now_ms)
        return more_will_come and self._buffer.may_wait(now_ms - self._ticked_ms, self._clock.newest_lag_ms())


def _only(wanted: Mask, rows: pa.Table) -> pa.Table:
    return rows if wanted.all() else rows.filter(wanted)
