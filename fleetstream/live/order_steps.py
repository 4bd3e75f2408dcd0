"""A bucket's own steps in carrying out orders. Each can be taken again after a crash.

1. `take_in` applies orders to what is in state. From then on nothing erased is accepted or given out.
2. Where an order reaches back beyond the fix log, `reload` starts the vehicle from the history's fixes.
3. `announce` tells the sinks of erasures, and begins to `sweep` old pages and backlogs.
4. `finish`, once the stores have followed.
"""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.live.backlogs import Backlogs
from fleetstream.live.erased import Erased, erasure_events
from fleetstream.live.fix_log import FixLog
from fleetstream.live.orders import Assignment, Erasure, KnownOrders, Order, decisions_of, first_ms_of
from fleetstream.live.outbox import Outbox
from fleetstream.live.redo import NO_HISTORY, Quiet, Redo
from fleetstream.live.saving import Saver
from fleetstream.live.vehicles import Vehicles
from fleetstream.live.views import Views
from fleetstream.rules.arrays import NEVER, Ints, millis_of
from fleetstream.rules.engine import Rules

VEHICLES_AT_ONCE, _PAGES_IN_A_SWEEP, _BATCHES_IN_A_SWEEP = 50, 32, 50
RECOUNTED_EVENTS = ("vehicle_events", "idling_events")


class Parts(NamedTuple):
    rules: Rules
    vehicles: Vehicles
    log: FixLog
    outbox: Outbox
    backlogs: Backlogs
    views: Views
    saver: Saver


class OrderSteps:
    def __init__(
        self, known: KnownOrders, redo: Redo, parts: Parts, take_buffered_fixes: Callable[[int], None]
    ) -> None:
        self.known, self._redo, self._take_buffered_fixes = known, redo, take_buffered_fixes
        self._rules, self._vehicles, self._log, self._outbox, self._backlogs, self._views, self._saver = parts
        self.erased_anywhere = Erased()
        self._follow_known()

    def knows(self, vehicle_id: str) -> bool:
        return self._vehicles.slot_of(vehicle_id) is not None

    def note(self, orders: Sequence[Assignment | Erasure]) -> None:
        """For those that change nothing which the bucket has."""
        for order in orders:
            self.known.put(order)
        self._follow_known()

    def take_in(
        self, orders: Sequence[Assignment | Erasure], keeps_history: bool, now_ms: int
    ) -> dict[str, int]:
        """Returns the vehicles for which an order reaches beyond the fix log, with where that log begins."""
        self._take_buffered_fixes(now_ms)
        by_vehicle: dict[str, list[Assignment | Erasure]] = {}
        for order in orders:
            by_vehicle.setdefault(order.vehicle_id, []).append(order)
        ahead = {name for name, its in by_vehicle.items() if all(map(self._is_ahead, its))}
        self.note([order for name in ahead for order in by_vehicle[name]])
        names, beyond = sorted(by_vehicle.keys() - ahead), dict[str, int]()
        for start in range(0, len(names), VEHICLES_AT_ONCE):
            share = {name: by_vehicle[name] for name in names[start : start + VEHICLES_AT_ONCE]}
            beyond |= self._take_in(share, keeps_history, now_ms)
        return beyond

    def log_begins(self, vehicle_ids: Collection[str]) -> dict[str, int]:
        slots = self._slots(vehicle_ids)
        return dict(zip(self._names(slots), self._redo.reach(slots).tolist(), strict=True))

    def reload(self, vehicle_ids: Collection[str], history: pa.Table, quiet: Quiet, now_ms: int) -> None:
        """`history` has these vehicles' fixes from well before the fix log."""
        self._take_buffered_fixes(now_ms)
        slots = self._slots(vehicle_ids)
        history = history.append_column("slot", [self._vehicles.slots_of(history["vehicle_id"])])
        self._redo.run(slots, lambda _: self.erased, history, lambda _: quiet, now_ms)

    def announce(self, erasures: Sequence[Erasure], now_ms: int) -> None:
        """All that touches an erased time and was drained until now is to be removed, and the rest anew."""
        if not erasures:
            return
        erasures = [self._as_known(order) for order in erasures]
        slots = self._slots({order.vehicle_id for order in erasures})
        self._take_buffered_fixes(now_ms)

        def remove(_: pa.Table) -> Erased:
            self._remove(Erased(erasures), slots)
            return self.erased

        self._redo.run(slots, remove, None, lambda _: Quiet(), now_ms)
        self._log.pages.mark_dead(slots)
        self._outbox.add({"erasures": erasure_events(erasures)})

    def drop_mentions(self, orders: Sequence[Order]) -> None:
        """For the bucket that gets the records with no vehicle, which may name another bucket's."""

        def without(table: str, rows: pa.Table) -> pa.Table:
            return erased.without(table, rows) if table == "rejected" else rows

        erased = self.erased_anywhere = Erased(orders)
        self._outbox.take_out(without)
        self._backlogs.take_out(lambda tables: {name: without(name, rows) for name, rows in tables.items()})

    def sweep(self) -> bool:
        """Returns whether nothing that is erased is left in state."""
        pages_left = self._log.sweep(_PAGES_IN_A_SWEEP)
        return not (self._backlogs.sweep(_BATCHES_IN_A_SWEEP) or pages_left)

    def finish(self, order_ids: Collection[str]) -> None:
        for order_id in order_ids:
            self.known.finish(order_id)

    def _is_ahead(self, order: Assignment | Erasure) -> bool:
        slot = self._vehicles.slot_of(order.vehicle_id)
        if slot is None or isinstance(order, Erasure):
            return isinstance(order, Assignment)
        return bool(self._vehicles.notes["newest"][slot] < order.since_ms)

    def _take_in(
        self, orders: dict[str, list[Assignment | Erasure]], keeps_history: bool, now_ms: int
    ) -> dict[str, int]:
        slots = self._slots(orders)
        first_ms = np.array([min(map(first_ms_of, orders[name])) for name in self._names(slots)])
        erasures = [order for its in orders.values() for order in its if isinstance(order, Erasure)]

        def change(fixes: pa.Table) -> Erased:
            new = [order for its in orders.values() for order in its if order.id not in self.known.standing]
            self.note([_up_to_last_fix(o, fixes) if isinstance(o, Erasure) else o for o in new])
            if erasures:
                erased_slots = self._slots({order.vehicle_id for order in erasures})
                self._remove(Erased(map(self._as_known, erasures)), erased_slots)
            return self.erased

        def quiet(reach: Ints) -> Quiet:
            return Quiet(RECOUNTED_EVENTS, now_ms) if keeps_history and (first_ms <= reach).all() else Quiet()

        no_history = None if keeps_history else NO_HISTORY
        reach = self._redo.run(slots, change, no_history, quiet, now_ms)
        beyond = np.flatnonzero((first_ms <= reach) & keeps_history)
        return dict(zip(self._names(slots[beyond]), reach[beyond].tolist(), strict=True))

    def _remove(self, erased: Erased, slots: Ints) -> None:
        self._outbox.take_out(erased.without)
        self._backlogs.take_out(erased.without_in)
        self._views.erase(slots)
        self._saver.seal_at_next_save()  # which leaves no old entry in the journal

    def _follow_known(self) -> None:
        self._rules.decisions = decisions_of(self.known.standing.values())
        self.erased = self._views.erased = Erased(self.known.standing.values())

    def _as_known(self, order: Erasure) -> Erasure:
        known = self.known.standing[order.id]
        assert isinstance(known, Erasure)
        return known

    def _slots(self, vehicle_ids: Collection[str]) -> Ints:
        return np.sort(self._vehicles.slots_of(pa.chunked_array([list(vehicle_ids)], pa.string())))

    def _names(self, slots: Ints) -> list[str]:
        return list(self._vehicles.rule_state.vehicle_ids[slots])


def _up_to_last_fix(order: Erasure, fixes: pa.Table) -> Erasure:
    """A tracker's clock may be fast. An erasure up to now takes all that had come by then."""
    *earlier, last = order.ranges
    its_own = fixes.filter(pc.equal(fixes["vehicle_id"], order.vehicle_id))
    had_come = millis_of(its_own["arrival"]) < (order.made_ms if last.end_ms >= order.made_ms else NEVER)
    end_ms = int(millis_of(its_own["time"])[had_come].max(initial=NEVER)) + 1
    return msgspec.structs.replace(order, ranges=(*earlier, last._replace(end_ms=max(last.end_ms, end_ms))))
