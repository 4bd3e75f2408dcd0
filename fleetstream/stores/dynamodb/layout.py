"""The tables and their items. An item has every column of its row, and the names that older readers use."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.encoding.json_columns import iso_times, joined, json_values, listed, plain_times
from fleetstream.live.outputs import ROWS

Item = dict[str, Any]
BY_VEHICLE, EXPIRES_AT = "by-vehicle", "expires_at"


@dataclass(frozen=True)
class Table:
    suffix: str
    partition_key: str
    sort_key: str
    aliases: dict[str, str] = field(default_factory=dict)
    indexed_by_vehicle: bool = False

    def name(self, prefix: str) -> str:
        return f"{prefix}-{self.suffix}"

    def key(self, item: Item) -> Item:
        return {name: item[name] for name in (self.partition_key, self.sort_key)}

    def definition(self) -> dict[str, Any]:
        """As CreateTable takes it."""
        names = {self.partition_key, self.sort_key}
        definition: dict[str, Any] = {"KeySchema": self._key_schema(self.partition_key)}
        if self.indexed_by_vehicle:
            names.add("deviceId")
            index = {"KeySchema": self._key_schema("deviceId"), "Projection": {"ProjectionType": "ALL"}}
            definition["GlobalSecondaryIndexes"] = [{"IndexName": BY_VEHICLE, **index}]
        types = [{"AttributeName": name, "AttributeType": "S"} for name in sorted(names)]
        return definition | {"AttributeDefinitions": types}

    def _key_schema(self, partition_key: str) -> list[dict[str, str]]:
        return [
            {"AttributeName": partition_key, "KeyType": "HASH"},
            {"AttributeName": self.sort_key, "KeyType": "RANGE"},
        ]


TABLES = {
    "owners": Table("owners", "deviceId", "timestamp"),  # first, as in ROWS
    "fixes": Table(
        "vehicle-fixes",
        "deviceId",
        "timestamp",
        {"latitude": "lat", "longitude": "lon", "speed": "speed_kmh"},
    ),
    "minutes": Table("minutes", "spanId", "timeStamp", {"speed": "speed_kmh"}, indexed_by_vehicle=True),
    "spans": Table("spans", "deviceId", "timestamp"),
    "transitions": Table("transitions", "deviceId", "timestamp"),
    "segments": Table("segments", "deviceId", "timestamp"),
    "fence_events": Table("fence-events", "deviceId", "eventKey"),
    "vehicle_events": Table("vehicle-events", "deviceId", "eventKey"),
}
# The items of TABLES["fixes"] again, by span.
SPAN_FIXES = Table("fixes", "spanId", "timestamp")
# Our own: tombstones, what writers tell each other, and the ledger if there is no Parquet history.
NOTES = Table("notes", "shelf", "name")


def items(table: str, rows: pa.Table) -> Iterator[Item]:
    """A null is left out."""
    layout = TABLES[table]
    columns = {name: _values(rows[name]) for name in rows.column_names if name != "retracted"}
    columns = {alias: columns[name] for alias, name in layout.aliases.items()} | columns
    # Whole seconds have no fraction. The text still sorts as the times do.
    sort_key = pc.replace_substring(plain_times(rows[ROWS[table].time]), ".000", "")
    if layout.sort_key == "eventKey":
        sort_key = joined(sort_key, "#", rows["event_id"])
    columns |= {layout.sort_key: _values(sort_key), "deviceId": columns["vehicle_id"]}
    if "span_id" in columns:
        columns["spanId"] = columns["span_id"]
    for values in zip(*columns.values(), strict=True):
        yield {name: value for name, value in zip(columns, values, strict=True) if value}


def rows_of(found: list[Item], schema: pa.Schema) -> pa.Table:
    return pa.table([_column(found, field) for field in schema], schema=schema)


def _column(found: list[Item], field: pa.Field) -> pa.Array:
    values = [next(iter(item[field.name].values())) if field.name in item else None for item in found]
    if pa.types.is_list(field.type):
        return pa.array([texts and [text["S"] for text in texts] for texts in values], field.type)
    return pa.array(values, pa.bool_() if pa.types.is_boolean(field.type) else pa.string()).cast(field.type)


def _values(column: pa.Array | pa.ChunkedArray) -> list[dict[str, Any] | None]:
    if pa.types.is_timestamp(column.type):
        kind, values = "S", listed(iso_times(column))
    elif pa.types.is_string(column.type):
        kind, values = "S", listed(column)
    elif pa.types.is_boolean(column.type):
        kind, values = "BOOL", column.to_pylist()
    elif pa.types.is_list(column.type):
        kind, values = "L", [texts and [{"S": text} for text in texts] for texts in column.to_pylist()]
    else:
        kind, values = "N", listed(json_values(column))
    return [None if value is None else {kind: value} for value in values]
