"""Each vehicle's latest position in full, kept so that a store which lacks it can be given it again."""

from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.encoding.packing import pack, unpack
from fleetstream.live.erased import Erased
from fleetstream.live.fix_list import slots_in
from fleetstream.live.fix_log import FixLog
from fleetstream.live.journal import Slices
from fleetstream.live.vehicles import Vehicles
from fleetstream.rules import schema
from fleetstream.rules.arrays import NEVER, Ints, fixed_text_array, millis_of, taken
from fleetstream.rules.motion import STATE_NAMES

_SLOTTED = pa.schema([*schema.LATEST, ("slot", pa.int64())])
_SPARE_ROWS, _MOST_TABLES, _TABLES_TO_PICK_FROM = 10_000, 500, 30
_ROWS_IN_AN_ENTRY = 20_000


class Positions:
    def __init__(self, vehicles: Vehicles, log: FixLog) -> None:
        self._vehicles, self._log = vehicles, log
        self.unsaved: list[Ints] = []  # slots to save before the next seal
        self._begin_with(_SLOTTED.empty_table())

    def add(self, rows: pa.Table) -> None:
        self._append(rows)
        if self._ends[-1] > 3 * len(self._vehicles) + _SPARE_ROWS or len(self._tables) > _MOST_TABLES:
            self._compacted()

    def of(self, slots: Ints) -> pa.Table:
        """With their slots. A vehicle that has had no position is left out."""
        known = self._known(slots)
        lacking = np.setdiff1d(slots, slots_in(known))
        lacking = lacking[self._vehicles.rule_state.last_fix["time"][lacking] != NEVER]
        if not len(lacking):
            return known
        self.add(recovered := self._recovered(lacking))
        self.unsaved.append(lacking)
        return pa.concat_tables([known, recovered])

    def take_out(self, erased: Erased) -> None:
        """Only before a seal."""
        self._begin_with(erased.without("fixes", self._compacted()))

    def changes(self, everything: bool = False) -> bytes | Slices | None:
        unsaved, self.unsaved = self.unsaved, []
        if everything:
            rows = self._compacted()
            starts = range(0, len(rows), _ROWS_IN_AN_ENTRY)
            return Slices(partial(pack, rows.slice(at, _ROWS_IN_AN_ENTRY), compress=False) for at in starts)
        return (
            pack(rows, compress=False)
            if unsaved and len(rows := self._known(np.concatenate(unsaved)))
            else None
        )

    def load(self, saved: bytes) -> None:
        self.add(unpack(saved, _SLOTTED))

    def _begin_with(self, rows: pa.Table) -> None:
        self._tables: list[pa.Table] = []
        self._ends = [0]  # rows are numbered through all the tables
        self._row: Ints = np.full(0, -1)  # by slot
        self._append(rows)

    def _append(self, rows: pa.Table) -> None:
        self._tables.append(rows)
        self._ends.append(self._ends[-1] + len(rows))
        np.maximum.at(self._row_of_each(), slots_in(rows), np.arange(*self._ends[-2:]))

    def _row_of_each(self) -> Ints:
        if len(self._row) < len(self._vehicles):
            self._row = np.append(self._row, np.full(2 * len(self._vehicles) - len(self._row), -1))
        return self._row

    def _known(self, slots: Ints) -> pa.Table:
        rows = np.unique(self._row_of_each()[slots])
        rows = rows[rows >= 0]
        table = np.searchsorted(self._ends, rows, "right") - 1
        if len(numbers := np.unique(table).tolist()) > _TABLES_TO_PICK_FROM:
            self._compacted()
            return self._known(slots)
        picked = (taken(self._tables[n], rows[table == n] - self._ends[n]) for n in numbers)
        return pa.concat_tables([_SLOTTED.empty_table(), *picked])

    def _compacted(self) -> pa.Table:
        if len(self._tables) > 1:
            self._begin_with(taken(pa.concat_tables(self._tables), self._row[self._row >= 0]))
        return self._tables[0]

    def _recovered(self, slots: Ints) -> pa.Table:
        """After an erasure, or from state of format 1 or 2. The fix log has the rest of one, if any does."""
        last = self._vehicles.rule_state.last_fix[slots]
        fixes = self._log.rewind(slots, last["time"]).fixes
        place = np.searchsorted(slots, slots_in(fixes))
        row = np.full(len(slots), -1)
        is_last = np.flatnonzero(millis_of(fixes["time"]) == last["time"][place])
        row[place[is_last]] = is_last
        fixes = fixes.take(pa.array(row, mask=row < 0))
        columns = {name: fixes[name] for name in schema.REPORTED.names} | {
            "vehicle_id": self._vehicles.ids(slots),
            "time": pa.array(last["time"]).view(schema.TIME),
            "lat": last["lat"],
            "lon": last["lon"],
            "state": STATE_NAMES.take(last["state"]),
            "span_id": fixed_text_array(np.ascontiguousarray(last["span_id"])),
            "slot": slots,
        }
        columns["owner_id"] = pc.coalesce(
            columns["owner_id"], pa.array(self._vehicles.rule_state.owner[slots], pa.string())
        )
        return pa.table(
            [columns.get(f.name, pa.nulls(len(slots), f.type)) for f in _SLOTTED], schema=_SLOTTED
        )
