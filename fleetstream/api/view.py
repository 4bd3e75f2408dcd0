"""What a caller may see: the rows of the times when a vehicle was its own, less what is erased or expired."""

import time
from collections.abc import Iterator, Sequence
from typing import Annotated

import pyarrow as pa
import pyarrow.compute as pc
from fastapi import Depends, HTTPException, Request

from fleetstream.api.access import Reader
from fleetstream.api.live_fleet import Owners
from fleetstream.clients.retry import Unavailable
from fleetstream.live.erased import extent
from fleetstream.live.outputs import ROWS
from fleetstream.live.row_owners import owners_of_rows
from fleetstream.queries.archive import Archive
from fleetstream.queries.ownership import Ownership
from fleetstream.rules.arrays import NEVER
from fleetstream.rules.fence_names import with_own_names


class _View:
    def __init__(self, request: Request, caller: Reader, ownership: Owners) -> None:
        self._owner, self._ownership, self._keeping = caller.owner, ownership, request.app.state.keeping

    def check(self, vehicle_id: str) -> None:
        """One that has changed hands is still known to its earlier owners."""
        if self._owner is not None:
            (timeline,) = self._ownership.timelines([vehicle_id])
            if all(owner != self._owner for _, owner in timeline):
                raise HTTPException(404, f"there is no vehicle {vehicle_id!r}")

    def history(self, archive: Archive | None) -> Archive:
        """Routes read the history only through this."""
        if archive is None:
            raise Unavailable("no history is kept: set history.path or dynamodb.table_prefix")
        kept_from_ms = self._keeping.kept_from_ms(time.time_ns() // 1_000_000)
        return _Visible(archive, self._owner, self._ownership, kept_from_ms)


class _Visible:
    def __init__(self, archive: Archive, owner: str | None, ownership: Ownership, kept_from_ms: int) -> None:
        self._archive, self._owner, self._ownership = archive, owner, ownership
        self._erased, self._kept_from_ms = ownership.erased(), kept_from_ms

    def rows(self, table: str, vehicle_id: str, start_ms: int, end_ms: int) -> Iterator[pa.Table]:
        return (self._own(table, rows) for rows in self._archive.rows(table, vehicle_id, start_ms, end_ms))

    def span_before(self, vehicle_id: str, time_ms: int) -> pa.Table:
        if self._owner is not None:  # the last of all may be a later owner's
            for since_ms, owner in reversed(self._ownership.timelines([vehicle_id])[0]):
                if since_ms < time_ms and owner == self._owner:
                    break
                time_ms = max(min(time_ms, since_ms), 0)
        return self._own("spans", self._archive.span_before(vehicle_id, time_ms))

    def spans_named(self, span_ids: Sequence[str]) -> pa.Table:
        return self._own("spans", self._archive.spans_named(span_ids))

    def fleet_rows(
        self, table: str, columns: Sequence[str], start_ms: int, end_ms: int
    ) -> Iterator[pa.Table]:
        needed = list(dict.fromkeys([*columns, "vehicle_id", ROWS[table].time, *_DATING.get(table, ())]))
        parts = self._archive.fleet_rows(table, needed, start_ms, end_ms)
        return (self._own(table, rows).select(columns) for rows in parts)

    def _own(self, table: str, rows: pa.Table) -> pa.Table:
        rows = self._erased.without_whole(table, rows)
        if self._kept_from_ms != NEVER:
            rows = rows.filter(extent(table, rows)[1] >= self._kept_from_ms)
        if self._owner is None or not len(rows):
            return rows
        owners = owners_of_rows(table, rows, self._ownership.timelines)
        rows = rows.filter(pc.equal(owners, self._owner))
        return with_own_names(self._of_own_fences(rows) if table == "fence_events" else rows)

    def _of_own_fences(self, events: pa.Table) -> pa.Table:
        """A move that is dated far back leaves the visits to the old owner's fences as they were."""
        if not self._ownership.has_been_assigned(pc.unique(events["vehicle_id"]).to_pylist()):
            return events
        fence_ids = pc.unique(events["fence_id"]).to_pylist()
        owners = zip(fence_ids, self._ownership.of_fences(fence_ids), strict=True)
        own = [fence_id for fence_id, owner in owners if owner in (None, self._owner)]
        return events.filter(pc.is_in(events["fence_id"], pa.array(own, pa.string())))


# The further columns that say when a row is of, and whose.
_DATING = {
    "fence_events": ("fence_id",),
    "minutes": ("span_id",),
    **dict.fromkeys(("spans", "segments", "transitions"), ("end_time",)),
    **dict.fromkeys(("idling_events", "vehicle_events"), ("duration_s",)),
}

View = Annotated[_View, Depends()]
