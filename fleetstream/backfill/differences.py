"""Which computed rows a backfill writes, and which stored ones it retracts."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.backfill.windows import Windows
from fleetstream.live.outputs import ROWS
from fleetstream.live.rows import absent, differing
from fleetstream.rules.arrays import changes, millis_of

_SIGNALS = {"ignition": pa.array(["IGNITION_ON", "IGNITION_OFF"]), "driver_id": pa.array(["DRIVER_CHANGE"])}
_FIRSTS = pa.schema({"vehicle_id": pa.string(), "time": pa.int64()})


class Differences:
    """It is shown all fixes and fence events first, and then compares any slice of a table."""

    def __init__(self, windows: Windows, fence_ids: Iterable[str] | None) -> None:
        """With no word of which fences there were, visits and overspeed stay as they are."""
        self._windows, self._fence_ids = windows, pa.array(fence_ids or (), pa.string())
        self._knows_limits = fence_ids is not None
        self._first_signals = dict.fromkeys(_SIGNALS, _FIRSTS.empty_table())
        self._visit_ids: list[pa.Array] = []

    def see_fixes(self, fixes: pa.Table) -> None:
        for signal, firsts in self._first_signals.items():
            known = fixes.select(_FIRSTS.names).filter(fixes[signal].is_valid()).cast(_FIRSTS)
            earliest = pa.concat_tables([firsts, known]).group_by("vehicle_id").aggregate([("time", "min")])
            self._first_signals[signal] = earliest.rename_columns(_FIRSTS.names)

    def see_fence_events(self, events: pa.Table) -> None:
        rewritten = events.filter(millis_of(events["time"]) >= self._windows.write_from(events))
        self._visit_ids += rewritten["visit_id"].chunks

    def of(self, table: str, new: pa.Table, old: pa.Table) -> tuple[pa.Table, pa.Table]:
        """The rows to write, and those that are gone."""
        if table == "status_events":  # those of silences are the live job's alone
            return differing(table, new, old), old[:0]
        if table == "vehicle_events":
            old = self._without_first_signals(old)
        if table == "owners":
            firsts = self._first_rows_of_known(new, old)
            new, old = absent(table, new, firsts), absent(table, old, firsts)
        ours, theirs = self.rewritable(table, new), self.rewritable(table, old)
        return differing(table, ours, theirs), absent(table, theirs, new)

    def of_rejected(self, new: pa.Table, old: pa.Table, reconsidered: pa.Table) -> tuple[pa.Table, pa.Table]:
        verdict = [*ROWS["rejected"].key, "reason"]
        changed = differing("rejected", self._judged(new).select(verdict), old)
        written = absent("rejected", new, absent("rejected", new, changed))
        return written, absent("rejected", self._judged(reconsidered), new)

    def rewritable(self, table: str, rows: pa.Table) -> pa.Table:
        write_from = self._windows.write_from(rows)
        if table == "minutes":  # a span's first minute begins before the span does
            write_from -= write_from % 60_000
        within = millis_of(rows[ROWS[table].time]) >= write_from
        if table == "vehicle_events" and not self._knows_limits:
            within &= ~pc.starts_with(rows["type"], "OVERSPEED").to_numpy()
        if table != "fence_events":
            return rows.filter(within)
        # A visit is rewritten whole. The events of fences that are not in the fence file stay as they are.
        within |= pc.is_in(rows["visit_id"], pa.chunked_array(self._visit_ids, pa.string())).to_numpy()
        return rows.filter(within & pc.is_in(rows["fence_id"], self._fence_ids).to_numpy())

    def _first_rows_of_known(self, new: pa.Table, old: pa.Table) -> pa.Table:
        """The first row that is read is no change of owner, if it only begins the window."""
        known = old.filter(millis_of(old["time"]) < self._windows.read_from(old))["vehicle_id"]
        new = new.filter(pc.is_in(new["vehicle_id"], known)).sort_by(
            [("vehicle_id", "ascending"), ("time", "ascending")]
        )
        firsts = new.filter(changes(new["vehicle_id"].to_numpy()))
        return firsts.filter(millis_of(firsts["time"]) == self._windows.read_from(firsts))

    def _judged(self, rejected: pa.Table) -> pa.Table:
        """The first fix that was read has no neighbour before it, so its verdict is not to be trusted."""
        is_spike = pc.equal(rejected["reason"], "spike").to_numpy()
        is_within = millis_of(rejected["time"]) >= self._windows.write_from(rejected)
        return rejected.filter(np.logical_or(~is_spike, is_within))

    def _without_first_signals(self, events: pa.Table) -> pa.Table:
        """The first ignition or driver that is read may be a change from one before: its event stays."""
        for signal, types in _SIGNALS.items():
            firsts = self._first_signals[signal]
            first_ms = firsts["time"].take(pc.index_in(events["vehicle_id"], firsts["vehicle_id"]))
            is_first = pc.and_(
                pc.is_in(events["type"], types), pc.equal(events["time"].cast(pa.int64()), first_ms)
            )
            events = events.filter(pc.invert(is_first.fill_null(False)))
        return events
