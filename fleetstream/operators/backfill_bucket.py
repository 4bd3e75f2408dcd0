"""One bucket of a backfill: computes its vehicles again, and writes what differs from the history."""

import time
from typing import Any

from fleetstream.backfill.plan import Backfill
from fleetstream.backfill.recount import SLICE_ROWS, Recount
from fleetstream.clients.retry import until_done
from fleetstream.encoding.packing import Packed, unpack
from fleetstream.live import outputs
from fleetstream.live.erased import Erased, erasure_events
from fleetstream.live.orders import Erasure, Reload
from fleetstream.live.rows import versioned
from fleetstream.operators.buckets import MAX_PARALLELISM
from fleetstream.rules.engine import Rules
from fleetstream.sinks.configured import history_sinks
from fleetstream.sinks.repairs import write_repairs
from fleetstream.stores.history.removal import erase_rows
from fleetstream.stores.ledger.ledger import Ledger, new_order_id
from fleetstream.stores.ledger.shelves import history_shelves

_VEHICLES_IN_AN_ORDER = 5000


class BackfillBucket:
    def __init__(self, backfill: Backfill, rules: Rules, bucket: int, slice_rows: int = SLICE_ROWS) -> None:
        self._backfill = backfill
        self._revision = (backfill.started_ms - MAX_PARALLELISM + bucket) * outputs.WRITERS + outputs.BACKFILL
        self._recount = Recount(backfill, rules, self._revision, slice_rows)

    def add(self, kind: str, packed: Packed) -> None:
        self._recount.add(kind, unpack(packed, self._recount.kinds[kind]))

    def finish(self) -> dict[str, Any]:
        totals = write_repairs(self._backfill.settings, self._recount.changes(), self._revision)
        if totals:
            ledger = Ledger(history_shelves(self._backfill.settings))
            until_done("the history", lambda: self._follow_new_erasures(ledger), OSError)
            until_done("the history", lambda: self._tell_live_job(ledger))
        return dict(totals)

    def _follow_new_erasures(self, ledger: Ledger) -> None:
        """The live job may have carried them out before these rows were written."""
        known = [order.id for order in self._backfill.orders]
        if new := [order for order in ledger.orders_besides(known) if isinstance(order, Erasure)]:
            erase_rows(self._backfill.folder(), Erased(new), self._revision)
            events = versioned([(erasure_events(new), False)], self._revision + outputs.WRITERS)
            for sink in history_sinks(self._backfill.settings):
                sink.write({"erasures": events})

    def _tell_live_job(self, ledger: Ledger) -> None:
        vehicle_ids, now_ms = sorted(self._recount.changed_lately), time.time_ns() // 1_000_000
        for start in range(0, len(vehicle_ids), _VEHICLES_IN_AN_ORDER):
            some = tuple(vehicle_ids[start : start + _VEHICLES_IN_AN_ORDER])
            ledger.add(Reload(new_order_id("reload", now_ms), now_ms, some))
