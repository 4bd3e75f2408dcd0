"""A vehicle's document, and what a position, a status or a silence does to it."""

import re
from typing import Any, Self

import msgspec

from fleetstream.live.outputs import OFFLINE
from fleetstream.stores.raw import read_members
from fleetstream.stores.versions import NO_VERSION, time_of

NOTES = "fleetstream"
_KEYWORD = {"type": "keyword", "ignore_above": 1024}
# Anything else is kept in the document but not indexed, so no attribute can grow the mapping.
FIELDS: dict[str, dict[str, Any]] = {
    "location": {"type": "geo_point"},
    **dict.fromkeys(("driverId", "driverIdentity", "status", "driver_id", "owner_id"), _KEYWORD),
    **dict.fromkeys(("tags", "state", "span_id"), _KEYWORD),
    **{name: {"type": "long"} for name in ("timestamp", "ttl")},
    **{name: {"type": "double"} for name in ("elevation", "speed_kmh", "heading", "accuracy_m")},
    **{name: {"type": "boolean"} for name in ("spoofing_detected", "ignition")},
    NOTES: {"type": "object", "enabled": False},
}
# The attributes that are indexed, each with the JSON that its field takes.
_TYPED = {
    "driverIdentity": re.compile(rb'["\d]'),
    "elevation": re.compile(rb"-?\d{1,99}(\.\d+)?([eE][-+]?\d\d?)?$"),
    "spoofing_detected": re.compile(rb"true|false"),
}
# OpenSearch reads a dot as a path and a leading underscore as its own, and refuses a blank name.
_PLAIN_NAME = re.compile(r"(?!(location|ttl|fleetstream)\Z)[^._\x00-\x20\s][^.]*\Z")


class Notes(msgspec.Struct, omit_defaults=True):
    # The two versions, by the names that they are stored under.
    position_stamp: str = NO_VERSION
    status_stamp: str = NO_VERSION
    status: str | None = None  # the vehicle's own, which OFFLINE hides
    silent_since: int | None = None
    attributes: dict[str, msgspec.Raw] = {}  # those that the index could not take as fields


class Document(msgspec.Struct):
    """Each change returns whether it was taken. The rules are those of redis/vehicles.lua."""

    fields: dict[str, Any] = {}
    notes: Notes = msgspec.field(default_factory=Notes)

    @classmethod
    def read(cls, source: msgspec.Raw) -> Self:
        fields = read_members(source)
        return cls(fields, msgspec.json.decode(fields.pop(NOTES, b"{}"), type=Notes))

    def move(self, version: str, raw: str) -> bool:
        if version < self.notes.position_stamp:
            return False
        members = read_members(raw)
        location = {"lat": members.pop("latitude"), "lon": members.pop("longitude")}
        misfits = {name: members.pop(name) for name in list(members) if not _fits(name, members[name])}
        self.fields = {**members, "location": location}
        self.notes.position_stamp, self.notes.attributes, self.notes.silent_since = version, misfits, None
        return True

    def set_status(self, version: str, status: str | None) -> bool:
        if version == NO_VERSION or version < self.notes.status_stamp:
            return False
        self.notes.status_stamp, self.notes.status, self.notes.silent_since = version, status, None
        return True

    def fall_silent(
        self, since: int, position: str, status: str, position_limit: str, status_limit: str
    ) -> bool:
        notes = self.notes
        if notes.position_stamp > position_limit or notes.status_stamp > status_limit:
            return False
        notes.position_stamp = max(notes.position_stamp, position)
        notes.status_stamp, notes.silent_since = max(notes.status_stamp, status), since
        return True

    def is_within(self, start_ms: int, end_ms: int) -> bool:
        """Whether its position or its status is of that time, or it has neither."""
        stamps = self.notes.position_stamp, self.notes.status_stamp
        times = [time_of(stamp) for stamp in stamps if stamp != NO_VERSION]
        if times and "location" in self.fields:
            times.append(int(float(bytes(self.fields["timestamp"]))))
        return not times or any(start_ms <= time_ms < end_ms for time_ms in times)

    def source(self, vehicle_id: str, ttl_ms: int) -> bytes:
        silent = self.notes.silent_since is not None
        fields = {name: value for name, value in self.fields.items() if name != "ttl"}
        fields |= {"driverId": vehicle_id, "status": OFFLINE if silent else self.notes.status}
        if not silent and "timestamp" in fields:
            fields["ttl"] = int(float(bytes(fields["timestamp"]))) + ttl_ms
        # A bulk request has a document on each line. JSON has a bare line break only as white space.
        return msgspec.json.encode(fields | {NOTES: self.notes}).replace(b"\n", b" ")

    def raw(self) -> bytes:
        """The RAW that a stored document was made from."""
        fields = {name: value for name, value in self.fields.items() if name != "ttl"}
        location = read_members(fields.pop("location"))
        fields |= {"latitude": location["lat"], "longitude": location["lon"]}
        return msgspec.json.encode(fields | self.notes.attributes)

    def tombstone(self) -> bytes:
        versions = Notes(self.notes.position_stamp, self.notes.status_stamp)
        return msgspec.json.encode({"timestamp": self.notes.silent_since, NOTES: versions})


def _fits(name: str, value: msgspec.Raw) -> bool:
    return bool(_TYPED[name].match(bytes(value)) if name in _TYPED else _PLAIN_NAME.match(name))
