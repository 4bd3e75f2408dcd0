"""Puts and deletes items so that an older revision never replaces a newer.

A batch write is several times cheaper for the job, but takes no condition. So it is used only for rows that
must be the newest there are: those that the live job has just made, if no backfill has begun since. All
others are written one by one, on condition. A deleted item cannot refuse anything, so a retraction leaves a
tombstone in `notes`, which is looked for after each such write.
"""

import time
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

from fleetstream.clients import aws
from fleetstream.clients.retry import until_done
from fleetstream.live.outputs import BACKFILL, WRITERS
from fleetstream.sinks.delivery import Failure, Outgoing, Sender, all_failed
from fleetstream.stores.dynamodb.layout import EXPIRES_AT, NOTES, Item, Table
from fleetstream.stores.dynamodb.notes import as_unavailable, note_key

NAME = "DynamoDB"
_MAX_WRITES, _MAX_READS, _CALLS_AT_ONCE = 25, 100, 8
# The live job looks this often whether a backfill has begun. A backfill waits until it must have seen it.
_LOOK_EVERY_S, NOTICE_S = 1.0, 6.0
_TOMBSTONE_S = 30 * 86_400
_BACKFILL_NOTE = note_key("settings", "backfill")
_NOT_NEWER = "attribute_not_exists(revision) OR revision <= :revision"


def revision_of(item: Item) -> int:
    return int(item["revision"]["N"])


class ItemWriter:
    def __init__(self, client: Any, prefix: str, started_ms: int) -> None:
        self._client, self._prefix, self._notes = client, prefix, NOTES.name(prefix)
        self._made_as = started_ms * WRITERS  # what is older may be from before a crash
        self._newest: dict[int, int] = {}  # by writer, in the calls before this one
        self._backfill, self._looked_at = 0, -_LOOK_EVERY_S
        self._announced, self._announced_s = 0, 0.0

    def begin(self, revisions: Sequence[int]) -> None:
        """Before rows with these revisions are written."""
        newest = max((revision for revision in revisions if revision % WRITERS == BACKFILL), default=0)
        if newest > self._announced:
            until_done(NAME, partial(self._announce, newest))
            time.sleep(max(0.0, min(NOTICE_S, NOTICE_S + self._announced_s - time.time())))

    def end(self, revisions: Sequence[int]) -> None:
        for revision in revisions:
            self._newest[revision % WRITERS] = max(
                revision, self._newest.get(revision % WRITERS, self._made_as)
            )

    def put(self, table: Table, outgoing: Iterable[Outgoing], outdated: set[int]) -> list[Failure]:
        """Adds to `outdated` the rows of which it found a newer revision."""
        return _sender(partial(self._put, table, outdated), _MAX_WRITES).deliver(outgoing)

    def retract(self, table: Table, outgoing: Iterable[Outgoing]) -> list[Failure]:
        return _sender(partial(self._retract, table), _MAX_WRITES).deliver(outgoing)

    def read(self, table: Table, outgoing: Iterable[Outgoing], into: dict[int, Item]) -> list[Failure]:
        """Adds, by row, the items that these keys have now."""

        def read(batch: list[Outgoing]) -> list[Failure]:
            keys = [table.key(each.content) for each in batch]
            try:
                found = self._get(table, keys)
            except aws.AWS_ERRORS as error:
                return all_failed(batch, error, aws.blames_content(error))
            into.update((each.row, item) for each, item in zip(batch, found, strict=True) if item)
            return []

        return _sender(read, _MAX_READS).deliver(outgoing)

    def _put(self, table: Table, outdated: set[int], batch: list[Outgoing]) -> list[Failure]:
        name = table.name(self._prefix)
        try:
            if all(self._is_surely_newest(revision_of(each.content)) for each in batch):
                return self._put_at_once(table, batch)
            for _, row, item, _ in batch:
                if not self._unless_newer(self._client.put_item, item, TableName=name, Item=item):
                    outdated.add(row)
            graves = self._get(NOTES, [_tombstone_key(table, each.content) for each in batch])
            for (_, row, item, _), tombstone in zip(batch, graves, strict=True):
                if tombstone and revision_of(tombstone) > revision_of(item):
                    outdated.add(row)
                    self._unless_newer(self._client.delete_item, item, TableName=name, Key=table.key(item))
        except aws.AWS_ERRORS as error:
            return all_failed(batch, error, aws.blames_content(error))
        return []

    def _put_at_once(self, table: Table, batch: list[Outgoing]) -> list[Failure]:
        name = table.name(self._prefix)
        requests = [{"PutRequest": {"Item": each.content}} for each in batch]
        unprocessed = self._client.batch_write_item(RequestItems={name: requests}).get("UnprocessedItems", {})
        left = {_key_text(table, request["PutRequest"]["Item"]) for request in unprocessed.get(name, ())}
        throttled = [each for each in batch if _key_text(table, each.content) in left]
        return all_failed(throttled, f"{name} is throttling writes")

    def _retract(self, table: Table, batch: list[Outgoing]) -> list[Failure]:
        expiry = {EXPIRES_AT: {"N": str(int(time.time()) + _TOMBSTONE_S)}}
        try:
            for _, _, item, _ in batch:
                tombstone = _tombstone_key(table, item) | {"revision": item["revision"]} | expiry
                self._unless_newer(self._client.put_item, item, TableName=self._notes, Item=tombstone)
                target = {"TableName": table.name(self._prefix), "Key": table.key(item)}
                self._unless_newer(self._client.delete_item, item, **target)
        except aws.AWS_ERRORS as error:
            return all_failed(batch, error, aws.blames_content(error))
        return []

    def _unless_newer(self, call: Any, item: Item, **request: object) -> bool:
        try:
            call(
                ConditionExpression=_NOT_NEWER,
                ExpressionAttributeValues={":revision": item["revision"]},
                **request,
            )
        except aws.AWS_ERRORS as error:
            if aws.error_code(error) != "ConditionalCheckFailedException":
                raise
            return False
        return True

    def _is_surely_newest(self, revision: int) -> bool:
        if (writer := revision % WRITERS) == BACKFILL or revision < self._newest.get(writer, self._made_as):
            return False
        if (now := time.monotonic()) - self._looked_at >= _LOOK_EVERY_S:
            (note,) = self._get(NOTES, [_BACKFILL_NOTE])
            self._backfill, self._looked_at = revision_of(note) if note else 0, now
        return revision > self._backfill

    def _announce(self, revision: int) -> None:
        """A second more than it needs, so that one notice serves all of a backfill's buckets."""
        ahead = revision + 1000 * WRITERS
        note = _BACKFILL_NOTE | {"revision": {"N": str(ahead)}, "at": {"N": str(time.time())}}
        with as_unavailable():
            (before,) = self._get(NOTES, [_BACKFILL_NOTE])
            if before and revision_of(before) >= revision:
                note = before
            else:
                self._unless_newer(self._client.put_item, note, TableName=self._notes, Item=note)
        self._announced, self._announced_s = revision_of(note), float(note["at"]["N"])

    def _get(self, table: Table, keys: list[Item]) -> list[Item | None]:
        name, found = table.name(self._prefix), dict[tuple[str, str], Item]()
        request = {name: {"Keys": keys, "ConsistentRead": True}}
        while request:
            reply = self._client.batch_get_item(RequestItems=request)
            found |= {_key_text(table, item): item for item in reply["Responses"].get(name, ())}
            if request := reply.get("UnprocessedKeys"):
                time.sleep(0.05)  # it took some, or it would have raised
        return [found.get(_key_text(table, key)) for key in keys]


def _sender(send: Any, max_count: int) -> Sender:
    return Sender(NAME, send, max_count, calls_at_once=_CALLS_AT_ONCE)


def _tombstone_key(table: Table, item: Item) -> Item:
    partition, sort = _key_text(table, item)
    return note_key(f"retracted/{table.suffix}/{partition}", sort)


def _key_text(table: Table, item: Item) -> tuple[str, str]:
    return item[table.partition_key]["S"], item[table.sort_key]["S"]
