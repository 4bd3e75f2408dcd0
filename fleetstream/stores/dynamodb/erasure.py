"""Deletes the items that tell of an erased time."""

import time
from typing import Any

import numpy as np
import pyarrow as pa

from fleetstream.live.erased import Erased
from fleetstream.live.outputs import ROWS
from fleetstream.rules.schema import TIME
from fleetstream.stores.dynamodb.layout import BY_VEHICLE, SPAN_FIXES, TABLES, Item, Table, rows_of
from fleetstream.stores.dynamodb.notes import as_unavailable

_MAX_WRITES = 25
_INDEX_LAG_S = 1.0  # an index follows its table within a fraction of that


def erase_items(client: Any, prefix: str, erased: Erased, before_revision: int) -> None:
    """Later revisions were made with the erasure in force. Raises Unavailable."""
    with as_unavailable():
        for name, table in sorted(TABLES.items(), key=lambda entry: entry[1].indexed_by_vehicle):
            time.sleep(_INDEX_LAG_S * table.indexed_by_vehicle)
            for vehicle_id in erased.ranges:
                request = {
                    "KeyConditionExpression": "deviceId = :id",
                    "ExpressionAttributeValues": {":id": {"S": vehicle_id}},
                    **({"IndexName": BY_VEHICLE} if table.indexed_by_vehicle else {"ConsistentRead": True}),
                }
                for page in client.get_paginator("query").paginate(TableName=table.name(prefix), **request):
                    rows = rows_of(page["Items"], _times_of(name))
                    gone = erased.touches(name, rows) & (rows["revision"].to_numpy() < before_revision)
                    items = [page["Items"][row] for row in np.flatnonzero(gone)]
                    # The copy goes first: only the vehicle's table leads to it.
                    for holder in (SPAN_FIXES, table) if name == "fixes" else (table,):
                        _delete(client, holder.name(prefix), holder, items)


def _times_of(table: str) -> pa.Schema:
    times = dict.fromkeys([ROWS[table].time, "end_time", *(["arrival"] if table == "fixes" else [])], TIME)
    return pa.schema({"vehicle_id": pa.string(), "revision": pa.int64(), "duration_s": pa.float64()} | times)


def _delete(client: Any, name: str, table: Table, items: list[Item]) -> None:
    waiting = [{"DeleteRequest": {"Key": table.key(item)}} for item in items]
    while waiting:
        reply = client.batch_write_item(RequestItems={name: waiting[:_MAX_WRITES]})
        left = reply.get("UnprocessedItems", {}).get(name, [])
        waiting = left + waiting[_MAX_WRITES:]
        time.sleep(0.05 * bool(left))
