"""The places, the vehicles and the zones that they keep out of."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeVar

import shapely

from fleetstream.scheduler.errors import NotFound
from fleetstream.scheduler.planning.calendars import Calendar
from fleetstream.scheduler.planning.names import composed
from fleetstream.scheduler.planning.plans import Kind, Load

FOREVER = 2**40
NO_LIMIT = 2**32  # of seats, or of kilograms


@dataclass(frozen=True)
class Vertiport:
    id: str
    name: str
    lat: float
    lon: float
    radius_m: float


@dataclass(frozen=True)
class Pad:
    id: str
    name: str
    vertiport_id: str
    calendar: Calendar
    kind: Kind | None  # None takes any vehicle

    def takes(self, kind: Kind) -> bool:
        return self.kind in (None, kind)


@dataclass(frozen=True)
class Vehicle:
    id: str
    name: str  # its id in the telemetry
    hangar_id: str
    bay_id: str | None
    calendar: Calendar
    seats: int
    payload_g: int
    speed_mps: float | None
    airborne: bool

    @property
    def kind(self) -> Kind:
        return Kind.AIR if self.airborne else Kind.GROUND

    def can_carry(self, load: Load) -> bool:
        return load.persons <= self.seats and load.weight_g <= self.payload_g


@dataclass(frozen=True)
class Zone:
    id: str
    name: str
    shape: shapely.Geometry
    from_s: int
    until_s: int

    def is_active(self, since: int, until: int) -> bool:
        return self.from_s < until and since < self.until_s


Named = TypeVar("Named", Vertiport, Pad, Vehicle)


class Network:
    def __init__(
        self,
        vertiports: Iterable[Vertiport] = (),
        pads: Iterable[Pad] = (),
        vehicles: Iterable[Vehicle] = (),
        zones: Iterable[Zone] = (),
    ) -> None:
        self.vertiports = {vertiport.id: vertiport for vertiport in vertiports}
        self.pads = {pad.id: pad for pad in sorted(pads, key=lambda pad: pad.name)}
        self.vehicles = {vehicle.id: vehicle for vehicle in vehicles}
        self.zones = {zone.id: zone for zone in zones}
        self.pads_at: dict[str, list[Pad]] = {vertiport_id: [] for vertiport_id in self.vertiports}
        for pad in self.pads.values():
            self.pads_at.setdefault(pad.vertiport_id, []).append(pad)

    def vertiport(self, id_or_name: str) -> Vertiport:
        return _find(self.vertiports, id_or_name, "vertiport")

    def vehicle(self, id_or_name: str) -> Vehicle:
        return _find(self.vehicles, id_or_name, "vehicle")

    def pad(self, pad_id: str) -> Pad:
        if pad := self.pads.get(pad_id.lower()):
            return pad
        raise NotFound(f"there is no pad {pad_id[:80]!r}")

    def pads_for(self, kind: Kind, vertiport_id: str) -> list[Pad]:
        return [pad for pad in self.pads_at[vertiport_id] if pad.takes(kind)]

    def pad_label(self, pad_id: str) -> str:
        pad = self.pads.get(pad_id)
        return f"{self.vertiports[pad.vertiport_id].name}/{pad.name}" if pad else pad_id


def _find(among: Mapping[str, Named], id_or_name: str, kind: str) -> Named:
    named = (item for item in among.values() if composed(item.name) == composed(id_or_name))
    if found := among.get(id_or_name.lower()) or next(named, None):
        return found
    raise NotFound(f"there is no {kind} {id_or_name[:80]!r}" + ("" if among else "; load a network first"))
