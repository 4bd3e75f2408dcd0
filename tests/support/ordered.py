"""A bucket with its sinks and its ledger, and what its history must be once orders are carried out."""

import time
from itertools import groupby

from fleetstream.live.orders import Assignment, Erasure, Range
from fleetstream.rules.arrays import NEVER
from fleetstream.stores.ledger.ledger import Ledger, new_order_id
from fleetstream.upkeep.own_files import OwnFiles
from fleetstream.upkeep.upkeep import Upkeep
from tests.support import reference
from tests.support.fleets import DEGREE_M, NOW
from tests.support.wired import WiredRun

SUMMARIES = ("fixes", "spans", "minutes", "transitions", "trips", "stops")


class OrderedRun(WiredRun):
    upkeep = None

    def __exit__(self, *_):
        self.upkeep.close()
        super().__exit__()

    def restore(self, checkpoint):
        if self.upkeep:
            self.upkeep.close()
        super().restore(checkpoint)
        self.ledger = Ledger.of(self.job_settings, with_reloads=True)
        around = self.destinations, None, OwnFiles(), lambda _: self.flush(), lambda: self.now_ms
        self.upkeep = Upkeep(self.job_settings, self.rulebook, *around)
        self.upkeep.add(self.bucket, lambda _: True)

    def erase(self, vehicle_id, start_ms=NEVER, end_ms=None, owner_after=None):
        self.now_ms += 5
        ranges = (Range(start_ms, end_ms or self.now_ms, owner_after),)
        return self._order(Erasure(new_order_id("erasure", self._wall_ms()), self.now_ms, vehicle_id, ranges))

    def assign(self, vehicle_id, owner, since_ms):
        self.now_ms += 5
        order_id = new_order_id("assignment", self._wall_ms())
        return self._order(Assignment(order_id, self.now_ms, vehicle_id, since_ms, owner))

    def turn(self):
        self.now_ms += 20
        self.upkeep.tick(self.bucket)
        self.destinations.tick(self.bucket, self.now_ms)
        self._finish()
        time.sleep(0.005)

    def finish_orders(self):
        deadline = time.monotonic() + 60
        while left := {order.id for order in self.ledger.orders()} - self.bucket.orders.known.finished:
            assert time.monotonic() < deadline, [self.ledger.progress(order_id) for order_id in left]
            self.turn()

    def flush(self):
        self._finish()
        self.destinations.write_rows(self.bucket, self.bucket.drain(self.now_ms))
        self._finish()

    def _order(self, order):
        self.ledger.add(order)
        return order.id

    def _wall_ms(self):
        return time.time_ns() // 1_000_000


def as_separate_vehicles(fixes, settings, part_of):
    """The reference's rows, if each stretch that `part_of` tells apart were another vehicle's."""
    out = {name: [] for name in SUMMARIES}
    in_time = sorted(fixes, key=lambda row: (row["vehicle_id"], row["time"]))
    for _, stretch in groupby(in_time, key=lambda row: (row["vehicle_id"], part_of(row))):
        found = reference.results(list(stretch), settings)
        for name, rows in out.items():
            rows += found[name]
    return out


def believed_fixes(rows, settings):
    """With no jump or duplicate, whose verdict could change with its neighbours."""
    kept, last = [], {}
    for row in sorted(reference.results(rows, settings, now_ms=NOW)["fixes"], key=lambda row: row["time"]):
        before = last.get(row["vehicle_id"], row)
        if abs(row["lat"] - before["lat"]) * DEGREE_M <= min((row["time"] - before["time"]) / 30, 1900):
            last[row["vehicle_id"]] = row
            kept.append((row["vehicle_id"], row["time"], row["lat"], row["lon"]))
    given = {(row["vehicle_id"], row["time"], row["lat"], row["lon"]): row for row in rows}
    left = [given[key] for key in kept]
    return left if len(left) == len(rows) else believed_fixes(left, settings)
