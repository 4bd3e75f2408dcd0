"""A network from a TOML or JSON file."""

import json
import tomllib
import uuid
from collections import Counter
from collections.abc import Iterable, Mapping
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

import shapely
from pydantic import (
    AfterValidator,
    AwareDatetime,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
)

from fleetstream.errors import UserError
from fleetstream.rules.ids import NAMESPACE
from fleetstream.scheduler.errors import Invalid
from fleetstream.scheduler.planning.calendars import Calendar, calendar_of
from fleetstream.scheduler.planning.names import composed, is_one_line
from fleetstream.scheduler.planning.network import FOREVER, NO_LIMIT, Network, Pad, Vehicle, Vertiport, Zone
from fleetstream.scheduler.planning.plans import Kind
from fleetstream.sources.fences import shapes as fence_shapes
from fleetstream.sources.guessing.encodings import is_utf8, wide_encoding


def _name(written: object) -> object:
    if isinstance(written, int) and not isinstance(written, bool):
        return str(written)
    return written.strip() if isinstance(written, str) else written


def _printable(name: str) -> str:
    if not is_one_line(name):
        raise ValueError("it has a character that cannot be printed")
    return name


def _not_a_switch(written: object) -> object:
    if isinstance(written, bool):
        raise ValueError("it must be a number")
    return written


_Name = Annotated[
    str, Field(min_length=1, max_length=128), BeforeValidator(_name), AfterValidator(_printable)
]
_Kind = Annotated[Kind, BeforeValidator(lambda kind: kind.strip().lower() if isinstance(kind, str) else kind)]
_Number = Annotated[float, BeforeValidator(_not_a_switch)]


class _Entry(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    name: _Name
    id: uuid.UUID | None = None

    def id_as(self, kind: str) -> str:
        return str(self.id or uuid.uuid5(NAMESPACE, f"{kind}/{composed(self.name)}"))


class _Pad(_Entry):
    calendar: str | None = None
    kind: _Kind | None = None


class _Vertiport(_Entry):
    lat: _Number = Field(ge=-85, le=85)
    lon: _Number = Field(ge=-180, le=180)
    radius_m: _Number = Field(default=50, ge=1, le=10_000)
    calendar: str | None = None
    kind: _Kind | None = None
    pads: list[
        Annotated[_Pad, BeforeValidator(lambda pad: pad if isinstance(pad, dict) else {"name": pad})]
    ] = Field(default=[_Pad(name="1")], min_length=1)


class _Vehicle(_Entry):
    hangar: _Name
    bay: _Name | None = None
    calendar: str | None = None
    seats: int = Field(default=NO_LIMIT, ge=0, le=NO_LIMIT)
    payload_kg: _Number = Field(default=NO_LIMIT, ge=0, le=NO_LIMIT)
    speed_kmh: _Number | None = Field(default=None, ge=0.1, le=2000)
    airborne: bool = True


class _Zone(_Entry):
    polygon: list[tuple[_Number, _Number]] = Field(min_length=3, max_length=1000)
    active_from: AwareDatetime | None = None
    active_until: AwareDatetime | None = None


class _File(BaseModel):
    model_config = ConfigDict(extra="forbid")

    calendars: dict[str, str] = {}
    vertiports: list[_Vertiport] = Field(min_length=1)
    vehicles: list[_Vehicle] = []
    zones: list[_Zone] = []

    def calendar(self, written: str | None, whose: str) -> Calendar:
        try:
            return calendar_of(None if written is None else self.calendars.get(written, written))
        except Invalid as error:
            if written and ":" not in written and written not in self.calendars:
                raise Invalid(f"{whose}: there is no calendar {written[:80]!r} under `calendars`") from None
            raise Invalid(f"{whose}: {error}") from None


def read_network_file(path: Path) -> Network:
    try:
        return network_from(_document(path.read_bytes()))
    except OSError as error:
        raise UserError(f"cannot read the network file {path}: {error.strerror}") from None
    except UserError as error:
        raise UserError(f"{path}: {error}") from None


def network_from(document: Any) -> Network:
    try:
        file = _File.model_validate(document)
    except ValidationError as error:
        raise Invalid("; ".join(_explain(fault, document) for fault in error.errors()[:5])) from None
    vertiports = [Vertiport(v.id_as("vertiport"), v.name, v.lat, v.lon, v.radius_m) for v in file.vertiports]
    pads = [pad for vertiport in file.vertiports for pad in _pads(file, vertiport)]
    _check_distinct("vertiports", vertiports)
    places = Network(vertiports, pads)
    vehicles = [_vehicle(file, vehicle, places) for vehicle in file.vehicles]
    zones = [_zone(zone) for zone in file.zones]
    _check_distinct("vehicles", vehicles)
    _check_distinct("zones", zones)
    _check_once("pads have the id", (pad.id for pad in pads))
    return Network(vertiports, pads, vehicles, zones)


def _document(data: bytes) -> Any:
    encoding = wide_encoding(data)
    if not encoding and not is_utf8(data):
        raise Invalid("it is not UTF-8 text; save it as UTF-8")
    try:
        text = data.decode(encoding or "utf-8-sig").replace("\r\n", "\n").replace("\r", "\n")
        text = text.strip("\ufeff\x1a\0")
        return (
            json.loads(text, object_pairs_hook=_object)
            if text.lstrip().startswith("{")
            else tomllib.loads(text)
        )
    except (ValueError, RecursionError) as error:
        raise Invalid(f"it is not valid TOML or JSON: {error}") from None


def _object(members: list[tuple[str, Any]]) -> dict[str, Any]:
    _check_once("members of one object have the name", (name for name, _ in members))
    return dict(members)


def _pads(file: _File, vertiport: _Vertiport) -> Iterable[Pad]:
    _check_once(f"pads of {vertiport.name} have the name", (composed(pad.name) for pad in vertiport.pads))
    vertiport_id = vertiport.id_as("vertiport")
    for pad in vertiport.pads:
        written = vertiport.calendar if pad.calendar is None else pad.calendar
        calendar = file.calendar(written, f"pad {vertiport.name}/{pad.name}")
        yield Pad(
            pad.id_as(f"pad/{vertiport_id}"), pad.name, vertiport_id, calendar, pad.kind or vertiport.kind
        )


def _vehicle(file: _File, vehicle: _Vehicle, places: Network) -> Vehicle:
    whose = f"vehicle {vehicle.name}"
    try:
        hangar = places.vertiport(vehicle.hangar)
    except UserError as error:
        raise Invalid(f"{whose}: {error}") from None
    bay = composed(vehicle.bay or "")
    bay_id = next((pad.id for pad in places.pads_at[hangar.id] if bay in (composed(pad.name), pad.id)), None)
    if vehicle.bay and not bay_id:
        raise Invalid(f"{whose}: its hangar {hangar.name} has no pad {vehicle.bay!r}")
    made = Vehicle(
        id=vehicle.id_as("vehicle"),
        name=vehicle.name,
        hangar_id=hangar.id,
        bay_id=bay_id,
        calendar=file.calendar(vehicle.calendar, whose),
        seats=vehicle.seats,
        payload_g=round(vehicle.payload_kg * 1000),
        speed_mps=vehicle.speed_kmh and vehicle.speed_kmh / 3.6,
        airborne=vehicle.airborne,
    )
    if bay_id and not places.pads[bay_id].takes(made.kind):
        raise Invalid(f"{whose}: its bay {places.pad_label(bay_id)} takes no {made.kind} vehicles")
    if not places.pads_for(made.kind, hangar.id):
        raise Invalid(f"{whose}: its hangar {hangar.name} has no pad for {made.kind} vehicles")
    return made


def _zone(zone: _Zone) -> Zone:
    def seconds(time: datetime | None, otherwise: int) -> int:
        return int(time.timestamp()) if time else otherwise

    try:
        shape: shapely.Geometry = fence_shapes.area({"type": "Polygon", "coordinates": [zone.polygon]}, [])
    except UserError as error:
        raise Invalid(f"zone {zone.name}: {error}") from None
    since, until = seconds(zone.active_from, 0), seconds(zone.active_until, FOREVER)
    if until <= since:
        raise Invalid(f"zone {zone.name}: active_until is not after active_from")
    return Zone(zone.id_as("zone"), zone.name, shape, since, until)


def _check_distinct(kind: str, items: list[Vertiport] | list[Vehicle] | list[Zone]) -> None:
    _check_once(f"{kind} have the name", (composed(item.name) for item in items))
    _check_once(f"{kind} have the id", (item.id for item in items))


def _check_once(what: str, values: Iterable[str]) -> None:
    for value, count in Counter(values).most_common(1):
        if count > 1:
            raise Invalid(f"{count} {what} {value!r}")


def _explain(fault: Mapping[str, Any], document: Any) -> str:
    """Entries go by their names, where they have them."""
    words = []
    for step in fault["loc"]:
        is_there = isinstance(document, list) and isinstance(step, int) and step < len(document)
        document = document[step] if is_there else document.get(step) if isinstance(document, dict) else None
        name = document.get("name") if is_there and isinstance(document, dict) else None
        words.append(
            f"{name!r:.60}" if name else f"number {step + 1}" if isinstance(step, int) else str(step)
        )
    if fault["type"] == "extra_forbidden":
        return f"{' '.join(words)}: there is no such field"
    given = "" if isinstance(fault["input"], dict | list) else f", not {fault['input']!r:.60}"
    return f"{' '.join(words)}: {fault['msg'].removeprefix('Value error, ')}{given}"
