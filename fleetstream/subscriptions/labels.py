"""What routes a row: its vehicle, driver, owner, tags, span and place."""

from collections.abc import Iterable, Sequence

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.clients.redis import Nodes
from fleetstream.encoding.json_columns import listed
from fleetstream.locations.in_redis import InRedis
from fleetstream.rules import schema
from fleetstream.settings.stores import RedisSettings
from fleetstream.stores.redis.keys import LAST_OWNERS

LABEL = "label:"  # before the name of a column that routes a row, and is no part of it
OWNER = f"{LABEL}owner_id"
_OF_VEHICLE = ("driver_id", "owner_id", "tags", "span_id", "lat", "lon")
_SCHEMA = pa.schema(map(schema.FIXES.field, _OF_VEHICLE))
_MOST_REMEMBERED = 200_000


class _Newest(msgspec.Struct, gc=False):
    driver_id: str | None = None
    owner_id: str | None = None
    tags: list[str] | None = None
    span_id: str | None = None
    latitude: float | None = None
    longitude: float | None = None


_decode = msgspec.json.Decoder(_Newest).decode


def unlabelled(rows: pa.Table) -> pa.Table:
    return rows.drop_columns(OWNER) if OWNER in rows.column_names else rows


class Labels:
    """A fix has its own. Any other row takes those that it lacks from its vehicle's newest fix.

    The job says whose it was at its time. If the vehicle has changed hands since, that fix is another's.
    """

    def __init__(self, settings: RedisSettings, nodes: Nodes) -> None:
        self._nodes = nodes
        self._stored = InRedis(self._nodes, settings)
        # A silent vehicle may be removed from Redis before its last event is routed.
        self._remembered: dict[str, bytes] = {}

    def of(self, table: str, rows: pa.Table) -> pa.Table:
        if table == "fixes":
            return rows
        vehicles = rows["vehicle_id"].combine_chunks().dictionary_encode()
        newest = schema.table_of(self._newest(listed(vehicles.dictionary)), _SCHEMA).take(vehicles.indices)
        if OWNER in rows.column_names:
            is_same = pc.equal(rows[OWNER].fill_null(""), newest["owner_id"].fill_null("")).to_numpy()
            newest = newest.take(pa.array(np.arange(len(rows)), mask=~is_same))
            newest = newest.drop_columns("owner_id").append_column("owner_id", rows[OWNER])
        columns = {
            name: pc.coalesce(rows[name], newest[name]) if name in rows.column_names else newest[name]
            for name in _OF_VEHICLE
        }
        columns |= {name: rows[name] for name in ("vehicle_id", "fence_id") if name in rows.column_names}
        return pa.table(columns | {"time": rows["minute" if table == "minutes" else "time"]})

    def forget(self, vehicle_ids: Iterable[str]) -> None:
        for vehicle_id in vehicle_ids:
            self._remembered.pop(vehicle_id, None)

    def _newest(self, vehicle_ids: Sequence[str]) -> list[tuple[object, ...]]:
        raws = self._stored.raws([name.encode() for name in vehicle_ids])
        if len(self._remembered) > _MOST_REMEMBERED:
            self._remembered.clear()
        self._remembered.update((name.decode(), raw) for name, raw in raws.items())
        if gone := [name for name in vehicle_ids if name not in self._remembered]:
            owners = zip(gone, self._nodes.call("HMGET", LAST_OWNERS.name, *gone), strict=True)
            self._remembered.update(
                (name, msgspec.json.encode({"owner_id": owner.decode()})) for name, owner in owners if owner
            )
        return [msgspec.structs.astuple(_read(self._remembered.get(name, b"{}"))) for name in vehicle_ids]


def _read(raw: bytes) -> _Newest:
    try:
        return _decode(raw)
    except (msgspec.DecodeError, ValueError):  # another client stored it
        return _Newest()
