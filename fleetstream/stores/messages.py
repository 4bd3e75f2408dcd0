"""Rows as the JSON messages that streams carry."""

from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.encoding.json_columns import json_rows, listed


def messages(table: str, rows: pa.Table) -> list[bytes]:
    return json_rows(rows, ("table", pa.repeat(table, len(rows))))


def keyed_messages(table: str, rows: pa.Table) -> Iterator[tuple[str, bytes]]:
    """The key is the vehicle, or for a row with none its fence or its source."""
    names = [name for name in ("vehicle_id", "fence_id", "source") if name in rows.column_names]
    columns = [rows[name] for name in names]
    keys = columns[0] if columns and not columns[0].null_count else pc.coalesce(*columns, table)
    return zip(listed(keys), messages(table, rows), strict=True)
