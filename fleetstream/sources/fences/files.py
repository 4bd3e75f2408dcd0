"""Fences from GeoJSON, and from the files that `gis` turns into it."""

import re
import uuid
from collections import Counter, defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec
import shapely

from fleetstream.errors import UserError
from fleetstream.rules.fence import Fence
from fleetstream.sources import limits
from fleetstream.sources.columns import values
from fleetstream.sources.fences import gis, projections
from fleetstream.sources.fences import shapes as fence_shapes
from fleetstream.sources.guessing import names, time_text
from fleetstream.sources.guessing.encodings import document_as_utf8, guess_code_page
from fleetstream.sources.guessing.times import TimeReader

_ID_PROPERTIES = ("id", "fenceid", "name")
_SPELLINGS = {"radiusm": "radius"}
# A Shapefile keeps ten characters of a name.
_SPELLINGS |= {"validunti": "validuntil", "exitmargi": "exitmarginm", "speedlimi": "speedlimitkmh"}
_METRES_PER_UNIT = {"": 1, "m": 1, "km": 1000}
_HALF_WAY_ROUND_M = 20_000_000


def load_fences(path: Path, id_property: str | None) -> tuple[list[Fence], list[str]]:
    """The fences, and notes on what was repaired."""
    try:
        features, notes = _features_of_file(path)
        ids, more_notes = _ids(features, id_property)
        return _fences(features, ids, [f"{path}: {note}" for note in notes] + more_notes)
    except UserError as error:
        raise UserError(f"{path}: {error}") from None


def as_plain_geojson(path: Path) -> bytes:
    """A fence file in a form that gives the same fences where there is no GDAL or PROJ."""
    return msgspec.json.encode({"type": "FeatureCollection", "features": _features_of_file(path)[0]})


def _features_of_file(path: Path) -> tuple[list[dict[str, Any]], list[str]]:
    if gis.is_gis(data := _read(path)):
        return gis.read_features(path, data)
    return _features(_parse(data, "the fence file"), "the fence file")


def fences_in_geojson(
    body: bytes, id_property: str | None, only_id: str | None
) -> tuple[list[Fence], list[str]]:
    """As `load_fences`, for a request. A fence with no id gets a new one, since its number may be in use."""
    features, notes = _features(_parse(body, "the body"), "the body")
    if only_id is not None:
        if len(features) > 1:
            raise UserError(f"the body has {len(features):,} fences, and the path names one")
        return _fences(features, [only_id], notes)
    for feature in features:
        if values.label(feature.get("id")) is None and not any(_id_in(feature, n) for n in _ID_PROPERTIES):
            feature["id"] = str(uuid.uuid4())
    ids, more_notes = _ids(features, id_property)
    return _fences(features, ids, notes + more_notes)


def _fences(
    features: list[dict[str, Any]], ids: list[str], notes: list[str]
) -> tuple[list[Fence], list[str]]:
    shapes = fence_shapes.plain_areas([feature["geometry"] for feature in features])
    read = list(map(fence_from_feature, features, ids, shapes))
    return [fence for fence, _ in read], notes + [repair for _, repairs in read for repair in repairs]


def fence_from_feature(
    feature: dict[str, Any], fence_id: str, shape: shapely.Geometry | None = None
) -> tuple[Fence, list[str]]:
    """`shape` is its geometry, if that has been read already."""
    repairs: list[str] = []
    if not 0 < len(fence_id) <= limits.ID_CHARACTERS:
        raise UserError(f"a fence's id must have 1 to {limits.ID_CHARACTERS} characters: {fence_id[:40]!r}")
    try:
        fence = _fence(feature, fence_id, shape, repairs)
    except UserError as error:
        raise UserError(f"fence {fence_id!r}: {error}") from None
    return fence, [f"fence {fence_id!r}: {'; '.join(list(dict.fromkeys(repairs))[:5])}"] if repairs else []


def _fence(
    feature: dict[str, Any], fence_id: str, shape: shapely.Geometry | None, repairs: list[str]
) -> Fence:
    geometry = feature.get("geometry") if isinstance(feature, dict) else None
    if not isinstance(geometry, dict):
        raise UserError("it has no geometry")
    _check_crs(feature)
    _check_crs(geometry)
    given = {
        _SPELLINGS.get(simple := names.simplified(name), simple): value
        for name, value in _properties(feature).items()
        if value is not None and value != ""
    }
    radius_m = None
    if geometry.get("type") == "Point":
        shape, radius_m = fence_shapes.centre(geometry.get("coordinates")), _radius_m(given.get("radius"))
    elif shape is None:
        shape = fence_shapes.area(geometry, repairs)
    vehicle_id = _identifier(given.get("vehicleid"), "vehicle_id")
    # Only so spelt: in a land registry's files, OWNER_ID is whose the ground is.
    owner_id = _identifier(_properties(feature).get("owner_id"), "owner_id")
    valid_from, valid_until = _time_ms(given, "valid_from"), _time_ms(given, "valid_until")
    if valid_from is not None and valid_until is not None and valid_until <= valid_from:
        raise UserError("valid_until is not after valid_from")
    margin, dwell = _amount(given, "exit_margin_m"), _amount(given, "dwell_s")
    limit = _amount(given, "speed_limit_kmh") or None  # tables of roads have 0 for none
    name = (values.label(given.get("name")) or fence_id)[: limits.ID_CHARACTERS]
    terms = vehicle_id, valid_from, valid_until, margin, dwell, limit, owner_id
    return Fence(fence_id, shape, radius_m, *terms, name=None if name == fence_id else name)


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limits.FENCE_FILE_BYTES + 1)
    except OSError as error:
        raise UserError(f"cannot read the fence file: {error.strerror}") from None
    if len(data) > limits.FENCE_FILE_BYTES:
        raise UserError(f"the fence file is over {limits.size_text(limits.FENCE_FILE_BYTES)}")
    return data


def _parse(data: bytes, what: str) -> object:
    text = document_as_utf8(data, guess_code_page(data)).replace(b"\x1e", b"").strip(b" \t\r\n\x1a\0")
    if not text.startswith((b"{", b"[")):
        known = "GeoJSON" if what == "the body" else "GeoJSON, KML, a Shapefile or a GeoPackage"
        raise UserError(f"{what} is not {known}" if text else f"{what} is empty")
    try:
        try:
            return msgspec.json.decode(text)
        except msgspec.DecodeError as error:
            if "trailing characters" not in str(error):
                raise
            return msgspec.json.Decoder().decode_lines(text)  # a feature on each line
    except (msgspec.DecodeError, RecursionError, ValueError) as error:
        line = ""
        if at := re.search(r"byte (\d+)", str(error)):
            line = " on line " + str(1 + text.count(b"\n", 0, int(at[1])))
        raise UserError(f"{what} is not valid JSON{line}: {error}") from None


def _features(document: object, what: str) -> tuple[list[dict[str, Any]], list[str]]:
    """In longitude and latitude, and notes on that."""
    features, projected = [], defaultdict(list)
    for member in document if isinstance(document, list) else [document]:
        of_all = projections.crs_of(member) if isinstance(member, dict) else None
        collected = member.get("features") if isinstance(member, dict) else None
        for item in collected if isinstance(collected, list) else [member]:
            if not isinstance(item, dict) or not item.keys() & {"geometry", "coordinates", "geometries"}:
                raise UserError(f"{what} is not a GeoJSON FeatureCollection, Feature or geometry")
            features.append(item if "geometry" in item else {"geometry": item})
            crs, geometry = of_all, features[-1]["geometry"]
            for part in (item, geometry):
                if isinstance(part, dict) and part.get("crs"):
                    crs = projections.crs_of({"crs": part.pop("crs")})
            if crs:
                projected[crs].append(geometry)
    if not features:
        raise UserError(f"{what} holds no fences")
    return features, [note for crs, found in projected.items() for note in projections.to_degrees(found, crs)]


def _ids(features: list[dict[str, Any]], id_property: str | None) -> tuple[list[str], list[str]]:
    if id_property is not None:
        ids = [_id_in(feature, id_property) for feature in features]
        if None in ids:
            number = ids.index(None)
            known = ", ".join(map(repr, list(_properties(features[number]))[:15])) or "none"
            raise UserError(
                f"--fence-id {id_property}: feature {number + 1} has no such value; its properties: {known}"
            )
        return _distinct([fence_id or "" for fence_id in ids], repr(id_property)), []
    choices = [[values.label(feature.get("id")) for feature in features]]
    for name in (*_ID_PROPERTIES, None):
        if None not in (ids := choices[-1]) and len(set(ids)) == len(ids):
            return [fence_id or "" for fence_id in ids], []
        if name:
            choices.append([_id_in(feature, name) for feature in features])
    named = [next(filter(None, ids), None) for ids in zip(*choices, strict=True)]
    ids_or_numbers = _distinct([name or str(number) for number, name in enumerate(named, 1)], "id")
    note = "fences with no id are numbered by their place in the file; --fence-id PROPERTY names them"
    return ids_or_numbers, [note] * (None in named)


def _distinct(ids: list[str], what: str) -> list[str]:
    repeated, count = Counter(ids).most_common(1)[0]
    if count > 1:
        raise UserError(
            f"{count} fences have the {what} {repeated[:60]!r}; join them into one MultiPolygon, "
            "or give --fence-id a property that tells them apart"
        )
    return ids


def _id_in(feature: dict[str, Any], wanted: str) -> str | None:
    properties = _properties(feature)
    alike = (
        value for name, value in properties.items() if names.simplified(name) == names.simplified(wanted)
    )
    found = properties[wanted] if wanted in properties else next(alike, None)
    return values.label(feature.get("id") if found is None and wanted == "id" else found)


def _properties(feature: dict[str, Any]) -> dict[str, Any]:
    properties = feature.get("properties")
    return properties if isinstance(properties, dict) else {}


def _check_crs(member: dict[str, Any]) -> None:
    """A file's or a request's has been dealt with. This is for a message, whose reader has no PROJ."""
    if crs := projections.crs_of(member):
        raise UserError(
            f"its coordinates are in {crs[:80]!r}, which is projected or on another datum; "
            "export it as longitude and latitude (EPSG:4326)"
        )


def _radius_m(written: object) -> float:
    if written is None:
        raise UserError("a Point needs a radius property, in metres")
    unit = ""
    if isinstance(written, str) and (match := re.fullmatch(r"(.*?)\s*(k?m)", values.plain(written))):
        written, unit = match.groups()
    if isinstance(written, str) and re.fullmatch(r"\s*[1-9]\d{0,2},\d{3}\s*", written):
        raise UserError(f"radius {written!r} could have a decimal comma or a thousands comma; write a number")
    radius_m = (values.number(written) or 0) * _METRES_PER_UNIT[unit]
    if not 0 < radius_m <= _HALF_WAY_ROUND_M:
        raise UserError(f"radius must be above 0 and at most 20,000 km, in metres, not {str(written)[:40]!r}")
    return radius_m


def _identifier(written: object, name: str) -> str | None:
    if written is None or written == "":
        return None
    if not 0 < len(found := values.identifier(written) or "") <= limits.ID_CHARACTERS:
        raise UserError(f"{name} must be one id of up to {limits.ID_CHARACTERS} characters")
    return found


def _amount(given: Mapping[str, object], name: str) -> float | None:
    if (written := given.get(names.simplified(name))) is None:
        return None
    amount = None if str(written).rstrip()[-1:].isalpha() else values.number(written)
    if amount is None or not 0 <= amount <= 1e9:
        raise UserError(f"{name} must be a number from 0 to 1e9, not {str(written)[:40]!r}")
    return amount


def _time_ms(given: Mapping[str, object], name: str) -> int | None:
    if (written := given.get(names.simplified(name))) is None:
        return None
    day = time_text.date_alone(written) if isinstance(written, str) else None
    if (ms := TimeReader().one(f"{day} 00:00" if day else written)) is not None:
        return ms
    if name == "valid_until" and str(written).startswith("9999-"):
        return None  # how databases spell "for ever"
    raise UserError(f"{name} must be a time such as 2025-01-06T08:00:00Z, not {str(written)[:40]!r}")
