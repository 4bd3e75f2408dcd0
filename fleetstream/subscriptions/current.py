"""Where a subscription's vehicles are now."""

import threading
from collections.abc import Sequence
from typing import Any

import msgspec
import pyarrow as pa

from fleetstream.locations.fleet import Fleet
from fleetstream.locations.matches import Filter
from fleetstream.rules import schema
from fleetstream.rules.regions import between
from fleetstream.settings.load import Settings
from fleetstream.stores.messages import messages
from fleetstream.stores.raw import read_members
from fleetstream.subscriptions.keyspace import Keyspace
from fleetstream.subscriptions.matching import Matcher
from fleetstream.subscriptions.resources import Resource, key_for

_MOST_VEHICLES = 2**31


class _Raw(msgspec.Struct, gc=False):
    """In the order of a fix's columns."""

    driverId: str
    timestamp: int
    latitude: float
    longitude: float
    speed_kmh: float | None = None
    ignition: bool | None = None
    heading: float | None = None
    accuracy_m: float | None = None
    status: str | None = None
    driver_id: str | None = None
    owner_id: str | None = None
    tags: list[str] | None = None
    state: str | None = None
    span_id: str | None = None


_decode = msgspec.json.Decoder(_Raw).decode
_NAMED = frozenset(_Raw.__struct_fields__)
_NOT_STORED = ("distance_m", "speed_reported", "overruled_speed_kmh")
_STORED = pa.schema(field for field in schema.FIXES if field.name not in ("attributes", *_NOT_STORED))


class CurrentPositions:
    def __init__(self, settings: Settings, keyspace: Keyspace) -> None:
        self._fleet, self._keyspace = Fleet(settings), keyspace
        self._one_walk = threading.Lock()  # each holds the whole fleet in memory

    def of(self, resources: Sequence[Resource], owner: str | None) -> list[tuple[str, list[bytes]]]:
        """Rows by resource, with each vehicle once."""
        matcher, wanted = Matcher(resources, self._keyspace), Filter(owner)
        if all(resource.type == "device" for resource in resources):
            return _matched(matcher, [self._fleet.by_id(str(resource.id), wanted) for resource in resources])
        with self._one_walk:
            found = self._fleet.any_of(between(-180, -90, 180, 90), wanted, _MOST_VEHICLES)
            matched = _matched(matcher, [match.raw for match in found])
        return [(key_for(owner, key), rows) for key, rows in matched]


def _matched(matcher: Matcher, raws: Sequence[bytes | None]) -> list[tuple[str, list[bytes]]]:
    fixes = schema.table_of([(*row, raw) for raw in raws if raw and (row := _row(raw))], _with_raw())
    if not len(fixes) or not len(fixes := matcher.wanted(fixes)):
        return []
    rows = dict(enumerate(messages("fixes", _as_fixes(fixes))))
    taken = [(key, [rows.pop(n) for n in places if n in rows]) for key, places in matcher.matches(fixes)]
    return [(key, rows) for key, rows in taken if rows]


def _with_raw() -> pa.Schema:
    return _STORED.append(pa.field("raw", pa.binary()))


def _row(raw: bytes) -> tuple[Any, ...] | None:
    try:
        return msgspec.structs.astuple(_decode(raw))
    except (msgspec.DecodeError, ValueError):  # another client stored it
        return None


def _as_fixes(stored: pa.Table) -> pa.Table:
    """With revision 0, so that a live row of the same fix replaces it."""
    others = (
        {name: value for name, value in read_members(raw).items() if name not in _NAMED}
        for raw in stored["raw"].to_pylist()
    )
    columns = {name: stored[name] for name in _STORED.names}
    columns["attributes"] = pa.array([msgspec.json.encode(o) if o else None for o in others], pa.string())
    columns |= {name: pa.nulls(len(stored)) for name in _NOT_STORED}
    version = {"revision": pa.repeat(0, len(stored)), "retracted": pa.repeat(False, len(stored))}
    return pa.table({name: columns[name] for name in schema.FIXES.names} | version)
