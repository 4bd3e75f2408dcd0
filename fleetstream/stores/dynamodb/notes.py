"""The table `notes`: small records of our own, by shelf and name. Each call may raise Unavailable."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from fleetstream.clients import aws
from fleetstream.clients.retry import Unavailable
from fleetstream.settings.stores import AwsSettings
from fleetstream.stores.dynamodb.layout import NOTES, Item


def note_key(shelf: str, name: str) -> Item:
    return {NOTES.partition_key: {"S": shelf}, NOTES.sort_key: {"S": name}}


@contextmanager
def as_unavailable() -> Iterator[None]:
    try:
        yield
    except aws.AWS_ERRORS as error:
        raise Unavailable(f"DynamoDB: {error}") from None


class Notes:
    def __init__(self, prefix: str, settings: AwsSettings) -> None:
        self._table, self._settings = NOTES.name(prefix), settings

    def put(self, shelf: str, name: str, record: bytes) -> None:
        with as_unavailable():
            item = note_key(shelf, name) | {"record": {"S": record.decode()}}
            self._client.put_item(TableName=self._table, Item=item)

    def get(self, shelf: str, name: str) -> bytes | None:
        with as_unavailable():
            try:
                reply = self._client.get_item(
                    TableName=self._table, Key=note_key(shelf, name), ConsistentRead=True
                )
            except self._client.exceptions.ResourceNotFoundException:
                return None
        return str(reply["Item"]["record"]["S"]).encode() if "Item" in reply else None

    def names(self, shelf: str, after: str) -> list[str]:
        request = {
            "KeyConditionExpression": "shelf = :shelf AND #name > :after",
            "ExpressionAttributeNames": {"#name": NOTES.sort_key},
            "ExpressionAttributeValues": {":shelf": {"S": shelf}, ":after": {"S": after}},
            "ProjectionExpression": "#name",
        }
        pages = self._client.get_paginator("query").paginate(
            TableName=self._table, ConsistentRead=True, **request
        )
        with as_unavailable():
            try:
                return [item[NOTES.sort_key]["S"] for page in pages for item in page["Items"]]
            except self._client.exceptions.ResourceNotFoundException:  # the job makes it, once it is upgraded
                return []

    @cached_property
    def _client(self) -> Any:
        return aws.client("dynamodb", self._settings, timeout_s=5, attempts=2)
