"""The steps of carrying out some orders in one bucket and in every store.

Each generator yields what it is waiting for, and is moved on at the bucket's next tick. A crash loses its
place, and all steps are taken again.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from pydantic import SecretStr

from fleetstream.live.bucket import Bucket
from fleetstream.live.erased import Erased
from fleetstream.live.order_steps import RECOUNTED_EVENTS, VEHICLES_AT_ONCE
from fleetstream.live.orders import Assignment, Erasure, first_ms_of
from fleetstream.live.outputs import EVENTS
from fleetstream.live.redo import Quiet
from fleetstream.rules.arrays import FOREVER, NEVER
from fleetstream.sinks.destinations import Destinations
from fleetstream.sinks.view_feed import ViewFeed
from fleetstream.subscriptions.publisher import Publisher
from fleetstream.upkeep.chores import Chores
from fleetstream.upkeep.history_work import HistoryWork
from fleetstream.upkeep.own_files import OwnFiles, rewrite_redis_log, scrub_inbox

_T = TypeVar("_T")
Waiting = tuple[str, ...]
Decision = Assignment | Erasure
JOB, HISTORY = "the job", "the history"


@dataclass(frozen=True)
class Surroundings:
    """What the buckets of one worker share."""

    destinations: Destinations
    publisher: Publisher | None
    history: HistoryWork | None
    own_files: OwnFiles
    redis_url: SecretStr | None
    chores: Chores
    flush: Callable[[Bucket], None]  # gives the sinks all that it has
    now_ms: Callable[[], int]


def waited_for(future: Future[_T], name: str) -> Generator[Waiting, None, _T]:
    while not future.done():
        yield (name,)
    return future.result()


class Procedure:
    def __init__(self, bucket: Bucket, around: Surroundings) -> None:
        self._bucket, self._steps, self._around = bucket, bucket.orders, around
        self._now_ms = around.now_ms

    def carry_out(self, orders: Sequence[Decision]) -> Iterator[Waiting]:
        was_known = {order.vehicle_id for order in orders if self._steps.knows(order.vehicle_id)}
        reach = self._steps.take_in(orders, self._around.history is not None, self._now_ms())
        yield (JOB,)
        taken = [self._steps.known.standing[order.id] for order in orders]
        erasures = [order for order in taken if isinstance(order, Erasure)]
        starts: dict[str, int] = {}
        for order in taken:
            if (name := order.vehicle_id) in was_known and _needs_history(order, reach.get(name)):
                starts[name] = min(starts.get(name, FOREVER), _read_before(order, reach[name]))
        yield from self._reload(starts, RECOUNTED_EVENTS)

        self._steps.announce(erasures, self._now_ms())
        last_revision = self._bucket.last_revision
        self._around.flush(self._bucket)
        in_history = self._mend_history(taken, was_known, reach, last_revision)
        yield from _together(in_history, *self._removals(erasures))

    def reload(self, vehicle_ids: Sequence[str]) -> Iterator[Waiting]:
        """After a backfill."""
        for start in range(0, len(vehicle_ids), VEHICLES_AT_ONCE):
            some = vehicle_ids[start : start + VEHICLES_AT_ONCE]
            yield from self._reload(self._steps.log_begins(some), EVENTS)

    def _reload(self, starts: dict[str, int], quiet_tables: Sequence[str]) -> Iterator[Waiting]:
        if (history := self._around.history) is None:
            return
        names = sorted(starts, key=starts.__getitem__)
        for start in range(0, len(names), VEHICLES_AT_ONCE):
            some, began_ms = names[start : start + VEHICLES_AT_ONCE], self._now_ms()
            self._around.flush(self._bucket)
            read = partial(history.fixes_leading_to, min(starts[some[0]], began_ms), some, self._steps.erased)
            fixes = yield from self._chore(read, HISTORY)
            self._steps.reload(some, fixes, Quiet(quiet_tables, began_ms), self._now_ms())

    def _mend_history(
        self, orders: Sequence[Decision], was_known: set[str], reach: dict[str, int], last_revision: int
    ) -> Iterator[Waiting]:
        if (history := self._around.history) is None:
            return
        if erased := Erased(orders):
            yield from self._chore(partial(history.erase, erased, last_revision), HISTORY)
        for order in orders:
            if (name := order.vehicle_id) in was_known:
                is_needed = _needs_history(order, reach.get(name)) or _is_partial(order)
            else:
                is_needed = _is_partial(order) or (
                    isinstance(order, Assignment) and order.since_ms < order.made_ms
                )
            if is_needed:
                self._around.flush(self._bucket)
                span_ms = (
                    first_ms_of(order),
                    order.ranges[-1].end_ms + 1 if isinstance(order, Erasure) else NEVER,
                )
                standing = [each for each in self._steps.known.standing.values() if each.vehicle_id == name]
                revision = self._bucket.revision_for_backfill(self._now_ms())
                yield from self._chore(partial(history.recount, name, span_ms, standing, revision), HISTORY)

    def _removals(self, erasures: Sequence[Erasure]) -> Iterator[Iterator[Waiting]]:
        if not erasures:
            return
        yield until(self._steps.sweep, JOB)
        for log in self._around.destinations.log_feeds[self._bucket.number]:
            yield until(partial(log.has_taken, log.last_offered), log.sink.name)
        for view in self._around.destinations.view_feeds[self._bucket.number]:
            yield self._leave_view(view, Erased(erasures))
        if inbox := self._around.own_files.inbox:
            yield self._leave_inbox(partial(scrub_inbox, inbox, self._now_ms()))

    def _leave_view(self, view: ViewFeed, erased: Erased) -> Iterator[Waiting]:
        around, name = self._around, view.writer.thread.name
        yield from until(view.has_erased, name)
        if around.publisher and around.redis_url and name == "Redis":
            yield from waited_for(around.publisher.erase(erased), name)
            if around.own_files.has_redis_log:
                yield from self._chore(partial(rewrite_redis_log, around.redis_url), name)

    def _leave_inbox(self, scrub: Callable[[], bool]) -> Iterator[Waiting]:
        while not (yield from self._chore(scrub, "the inbox")):
            yield ("the inbox",)

    def _chore(self, chore: Callable[[], _T], name: str) -> Generator[Waiting, None, _T]:
        return waited_for(self._around.chores.submit(chore), name)


def _is_partial(order: Decision) -> bool:
    return isinstance(order, Erasure) and (
        order.ranges[0].start_ms != NEVER or order.ranges[0].end_ms < order.made_ms
    )


def _needs_history(order: Decision, reach_ms: int | None) -> bool:
    """Whether fixes that it leaves may be older than the fix log."""
    if reach_ms is None:
        return False
    return isinstance(order, Assignment) or _is_partial(order) or reach_ms >= order.ranges[0].end_ms


def _read_before(order: Decision, reach_ms: int) -> int:
    """If the log begins within an erased range, the vehicle's last fix may be from before that."""
    ranges = order.ranges if isinstance(order, Erasure) else ()
    return min([reach_ms, *(r.start_ms for r in ranges if r.end_ms > reach_ms)])


def until(is_done: Callable[[], bool], name: str) -> Iterator[Waiting]:
    while not is_done():
        yield (name,)


def _together(*parts: Iterator[Waiting]) -> Iterator[Waiting]:
    while waiting := [name for part in parts for name in next(part, ())]:
        yield tuple(dict.fromkeys(waiting))
