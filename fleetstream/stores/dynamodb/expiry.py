"""Expiry by DynamoDB's time to live, which costs no writes. Each item says when it expires."""

import time
from datetime import timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from fleetstream.clients import aws
from fleetstream.live.erased import extent
from fleetstream.rules.arrays import Ints
from fleetstream.rules.schema import TIME
from fleetstream.settings.stores import AwsSettings
from fleetstream.stores.dynamodb.layout import EXPIRES_AT, NOTES, SPAN_FIXES, TABLES, Item, Table, rows_of
from fleetstream.stores.dynamodb.notes import Notes, as_unavailable

EXPIRING = [("fixes", SPAN_FIXES), *((name, table) for name, table in TABLES.items() if name != "owners")]


def expiry_of(table: str, rows: pa.Table, keep: timedelta) -> Ints:
    """In epoch seconds."""
    return (extent(table, rows)[1] / 1000 + keep.total_seconds()).astype(np.int64)


def follow_setting(
    prefix: str, settings: AwsSettings, keep: timedelta | None, schemas: dict[str, pa.Schema]
) -> None:
    """If `history.keep` has changed, gives each item its new expiry, and deletes those that are past it."""
    notes, wanted = Notes(prefix, settings), str(keep and keep.total_seconds()).encode()
    if (notes.get("settings", "keep") or b"None") == wanted:
        return
    client = aws.client("dynamodb", settings)
    with as_unavailable():
        for table in (NOTES, *(table for _, table in EXPIRING)) if keep else ():
            _switch_on(client, table.name(prefix))
        for name, table in EXPIRING:
            for page in client.get_paginator("scan").paginate(TableName=table.name(prefix)):
                items = page["Items"]
                times = (
                    expiry_of(name, rows_of(items, _times(schemas[name])), keep).tolist()
                    if keep
                    else [None] * len(items)
                )
                for item, expires_s in zip(items, times, strict=True):
                    _restamp(client, table.name(prefix), table, item, expires_s)
    notes.put("settings", "keep", wanted)


def _times(schema: pa.Schema) -> pa.Schema:
    return pa.schema(field for field in schema if field.type == TIME or field.name == "duration_s")


def _switch_on(client: Any, name: str) -> None:
    found = client.describe_time_to_live(TableName=name)["TimeToLiveDescription"]
    if found["TimeToLiveStatus"] not in ("ENABLED", "ENABLING"):
        wanted = {"Enabled": True, "AttributeName": EXPIRES_AT}
        client.update_time_to_live(TableName=name, TimeToLiveSpecification=wanted)


def _restamp(client: Any, name: str, table: Table, item: Item, expires_s: int | None) -> None:
    """Unless the item has been written again meanwhile."""
    if item.get(EXPIRES_AT) == (expires_s and {"N": str(expires_s)}):
        return
    values = {":revision": item["revision"]}
    request = {"TableName": name, "Key": table.key(item), "ConditionExpression": "revision = :revision"}
    try:
        if expires_s is None:
            client.update_item(
                **request, UpdateExpression=f"REMOVE {EXPIRES_AT}", ExpressionAttributeValues=values
            )
        elif expires_s <= time.time():
            client.delete_item(**request, ExpressionAttributeValues=values)
        else:
            values[":at"] = {"N": str(expires_s)}
            client.update_item(
                **request, UpdateExpression=f"SET {EXPIRES_AT} = :at", ExpressionAttributeValues=values
            )
    except client.exceptions.ConditionalCheckFailedException:
        pass
