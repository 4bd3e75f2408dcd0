"""How every Parquet file of results is written."""

from collections.abc import Iterable
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

_SMALL_ROW_GROUP = 32_768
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


def parquet_file(schema: pa.Schema, parts: Iterable[pa.Table]) -> pa.Buffer:
    """In small row groups, so that a reader can skip to one vehicle."""
    sink = pa.BufferOutputStream()
    with pq.ParquetWriter(sink, schema, **parquet_options(schema)) as writer:
        for rows in parts:
            writer.write_table(rows, _SMALL_ROW_GROUP)
    return sink.getvalue()
