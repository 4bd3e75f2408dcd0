"""Each vehicle's latest position in full, kept so that a store which lacks it can be given it again."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.encoding.packing import pack, unpack
from fleetstream.live.erased import Erased
from fleetstream.live.fix_list import slots_in
from fleetstream.live.fix_log import FixLog
from fleetstream.live.vehicles import Vehicles
from fleetstream.rules import schema
from fleetstream.rules.arrays import NEVER, Ints, fixed_text_array, millis_of
from fleetstream.rules.motion import STATE_NAMES

_SLOTTED = pa.schema([*schema.LATEST, ("slot", pa.int64())])
_SPARE_ROWS, _MOST_TABLES = 10_000, 500


class Positions:
    def __init__(self, vehicles: Vehicles, log: FixLog) -> None:
        self._vehicles, self._log = vehicles, log
        self._tables = [_SLOTTED.empty_table()]  # oldest first, so a vehicle's last row stands
        self._rows = 0
        self._unsaved: list[pa.Table] = []

    def add(self, tables: list[pa.Table]) -> None:
        self._tables += tables
        self._unsaved += tables
        self._rows += sum(map(len, tables))
        if self._rows > 3 * len(self._vehicles) + _SPARE_ROWS or len(self._tables) > _MOST_TABLES:
            self._compacted()

    def of(self, slots: Ints) -> pa.Table:
        """With their slots. A vehicle that has had no position is left out."""
        known = self._compacted()
        known = known.filter(np.isin(slots_in(known), slots))
        lacking = np.setdiff1d(slots, slots_in(known))
        lacking = lacking[self._vehicles.rule_state.last_fix["time"][lacking] != NEVER]
        if not len(lacking):
            return known
        self.add([recovered := self._recovered(lacking)])
        return pa.concat_tables([known, recovered])

    def take_out(self, erased: Erased) -> None:
        """Only before a seal."""
        self._tables, self._unsaved = [erased.without("fixes", self._compacted())], []

    def changes(self, everything: bool = False) -> bytes | None:
        unsaved, self._unsaved = [self._compacted()] if everything else self._unsaved, []
        return pack(pa.concat_tables(unsaved), compress=False) if any(map(len, unsaved)) else None

    def load(self, saved: bytes) -> None:
        self.add([unpack(saved, _SLOTTED)])
        self._unsaved = []

    def _compacted(self) -> pa.Table:
        if len(self._tables) > 1:
            rows = pa.concat_tables(self._tables)
            last = np.full(len(self._vehicles), -1)
            np.maximum.at(last, slots_in(rows), np.arange(len(rows)))
            self._tables = [rows.take(last[last >= 0])]
            self._rows = len(self._tables[0])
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
