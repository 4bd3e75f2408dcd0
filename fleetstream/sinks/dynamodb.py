"""Writes history to DynamoDB. A retraction deletes its item, and an erasure all that it touches."""

import time
from collections.abc import Mapping
from datetime import timedelta
from functools import cached_property, partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.clients import aws
from fleetstream.clients.retry import until_done
from fleetstream.live.erased import Erased, erasures_in
from fleetstream.settings.stores import AwsSettings
from fleetstream.sinks.contract import Refusal
from fleetstream.sinks.delivery import Failure, Outgoing, refusals
from fleetstream.sinks.dynamodb_writes import NAME, ItemWriter, revision_of
from fleetstream.stores.dynamodb import tables
from fleetstream.stores.dynamodb.erasure import erase_items
from fleetstream.stores.dynamodb.expiry import expiry_of
from fleetstream.stores.dynamodb.layout import EXPIRES_AT, SPAN_FIXES, TABLES, Item, items

_VEHICLE_FIXES = TABLES["fixes"]


class DynamoDbSink:
    name = NAME
    tables = (*TABLES, "erasures")

    def __init__(self, prefix: str, settings: AwsSettings, keep: timedelta | None = None) -> None:
        self._prefix, self._settings, self._keep = prefix, settings, keep
        self._made_ms = time.time_ns() // 1_000_000

    def check(self) -> str:
        missing = tables.missing_tables(self._start_up_client(), self._prefix)
        return f"tables {self._prefix}-*" + (f" ({len(missing)} made at start-up)" if missing else "")

    def prepare(self) -> None:
        tables.create_tables(self._start_up_client(), self._prefix)

    def write(self, rows: Mapping[str, pa.Table]) -> list[Refusal]:
        revisions = [r for table in rows.values() for r in pc.unique(table["revision"]).to_pylist()]
        self._writer.begin(revisions)
        refused = []
        for name in filter(rows.__contains__, TABLES):
            refused += self._write(name, rows[name])
        for event in range(len(erasures := rows.get("erasures", ()))):
            erased, before = (
                Erased(erasures_in(erasures[event : event + 1])),
                erasures["revision"][event].as_py(),
            )
            until_done(self.name, partial(erase_items, self._client, self._prefix, erased, before))
        self._writer.end(revisions)
        return refusals(self.name, rows, refused)

    def _write(self, name: str, rows: pa.Table) -> list[Failure]:
        if self._keep and name != "owners":
            rows = rows.append_column(EXPIRES_AT, [expiry_of(name, rows, self._keep)])
        outgoing = [Outgoing(name, row, item) for row, item in enumerate(items(name, rows))]
        retracted = rows["retracted"].to_pylist()
        refused = self._leave_old_spans(outgoing, retracted) if name == "fixes" else []
        refused += self._writer.retract(
            TABLES[name], [o for o in _without(outgoing, refused) if retracted[o.row]]
        )
        left_out = {row for row, is_retracted in enumerate(retracted) if is_retracted}
        for table in (TABLES[name], SPAN_FIXES) if name == "fixes" else (TABLES[name],):
            wanted = [item for item in _without(outgoing, refused) if item.row not in left_out]
            refused += self._writer.put(table, wanted, outdated=left_out)
        return refused

    def _leave_old_spans(self, fixes: list[Outgoing], retracted: list[bool]) -> list[Failure]:
        """A late fix can move others to another span, and so to another key of SPAN_FIXES.

        The vehicle's table says where each fix is. Whichever step a crash follows, it names every item
        of SPAN_FIXES, so none is left behind. A fix of which it has a newer revision is taken out of `fixes`.
        """
        stored: dict[int, Item] = {}
        refused = self._writer.read(_VEHICLE_FIXES, fixes, stored)
        fixes[:] = [
            f for f in fixes if f.row not in stored or revision_of(stored[f.row]) <= revision_of(f.content)
        ]
        moved = [
            fix._replace(content=stored.get(fix.row, fix.content) | {"revision": fix.content["revision"]})
            for fix in _without(fixes, refused)
            if retracted[fix.row] or stored.get(fix.row, fix.content)["spanId"] != fix.content["spanId"]
        ]
        return refused + self._writer.retract(SPAN_FIXES, moved)

    def _start_up_client(self) -> Any:
        return aws.client("dynamodb", self._settings, timeout_s=5, attempts=2)

    @cached_property
    def _client(self) -> Any:
        return aws.client("dynamodb", self._settings, attempts=1)

    @cached_property
    def _writer(self) -> ItemWriter:
        return ItemWriter(self._client, self._prefix, self._made_ms)


def _without(outgoing: list[Outgoing], refused: list[Failure]) -> list[Outgoing]:
    rows = {failure.item.row for failure in refused}
    return [item for item in outgoing if item.row not in rows]
