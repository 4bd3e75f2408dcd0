"""`messages.decode` for a job's workers, which have the compiler: our own format takes half the time."""

import numpy as np
import pyarrow as pa

from fleetstream.rules.schema import READING
from fleetstream.settings.input import InputSettings
from fleetstream.sources.columns.cells import cast_or_none
from fleetstream.sources.columns.readings import readings, with_column
from fleetstream.sources.formats.flat_json import Kind, split_members
from fleetstream.sources.formats.messages import cleaned, decode_with, in_order, time_reader
from fleetstream.sources.formats.records import RecordReader
from fleetstream.sources.formats.registry.framing import Registry
from fleetstream.sources.guessing.times import TimeReader

_NUMBER = Kind.COUNT | Kind.REAL
_OWN_MEMBERS = {
    "vehicle_id": Kind.TEXT,
    "time": Kind.TEXT | Kind.COUNT,
    **dict.fromkeys(("lat", "lon"), _NUMBER),
    **dict.fromkeys(("speed_kmh", "heading", "accuracy_m"), _NUMBER | Kind.NULL),
    "ignition": Kind.TRUTH | Kind.NULL,
    **dict.fromkeys(("status", "driver_id", "owner_id"), Kind.TEXT | Kind.NULL),
}


def decode_compiled(
    records: pa.BinaryArray, settings: InputSettings, registry: Registry | None = None
) -> pa.Table:
    reader, times = RecordReader(settings, registry=registry), time_reader(settings)
    if not reader.reads_own_format_plainly or records.null_count or not len(records):
        return decode_with(records, reader, times)
    is_own, members = split_members(records, _OWN_MEMBERS)
    own, others = np.flatnonzero(is_own), np.flatnonzero(~is_own)
    raw = cast_or_none(records.take(own) if len(others) else records, pa.string())
    if raw is None or not len(own):
        return decode_with(records, reader, times)
    columns = {name: _typed(name, texts, times) for name, texts in members.items()}
    rows = readings(columns | {"position": pa.array(own), "raw": raw}, len(own))
    if not len(others):
        return rows
    rest = decode_with(records.take(others), reader, times)
    return in_order([rows, with_column(rest, "position", pa.array(others[rest["position"].to_numpy()]))])


def _typed(name: str, texts: pa.Array, times: TimeReader) -> pa.Array:
    return times.column(texts) if name == "time" else cleaned(name, texts.cast(READING.field(name).type))


def warm_up_decoding() -> None:
    decode_compiled(pa.array([b'{"vehicle_id":"a","time":0,"lat":1,"lon":1}']), InputSettings())
