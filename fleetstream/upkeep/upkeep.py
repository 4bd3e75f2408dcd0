"""Finds each bucket's orders in the ledger, and sees them through."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from fleetstream.live.bucket import Bucket
from fleetstream.live.orders import Erasure, Order, Reload
from fleetstream.settings.load import Settings
from fleetstream.settings.rulebook import Rulebook
from fleetstream.sinks.destinations import Destinations
from fleetstream.stores.ledger.ledger import Ledger, Progress
from fleetstream.subscriptions.publisher import Publisher
from fleetstream.upkeep.chores import Chores
from fleetstream.upkeep.expiry import Expiry
from fleetstream.upkeep.history_work import HistoryWork
from fleetstream.upkeep.ledger_watch import LedgerWatch
from fleetstream.upkeep.own_files import OwnFiles
from fleetstream.upkeep.procedure import JOB, Decision, Procedure, Surroundings, Waiting, until, waited_for


@dataclass
class _OfBucket:
    owns: Callable[[str], bool]
    orders_seen: int = 0
    under_way: list[Iterator[Waiting]] = field(default_factory=list)


class Upkeep:
    """One for each worker. Each call is about one bucket, whose state must be the current one."""

    def __init__(
        self,
        settings: Settings,
        rulebook: Rulebook,
        destinations: Destinations,
        publisher: Publisher | None,
        own_files: OwnFiles,
        flush: Callable[[Bucket], None],
        now_ms: Callable[[], int],
    ) -> None:
        self._settings, self._rulebook = settings, rulebook
        history = HistoryWork(settings, rulebook) if settings.history.path else None
        chores, ledger = Chores("erasure"), Ledger.of(settings, with_reloads=True)
        self._around = Surroundings(
            destinations, publisher, history, own_files, settings.redis.url, chores, flush, now_ms
        )
        self._watch = LedgerWatch(ledger, must_wait=history is not None) if ledger else None
        self._expiry: Expiry | None = None
        self._buckets: dict[int, _OfBucket] = {}

    def add(self, bucket: Bucket, owns: Callable[[str], bool]) -> None:
        """Before it takes or gives anything: its state may be from before an erasure."""
        self._buckets[bucket.number] = _OfBucket(owns)
        if bucket.number == 0:
            self._expiry = Expiry(self._settings, self._rulebook)
        self._begin_new_orders(bucket)

    def tick(self, bucket: Bucket) -> None:
        its_own = self._buckets[bucket.number]
        its_own.under_way = [steps for steps in its_own.under_way if next(steps, None)]
        self._begin_new_orders(bucket)
        if self._expiry and bucket.number == 0:
            self._expiry.tick(self._around.now_ms())

    def close(self) -> None:
        for part in (self._around.chores, self._watch, self._expiry):
            if part:
                part.close()

    def _begin_new_orders(self, bucket: Bucket) -> None:
        if self._watch is None:
            return
        its_own, orders = self._buckets[bucket.number], self._watch.orders()
        new = [
            order for order in orders[its_own.orders_seen :] if order.id not in bucket.orders.known.finished
        ]
        its_own.orders_seen = len(orders)
        for steps in self._steps_of(new, bucket, its_own.owns, self._watch):
            if next(steps, None):
                its_own.under_way.append(steps)

    def _steps_of(
        self, orders: Sequence[Order], bucket: Bucket, owns: Callable[[str], bool], watch: LedgerWatch
    ) -> Iterator[Iterator[Waiting]]:
        knows = bucket.orders.knows
        ours = [order for order in orders if not isinstance(order, Reload) and owns(order.vehicle_id)]
        strangers = [order for order in ours if not knows(order.vehicle_id)]
        if familiar := [order for order in ours if knows(order.vehicle_id)]:
            yield self._reported(familiar, bucket, watch)
        if strangers:
            yield self._unless_done(strangers, bucket, watch)
        if owns("") and any(isinstance(order, Erasure) for order in orders):
            bucket.orders.drop_mentions(watch.orders())
            yield until(bucket.orders.sweep, JOB)
        if reloads := [order for order in orders if isinstance(order, Reload)]:
            yield self._reloaded(reloads, bucket)

    def _reported(self, orders: list[Decision], bucket: Bucket, watch: LedgerWatch) -> Iterator[Waiting]:
        told: Waiting = ()
        for waiting in Procedure(bucket, self._around).carry_out(orders):
            for order in orders if waiting != told else ():
                watch.report(order.id, Progress(waiting))
            yield (told := waiting)
        done = Progress((), self._around.now_ms())
        yield from waited_for([watch.report(order.id, done) for order in orders][-1], "the ledger")
        bucket.orders.finish([order.id for order in orders])

    def _unless_done(self, orders: list[Decision], bucket: Bucket, watch: LedgerWatch) -> Iterator[Waiting]:
        """A job that starts with no state has nothing to erase where another has finished."""
        bucket.orders.note(orders)
        done = yield from waited_for(watch.done_among([order.id for order in orders]), "the ledger")
        bucket.orders.finish(done)
        if left := [order for order in orders if order.id not in done]:
            yield from self._reported(left, bucket, watch)

    def _reloaded(self, orders: list[Reload], bucket: Bucket) -> Iterator[Waiting]:
        vehicle_ids = sorted(filter(bucket.orders.knows, {name for o in orders for name in o.vehicle_ids}))
        if vehicle_ids:
            yield (JOB,)  # nothing is given out while the bucket is being set up
            yield from Procedure(bucket, self._around).reload(vehicle_ids)
        bucket.orders.finish([order.id for order in orders])
