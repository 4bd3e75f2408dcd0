"""The DynamoDB tables as an archive."""

import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.clients import aws
from fleetstream.clients.retry import Unavailable
from fleetstream.encoding.json_columns import plain_times
from fleetstream.live.outputs import ROWS
from fleetstream.rules.arrays import FOREVER, NEVER, millis_of
from fleetstream.rules.schema import OWNERS, TIME
from fleetstream.settings.stores import AwsSettings
from fleetstream.stores.dynamodb.layout import BY_VEHICLE, EXPIRES_AT, TABLES, Item, rows_of

_YEAR_1, _YEAR_9999 = -62_135_596_800_000, 253_402_300_799_999
_MADE_ON_UPGRADE = ("segments", "vehicle_events", "owners")  # by the job, perhaps after the API is
_MOST_QUERIES = 25


class DynamoDbArchive:
    def __init__(self, prefix: str, settings: AwsSettings, schemas: Mapping[str, pa.Schema]) -> None:
        self._prefix, self._schemas = prefix, schemas
        self._client = aws.client("dynamodb", settings, timeout_s=5, attempts=2)

    def rows(self, table: str, vehicle_id: str, start_ms: int, end_ms: int) -> Iterator[pa.Table]:
        index = {"IndexName": BY_VEHICLE} if TABLES[table].indexed_by_vehicle else {"ConsistentRead": True}
        request = _between("KeyConditionExpression", table, start_ms, end_ms, vehicle_id) | index
        return (_within(table, rows, start_ms, end_ms) for rows in self._pages("query", table, request))

    def span_before(self, vehicle_id: str, time_ms: int) -> pa.Table:
        request = _between("KeyConditionExpression", "spans", _YEAR_1, time_ms - 1, vehicle_id)
        return next(self._pages("query", "spans", request | {"ScanIndexForward": False, "Limit": 1}))

    def spans_named(self, span_ids: Sequence[str]) -> pa.Table:
        """Only `minutes` is keyed by span, and a span starts in its first minute."""
        found = [self._schemas["spans"].empty_table()]
        for span_id in filter(None, set(span_ids)):
            key = {
                "KeyConditionExpression": "spanId = :id",
                "ExpressionAttributeValues": {":id": {"S": span_id}},
            }
            first = next(self._pages("query", "minutes", key | {"Limit": 1}))
            for vehicle_id, minute in zip(
                first["vehicle_id"].to_pylist(), millis_of(first["minute"]).tolist(), strict=True
            ):
                for spans in self.rows("spans", vehicle_id, minute, minute + 60_000):
                    found.append(spans.filter(spans["span_id"].to_numpy() == span_id))
        return pa.concat_tables(found)

    def fleet_rows(
        self, table: str, columns: Sequence[str], start_ms: int, end_ms: int
    ) -> Iterator[pa.Table]:
        pages = self._pages("scan", table, _between("FilterExpression", table, start_ms, end_ms))
        return (_within(table, rows, start_ms, end_ms).select(columns) for rows in pages)

    def owners(self, vehicle_ids: Sequence[str]) -> pa.Table:
        if len(vehicle_ids) > _MOST_QUERIES:
            parts = list(self.fleet_rows("owners", OWNERS.names, NEVER, FOREVER))
        else:
            parts = [
                rows for name in vehicle_ids if name for rows in self.rows("owners", name, NEVER, FOREVER)
            ]
        rows = pa.concat_tables([OWNERS.empty_table(), *parts])
        return rows.filter(pc.is_in(rows["vehicle_id"], pa.array(vehicle_ids, pa.string())))

    def _pages(self, operation: str, table: str, request: dict[str, Any]) -> Iterator[pa.Table]:
        pages = self._client.get_paginator(operation).paginate(
            TableName=TABLES[table].name(self._prefix), **request
        )
        try:
            for page in pages:
                yield rows_of(list(filter(_is_unexpired, page["Items"])), self._schemas[table])
        except aws.AWS_ERRORS as error:
            if table in _MADE_ON_UPGRADE and aws.error_code(error) == "ResourceNotFoundException":
                return
            raise Unavailable(f"DynamoDB: {error}") from None


def _is_unexpired(item: Item) -> bool:
    """DynamoDB may take days to delete one."""
    return EXPIRES_AT not in item or int(item[EXPIRES_AT]["N"]) > time.time()


def _between(
    kind: str, table: str, start_ms: int, end_ms: int, vehicle_id: str | None = None
) -> dict[str, Any]:
    """Both ends are included. Sort keys are times as text, and an event's has its id after that."""
    times = pa.array([min(max(ms, _YEAR_1), _YEAR_9999) for ms in (start_ms, max(start_ms, end_ms))], TIME)
    start, end = plain_times(times).to_pylist()
    values = {":start": start.removesuffix(".000"), ":end": end} | ({":id": vehicle_id} if vehicle_id else {})
    return {
        kind: f"{'deviceId = :id AND ' if vehicle_id else ''}#time BETWEEN :start AND :end",
        "ExpressionAttributeNames": {"#time": TABLES[table].sort_key},
        "ExpressionAttributeValues": {name: {"S": value} for name, value in values.items()},
    }


def _within(table: str, rows: pa.Table, start_ms: int, end_ms: int) -> pa.Table:
    time_ms = millis_of(rows[ROWS[table].time])
    return rows.filter((time_ms >= start_ms) & (time_ms < end_ms))
