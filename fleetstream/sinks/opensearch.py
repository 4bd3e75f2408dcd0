"""Writes the present to OpenSearch.

A position and a status each have their own time, which one external version cannot express. So each
document is read, changed here, and written back unless someone else wrote it meanwhile.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.clients.opensearch import Cluster
from fleetstream.clients.retry import Unavailable, until_done
from fleetstream.encoding.json_columns import listed, millis
from fleetstream.errors import UserError
from fleetstream.live.outputs import Present
from fleetstream.live.settings import LiveSettings
from fleetstream.rules import durations
from fleetstream.settings.stores import OpenSearchSettings
from fleetstream.sinks.contract import Refusal
from fleetstream.sinks.delivery import Failure, Outgoing, Sender, all_failed, refusals
from fleetstream.stores.opensearch.documents import Document
from fleetstream.stores.opensearch.index import Found, Index, action
from fleetstream.stores.raw import raw_json
from fleetstream.stores.versions import position_versions, silence_versions, status_versions

_MAX_COUNT, _MAX_BYTES, _MAX_ID_BYTES = 2000, 5 * 2**20, 512


class OpenSearchStore:
    name = "OpenSearch"

    def __init__(self, settings: OpenSearchSettings, live: LiveSettings) -> None:
        self._settings, self._live = settings, live
        self._index_ids: list[str | None] | None = None
        self._ttl_ms, self._removes = durations.millis(live.ttl), live.when_silent == "remove"

    def check(self) -> str:
        with self._at_start() as indexes:
            return ", ".join(
                f"index {index.name}" + (" (made at start-up)" if index.mapping() is None else "")
                for index in indexes
            )

    def prepare(self) -> None:
        with self._at_start() as indexes:
            for index in indexes:
                index.prepare()

    def write(self, present: Present) -> list[Refusal]:
        refused: list[Failure] = []
        for batch in present.erased.to_batches(_MAX_COUNT) if len(present.erased) else ():
            until_done(self.name, partial(self._erase, batch.to_pylist()))
        if len(rows := present.positions):
            both = position_versions(rows, present.revision)
            raw = raw_json(rows)
            columns = map(listed, (*both, raw, rows["status"]))
            refused += self._apply("positions", rows, _take_position, raw, *columns)
        if len(rows := present.statuses):
            columns = map(listed, (status_versions(rows, present.revision), rows["status"]))
            refused += self._apply("statuses", rows, Document.set_status, rows["status"], *columns)
        if len(rows := present.silent):
            since = millis(rows["since"]).to_pylist()
            columns = map(listed, silence_versions(rows, present.revision))
            refused += self._apply("silent", rows, Document.fall_silent, rows["vehicle_id"], since, *columns)
            if self._removes:
                before = min(since) - durations.millis(self._live.correction_horizon)
                until_done(self.name, partial(self._indexes[1].delete_older, before))
        return refusals(self.name, vars(present), refused)

    def has_lost_writes(self) -> bool:
        """An index that was deleted and made again has another id."""
        before, self._index_ids = self._index_ids, [index.identity() for index in self._indexes]
        return None in self._index_ids or before not in (None, self._index_ids)

    def _erase(self, ranges: list[dict[str, Any]]) -> None:
        ranges = [each for each in ranges if len(each["vehicle_id"].encode()) <= _MAX_ID_BYTES]
        for index in self._indexes if ranges else ():
            deletions = {
                each["vehicle_id"]: action("delete", each["vehicle_id"], found)
                for each, found in zip(
                    ranges, index.get([each["vehicle_id"] for each in ranges]), strict=True
                )
                if found.found and Document.read(found.source).is_within(each["start_ms"], each["end_ms"])
            }
            for outcome in index.bulk(list(deletions.values())) if deletions else ():
                if outcome.status >= 300:
                    raise Unavailable(outcome.reason or "a document changed while it was being erased")

    def _apply(
        self,
        table: str,
        rows: pa.Table,
        change: Callable[..., bool],
        bulk: pa.Array,
        *arguments: list[object],
    ) -> list[Failure]:
        """`bulk` is the column that decides how large a request grows."""
        sizes = pc.binary_length(bulk).fill_null(0).to_pylist()
        outgoing: list[Outgoing] = []
        too_long: list[Outgoing] = []
        for row, content in enumerate(zip(listed(rows["vehicle_id"]), *arguments, strict=True)):
            fits = len(content[0].encode()) <= _MAX_ID_BYTES
            (outgoing if fits else too_long).append(Outgoing(table, row, content, sizes[row]))
        refused = all_failed(too_long, f"the vehicle id is over {_MAX_ID_BYTES} bytes", permanent=True)
        return refused + Sender(self.name, partial(self._send, change), _MAX_COUNT, _MAX_BYTES).deliver(
            outgoing
        )

    def _send(self, change: Callable[..., bool], batch: list[Outgoing]) -> list[Failure]:
        ids = [item.content[0] for item in batch]
        stored = self._indexes[0].get(ids)
        removed = self._indexes[1].get(ids) if self._removes else [Found()] * len(ids)
        changed, writes, tombstones = [], [], []
        for item, found, tombstone in zip(batch, stored, removed, strict=True):
            vehicle_id, *arguments = item.content
            document = Document.read((found if found.found else tombstone).source)
            if not found.found:
                document.fields.clear()
            if not change(document, *arguments):
                continue
            if self._removes and document.notes.silent_since is not None:
                tombstones.append(action("index", vehicle_id) + b"\n" + document.tombstone())
                if not found.found:
                    continue
                writes.append(action("delete", vehicle_id, found))
            else:
                head = action("index", vehicle_id, found) if found.found else action("create", vehicle_id)
                writes.append(head + b"\n" + document.source(vehicle_id, self._ttl_ms))
            changed.append(item)
        # OpenSearch forgets a deleted document's version, so its versions are put aside first.
        for outcome in self._indexes[1].bulk(tombstones) if tombstones else ():
            if outcome.status >= 300:
                raise Unavailable(outcome.reason)
        results = self._indexes[0].bulk(writes) if writes else []
        return [
            Failure(item, outcome.reason, outcome.blames_the_document)
            for item, outcome in zip(changed, results, strict=True)
            if outcome.status >= 300
        ]

    def _open(self, timeout_s: float) -> list[Index]:
        """The vehicles' index, and one for the versions of removed vehicles if any are removed."""
        cluster, name = Cluster(self._settings, timeout_s), self._settings.index
        names = [name, f"fleetstream-removed-{name}"] if self._removes else [name]
        return [Index(cluster, name) for name in names]

    @cached_property
    def _indexes(self) -> list[Index]:
        return self._open(timeout_s=60)

    @contextmanager
    def _at_start(self) -> Iterator[list[Index]]:
        try:
            yield self._open(timeout_s=10)
        except Unavailable as cause:
            raise UserError(
                f"cannot use OpenSearch, so check opensearch.url and its index: {cause}"
            ) from None


def _take_position(
    document: Document, version: str, status_version: str, raw: str, status: str | None
) -> bool:
    return document.move(version, raw) | document.set_status(status_version, status)
