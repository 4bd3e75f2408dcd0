"""What a caller may see of the history."""

from collections.abc import Iterator, Sequence
from typing import Annotated

import pyarrow as pa
import pyarrow.compute as pc
from fastapi import Depends, HTTPException

from fleetstream.api.access import Reader
from fleetstream.api.live_fleet import LiveFleet
from fleetstream.clients.retry import Unavailable
from fleetstream.locations.fleet import Fleet
from fleetstream.queries.archive import Archive


class _View:
    def __init__(self, caller: Reader, fleet: LiveFleet) -> None:
        self._owner, self._fleet = caller.owner, fleet

    def check(self, vehicle_id: str) -> None:
        if self._owner is not None and self._fleet.owner_of(vehicle_id) != self._owner:
            raise HTTPException(404, f"there is no vehicle {vehicle_id!r}")

    def history(self, archive: Archive | None) -> Archive:
        """Routes read the history only through this."""
        if archive is None:
            raise Unavailable("no history is kept: set history.path or dynamodb.table_prefix")
        return archive if self._owner is None else _Owned(archive, self._owner, self._fleet)


class _Owned:
    def __init__(self, archive: Archive, owner: str, fleet: Fleet) -> None:
        self._archive, self._owner, self._fleet = archive, owner, fleet

    def rows(self, table: str, vehicle_id: str, start_ms: int, end_ms: int) -> Iterator[pa.Table]:
        return map(self._own, self._archive.rows(table, vehicle_id, start_ms, end_ms))

    def span_before(self, vehicle_id: str, time_ms: int) -> pa.Table:
        return self._own(self._archive.span_before(vehicle_id, time_ms))

    def spans_named(self, span_ids: Sequence[str]) -> pa.Table:
        return self._own(self._archive.spans_named(span_ids))

    def fleet_rows(
        self, table: str, columns: Sequence[str], start_ms: int, end_ms: int
    ) -> Iterator[pa.Table]:
        return map(self._own, self._archive.fleet_rows(table, columns, start_ms, end_ms))

    def _own(self, rows: pa.Table) -> pa.Table:
        vehicle_ids = pc.unique(rows["vehicle_id"])
        own = [owner == self._owner for owner in self._fleet.owners_of(vehicle_ids.to_pylist())]
        return rows.filter(pc.is_in(rows["vehicle_id"], vehicle_ids.filter(pa.array(own, pa.bool_()))))


View = Annotated[_View, Depends()]
