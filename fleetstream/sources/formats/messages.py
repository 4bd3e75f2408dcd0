"""Records from a broker, an HTTP body or the lines of a file, as readings."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.rules.schema import READING
from fleetstream.settings.input import InputSettings
from fleetstream.sources import limits
from fleetstream.sources.columns import cells, values
from fleetstream.sources.columns.readings import readings
from fleetstream.sources.formats.point import Point
from fleetstream.sources.formats.records import RecordReader
from fleetstream.sources.formats.registry.framing import Registry
from fleetstream.sources.guessing import names
from fleetstream.sources.guessing.encodings import checked_encoding
from fleetstream.sources.guessing.times import TimeReader, find_zone


class _OwnFix(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    """Our own format in its plain spelling, which needs no Python for each field."""

    vehicle_id: str
    time: str | int
    lat: float
    lon: float
    speed_kmh: float | None = None
    ignition: bool | None = None
    heading: float | None = None
    accuracy_m: float | None = None
    status: str | None = None
    driver_id: str | None = None
    owner_id: str | None = None
    tags: list[str] | None = None


_decode_own = msgspec.json.Decoder(_OwnFix).decode
_TYPES = {field.name: field.type for field in READING} | {"time": pa.string()}
_CLEANERS: dict[str, Callable[[pa.Array], pa.Array]] = {
    **dict.fromkeys(("vehicle_id", "driver_id", "owner_id"), cells.identifiers),
    **dict.fromkeys(("lat", "lon", "speed_kmh", "heading", "accuracy_m"), cells.sensible),
    "status": cells.labels,
}


def check_settings(settings: InputSettings) -> None:
    """Raises UserError for a bad zone, encoding or --columns, so that a job can fail before it starts."""
    find_zone(settings.timezone or "UTC")
    names.chosen_columns(settings.columns)
    if settings.encoding:
        checked_encoding(settings.encoding)


def decode(records: pa.BinaryArray, settings: InputSettings, registry: Registry | None = None) -> pa.Table:
    """Rows come in the order of the records; `position` is the record's index and `source` is null."""
    return decode_with(records, RecordReader(settings, registry=registry), time_reader(settings))


def time_reader(settings: InputSettings) -> TimeReader:
    return TimeReader(find_zone(settings.timezone or "UTC"), settings.date_order)


def decode_with(records: pa.BinaryArray, reader: RecordReader, times: TimeReader) -> pa.Table:
    points: list[Point] = []
    point_records: list[int] = []
    is_own = np.ones(len(records), bool)
    plain, texts = reader.reads_own_format_plainly, records.to_numpy(zero_copy_only=False).tolist()
    fixes = _leading_own_fixes(records, texts) if plain else []
    for index, record in enumerate(texts[len(fixes) :], len(fixes)):
        record = record or b""
        if plain and len(record) <= limits.RECORD_BYTES:
            try:
                fixes.append(_decode_own(record))
                continue
            except (msgspec.DecodeError, ValueError):
                pass
        is_own[index] = False
        found = reader.points(record)
        points += found
        point_records += [index] * len(found)

    tables = []
    if fixes:
        raw = (records if len(fixes) == len(records) else records.filter(pa.array(is_own))).cast(pa.string())
        origin = {"position": pa.array(np.flatnonzero(is_own)), "raw": raw}
        tables.append(readings(_own_columns(fixes, times) | origin, len(fixes)))
    if points:
        origin = {"position": pa.array(point_records, pa.int64())}
        tables.append(readings(_point_columns(points, times) | origin, len(points)))
    return in_order(tables)


def cleaned(name: str, column: pa.Array) -> pa.Array:
    """Of a field of our own format."""
    return _CLEANERS[name](column) if name in _CLEANERS else column


def in_order(tables: list[pa.Table]) -> pa.Table:
    """As one, by position."""
    if len(tables) < 2:
        return tables[0] if tables else READING.empty_table()
    both = pa.concat_tables(tables)
    return both.take(np.argsort(both["position"].to_numpy(), kind="stable"))


def _leading_own_fixes(records: pa.BinaryArray, texts: list[bytes]) -> list[_OwnFix]:
    """With no Python for each. Mostly they are all that there is."""
    fixes: list[_OwnFix] = []
    if not records.null_count and (pc.max(pc.binary_length(records)).as_py() or 0) <= limits.RECORD_BYTES:
        with suppress(msgspec.DecodeError, ValueError):
            deque(map(fixes.append, map(_decode_own, texts)), 0)
    return fixes


def _own_columns(fixes: Sequence[_OwnFix], times: TimeReader) -> dict[str, pa.Array]:
    columns = {}
    for name, found in _fields(fixes):
        if name == "time":
            columns[name] = times.column(pa.array(list(map(str, found)), pa.string()))
        elif name == "tags":
            columns[name] = pa.array(list(map(values.tags, found)), _TYPES[name])
        else:
            columns[name] = cleaned(name, pa.array(found, _TYPES[name]))
    return columns


def _point_columns(points: Sequence[Point], times: TimeReader) -> dict[str, pa.Array]:
    columns = {name: pa.array(found, _TYPES[name]) for name, found in _fields(points)}
    if "time" in columns:
        columns["time"] = times.column(columns["time"])
    return columns


def _fields(rows: Sequence[msgspec.Struct]) -> Iterator[tuple[str, list[Any]]]:
    """Each field that any of the rows has a value for."""
    names = rows[0].__struct_fields__
    values = list(chain.from_iterable(map(msgspec.structs.astuple, rows)))
    for nth, name in enumerate(names):
        found = values[nth :: len(names)]
        if found[0] is not None or found.count(None) < len(found):
            yield name, found
