"""Computes some vehicles again, and gives what differs from the history. All of it goes a slice at a time."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from fleetstream.backfill.archive import STORED, with_text
from fleetstream.backfill.differences import Differences
from fleetstream.backfill.inputs import Inputs
from fleetstream.backfill.plan import Backfill
from fleetstream.live import outputs
from fleetstream.live.erased import Erased, extent
from fleetstream.live.inputs import KINDS, RECEIVED
from fleetstream.live.orders import decisions_of
from fleetstream.live.presence import status_events
from fleetstream.live.repair import BACKFILLED
from fleetstream.live.rows import absent, last_of_each_key, versioned
from fleetstream.rules.arrays import FOREVER, NEVER, millis_of
from fleetstream.rules.durations import millis
from fleetstream.rules.engine import Rules, Tables
from fleetstream.rules.whole import apply_rules
from fleetstream.stores.history.reader import newest_revisions
from fleetstream.stores.time_slices import TimeSlicer

SLICE_ROWS = 100_000
_COMPUTED = -1  # in place of a revision
_CARRIED_ON = ("fixes", "spans", "segments")  # the live job's open rows follow from these
_SUMMARIES = ("spans", "minutes", "transitions", "segments")


class Recount:
    def __init__(self, backfill: Backfill, rules: Rules, revision: int, slice_rows: int = SLICE_ROWS) -> None:
        """`revision` is from before anything was read, so whatever the live job writes meanwhile stands."""
        self._backfill, self._rules, self._revision, self._slice_rows = backfill, rules, revision, slice_rows
        rules.decisions, self._erased = decisions_of(backfill.orders), Erased(backfill.orders)
        self._schemas = outputs.row_schemas(rules.schemas["minutes"])
        self.kinds = KINDS | {STORED + name: self._stored_schema(name) for name in BACKFILLED}
        self._inputs = Inputs(backfill, self._erased, slice_rows)
        fence_ids = [version.fence.id for version in rules.fences.versions()]
        self._differences = Differences(backfill.windows, fence_ids if backfill.has_fences else None)
        self._stored = {name: self._slicer(name, self._stored_schema(name)) for name in ("fixes", "rejected")}
        # Stored and computed rows together, so that those of one key meet in one slice.
        self._both = {name: self._slicer(name, self._both_schema(name)) for name in BACKFILLED}
        self._newest_ms: dict[str, int] = {}
        self.changed_lately: set[str] = set()  # vehicles that the live job would carry on wrongly

    def add(self, kind: str, rows: pa.Table) -> None:
        """Takes a table of one of `kinds`."""
        if (name := kind.removeprefix(STORED)) != kind:
            self._stored[name].add(rows) if name in self._stored else self._add_stored(name, rows)
        elif kind == "fixes":
            self._inputs.add_read(rows)
        elif kind == "statuses":
            self._add_computed("status_events", status_events(self._erased.without("fixes", rows)))
        else:
            self._add_computed("rejected", self._erased.without("rejected", rows))

    def changes(self, rewrite_until_ms: int = NEVER) -> Iterator[Tables]:
        """Spans and the like that begin before `rewrite_until_ms` are given even if the history has them."""
        self._compute(self._gathered_fixes())
        for name, slicer in self._both.items():
            for rows in slicer.slices():
                written, gone = self._compared(name, rows, rewrite_until_ms)
                if len(written) or len(gone):
                    changed = versioned([(gone, True), (written, False)], self._revision)
                    self._note_if_recent(name, changed)
                    yield {name: changed}

    def _gathered_fixes(self) -> TimeSlicer:
        for rows in self._stored["fixes"].slices():
            self._add_stored("fixes", rows := newest_revisions("fixes", [rows]))
            self._inputs.add_stored(rows.filter(~rows["retracted"].to_numpy()))
        for rows in self._stored["rejected"].slices():
            rows = newest_revisions("rejected", [rows])
            self._both["rejected"].add(rows.append_column("reconsidered", [self._inputs.add_rejected(rows)]))
        by_time = TimeSlicer(RECEIVED, self._slice_rows)
        for fixes in self._inputs.fixes():
            self._differences.see_fixes(fixes)
            by_time.add(fixes)
        return by_time

    def _compute(self, fixes: TimeSlicer) -> None:
        for tables in apply_rules(
            self._rules, fixes.vehicle_ids(), fixes.slices(), self._backfill.started_ms
        ):
            for name in tables.keys() & self._both.keys():
                self._add_computed(name, with_text(tables[name]) if name == "rejected" else tables[name])
            if "fence_events" in tables:
                self._differences.see_fence_events(tables["fence_events"])
            if (latest := tables.get("latest")) is not None:
                times = millis_of(latest["time"]).tolist()
                self._newest_ms = dict(zip(latest["vehicle_id"].to_pylist(), times, strict=True))

    def _compared(self, name: str, rows: pa.Table, rewrite_until_ms: int) -> tuple[pa.Table, pa.Table]:
        is_computed, columns = rows["revision"].to_numpy() == _COMPUTED, self._schemas[name].names
        new = last_of_each_key(name, rows.filter(is_computed).select(columns))
        stored = newest_revisions(name, [rows.filter(~is_computed)])
        old = stored.filter(~stored["retracted"].to_numpy())
        if name == "rejected":
            written, gone = self._differences.of_rejected(new, old, old.filter(old["reconsidered"]))
        else:
            if name in _SUMMARIES:
                again = new.filter(millis_of(new[outputs.ROWS[name].time]) < rewrite_until_ms)
                old = absent(name, old, again)
            written, gone = self._differences.of(name, new, old)
        newer = stored.filter(stored["revision"].to_numpy() > self._revision)
        # A retraction would repeat an erased row.
        gone = self._erased.without(name, gone.select(columns))
        return absent(name, written, newer), absent(name, gone, newer)

    def _note_if_recent(self, name: str, rows: pa.Table) -> None:
        if name not in _CARRIED_ON:
            return
        vehicles = rows["vehicle_id"].combine_chunks().dictionary_encode()
        vehicle_ids, number = np.array(vehicles.dictionary.to_pylist(), object), vehicles.indices.to_numpy()
        newest_ms = np.array([self._newest_ms.get(vehicle_id, NEVER) for vehicle_id in vehicle_ids])
        horizon_ms = millis(self._backfill.settings.live.correction_horizon)
        is_recent = extent(name, rows)[1] >= newest_ms[number] - horizon_ms
        self.changed_lately.update(vehicle_ids[np.unique(number[is_recent])])

    def _add_computed(self, name: str, rows: pa.Table) -> None:
        self._add_stored(name, versioned([(rows.select(self._schemas[name].names), False)], _COMPUTED))

    def _add_stored(self, name: str, rows: pa.Table) -> None:
        if name == "rejected":
            rows = rows.append_column("reconsidered", [np.zeros(len(rows), bool)])
        self._both[name].add(rows.cast(self._both_schema(name)))

    def _stored_schema(self, name: str) -> pa.Schema:
        return pa.schema([*self._schemas[name], *outputs.VERSION])

    def _both_schema(self, name: str) -> pa.Schema:
        schema = self._stored_schema(name)
        return schema.append(pa.field("reconsidered", pa.bool_())) if name == "rejected" else schema

    def _slicer(self, name: str, schema: pa.Schema) -> TimeSlicer:
        if name == "owners":  # there are few, and they are compared as a whole
            return TimeSlicer(schema, FOREVER)
        return TimeSlicer(
            schema, self._slice_rows, "position" if name == "rejected" else outputs.ROWS[name].time
        )
