"""How every Parquet file of results is written."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

_SMALL_ROW_GROUP, _FEW_ROWS, _SAMPLE = 32_768, 1000, 32
_IDS, _RANDOM = {"vehicle_id", "span_id"}, {"span_id", "lat", "lon"}
_REPETITIVE = {
    "vehicle_id",
    "span_id",
    "state",
    "status",
    "driver_id",
    "owner_id",
    "source",
    "reason",
    "type",
    "kind",
}


def parquet_options(schema: pa.Schema) -> dict[str, Any]:
    """Dictionaries and statistics only where they pay: elsewhere they are half the cost of writing."""
    times = [field.name for field in schema if pa.types.is_timestamp(field.type)]
    return {
        "compression": "snappy",
        "use_dictionary": [name for name in schema.names if name in _REPETITIVE or name == "revision"],
        "write_statistics": ["vehicle_id", "revision", *times],
    }


def parquet_of(rows: pa.Table) -> pa.Buffer:
    options = parquet_options(rows.schema)
    if not _ids_repeat(rows["vehicle_id"].slice(0, _SMALL_ROW_GROUP)):
        # As in what a large fleet sends in a few seconds. Half of the time would go on saving nothing.
        options["use_dictionary"] = [name for name in options["use_dictionary"] if name not in _IDS]
        options["compression"] = {
            name + ".list.element" * pa.types.is_list(kind): "none" if name in _RANDOM else "snappy"
            for name, kind in zip(rows.schema.names, rows.schema.types, strict=True)
        }
    return _written(rows.schema, [rows], options)


def parquet_file(schema: pa.Schema, parts: Iterable[pa.Table]) -> pa.Buffer:
    return _written(schema, parts, parquet_options(schema))


def _written(schema: pa.Schema, parts: Iterable[pa.Table], options: dict[str, Any]) -> pa.Buffer:
    """In small row groups, so that a reader can skip to one vehicle."""
    sink = pa.BufferOutputStream()
    with pq.ParquetWriter(sink, schema, **options) as writer:
        for rows in parts:
            writer.write_table(rows, _SMALL_ROW_GROUP)
    return sink.getvalue()


def _ids_repeat(ids: pa.ChunkedArray) -> bool:
    """By a sample. A few rows are not worth one."""
    if len(ids) < _FEW_ROWS:
        return True
    sample = ids.take(np.linspace(0, len(ids) - 1, _SAMPLE, dtype=np.int64)).unique()
    return bool(pc.sum(pc.is_in(ids, sample)).as_py() >= 2 * len(sample))
