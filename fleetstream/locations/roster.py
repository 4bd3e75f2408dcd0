"""Every vehicle that Redis holds, silent ones too, whatever the layout."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field

import msgspec

from fleetstream.clients.redis import Nodes
from fleetstream.live.outputs import OFFLINE
from fleetstream.locations.matches import Vehicle
from fleetstream.locations.snapshot import Snapshot
from fleetstream.rules.durations import millis
from fleetstream.settings.load import Settings
from fleetstream.stores.raw import read_members
from fleetstream.stores.redis.layouts import Layout
from fleetstream.stores.redis.stored_layout import StoredLayout

_SCAN_COUNT = 2000
_FIRST_MS, _LAST_MS = -62_135_596_800_000, 253_402_300_799_999  # the years 1 to 9999
STATES = ("moving", "idling", "stationary", "unknown", "offline")


class Entry(Vehicle, kw_only=True, gc=False):
    """A vehicle's RAW, without its attributes."""

    vehicle_id: str = msgspec.field(name="driverId")
    timestamp: int
    speed_kmh: float | None = None
    ignition: bool | None = None
    heading: float | None = None
    accuracy_m: float | None = None
    driver_id: str | None = None
    tags: tuple[str, ...] = ()
    state: str | None = None


_decode = msgspec.json.Decoder(Entry, strict=False).decode
_NOT_ATTRIBUTES = frozenset((*Entry.__struct_encode_fields__, "span_id"))


@dataclass(frozen=True)
class Roll:
    """Some vehicles as they were at one time."""

    time_ms: int
    entries: list[Entry]
    offline: set[str]
    orders: dict[str, list[Entry]] = field(default_factory=dict)  # the entries, as they have been sorted

    def state_of(self, entry: Entry) -> str:
        if entry.vehicle_id in self.offline:
            return "offline"
        return entry.state if entry.state in STATES else "unknown"


class Roster:
    """It reads the primaries, since it tells owners apart, and a scan cannot go on at another replica."""

    def __init__(self, settings: Settings) -> None:
        self._stored = StoredLayout(Nodes(settings.redis.url), settings.redis)
        self._ttl_ms = millis(settings.live.ttl)
        self._everyone = Snapshot(self._read_everyone)

    def everyone(self) -> Roll:
        return self._everyone.get()

    def one(self, vehicle_id: str) -> tuple[Roll, dict[str, msgspec.Raw]]:
        """With its attributes. The roll is empty if Redis does not have it."""
        layout = self._layout()
        raws = list(layout.raws([vehicle_id.encode(errors="surrogatepass")]).values())
        roll = self._roll(layout, raws)
        members = read_members(raws[0]) if roll.entries else {}
        return roll, {name: value for name, value in members.items() if name not in _NOT_ATTRIBUTES}

    def _layout(self) -> Layout:
        return self._stored.open(self._stored.marker().layout)

    def _read_everyone(self) -> Roll:
        while True:
            layout = self._layout()
            roll = self._roll(layout, _all_raws(layout))
            if self._layout() is layout:  # or else a move may have deleted what was still to be read
                return roll

    def _roll(self, layout: Layout, raws: Iterable[bytes]) -> Roll:
        entries, now_ms = list(filter(None, map(_entry, raws))), time.time_ns() // 1_000_000
        offline = {entry.vehicle_id for entry in entries if entry.timestamp + self._ttl_ms <= now_ms}
        doubtful = [e for e in entries if e.status == OFFLINE and e.vehicle_id not in offline]
        return Roll(now_ms, entries, offline | _silent_since_offline(layout, doubtful))


def _all_raws(layout: Layout) -> Iterable[bytes]:
    raws: dict[bytes, bytes] = {}
    cursors = {home.raw: 0 for home in layout.homes}
    while cursors:
        replies = layout.nodes.run([("HSCAN", key, at, "COUNT", _SCAN_COUNT) for key, at in cursors.items()])
        for _, found in replies:
            raws |= found
        cursors = {key: at for key, (at, _) in zip(cursors, replies, strict=True) if at}
    return raws.values()


def _entry(raw: bytes) -> Entry | None:
    """None for something that another client stored, and that is no position."""
    try:
        entry = _decode(raw)
    except (ValueError, msgspec.DecodeError):
        return None
    return entry if _FIRST_MS <= entry.timestamp <= _LAST_MS else None


def _silent_since_offline(layout: Layout, entries: list[Entry]) -> set[str]:
    """A device that says OFFLINE and then sends fixes keeps that status, and is plainly there."""
    fix_ms = {entry.vehicle_id.encode(): entry.timestamp for entry in entries}
    if not (parts := layout.in_commands(list(fix_ms))):
        return set()
    replies = layout.nodes.run([("HMGET", home.updated, *ids) for home, ids in parts])
    return {
        key.decode()
        for (_, ids), times in zip(parts, replies, strict=True)
        for key, status_ms in zip(ids, times, strict=True)
        if status_ms is None or int(status_ms) >= fix_ms[key]
    }
