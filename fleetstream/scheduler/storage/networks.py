"""The network's rows."""

from collections.abc import Callable
from typing import Any

import shapely
from sqlalchemy import Connection, Table, select

from fleetstream.scheduler.planning.calendars import Calendar, calendar_of
from fleetstream.scheduler.planning.network import Network, Pad, Vehicle, Vertiport, Zone
from fleetstream.scheduler.planning.plans import Kind
from fleetstream.scheduler.storage import tables

_KINDS = {tables.vertiports: Vertiport, tables.pads: Pad, tables.vehicles: Vehicle, tables.zones: Zone}
_READERS: dict[str, Callable[[Any], object]] = {
    "calendar": calendar_of,
    "shape": shapely.from_wkt,
    "kind": lambda kind: kind and Kind(kind),
}


def read_network(connection: Connection) -> Network:
    def read(table: Table) -> list[Any]:
        return [
            _KINDS[table](**{k: _READERS[k](value) if k in _READERS else value for k, value in row.items()})
            for row in connection.execute(select(table)).mappings()
        ]

    return Network(*map(read, _KINDS))


def write_network(connection: Connection, network: Network) -> None:
    for table in reversed(_KINDS):
        connection.execute(table.delete())
    parts: list[dict[str, Any]] = [network.vertiports, network.pads, network.vehicles, network.zones]
    for table, items in zip(_KINDS, parts, strict=True):
        if rows := [{name: _stored(value) for name, value in vars(item).items()} for item in items.values()]:
            connection.execute(table.insert(), rows)


def _stored(value: object) -> object:
    if isinstance(value, shapely.Geometry):
        return shapely.to_wkt(value, rounding_precision=-1)
    if isinstance(value, Kind):
        return value.value
    return value.text if isinstance(value, Calendar) else value
