"""A bucket of the live job with no Flink: a store in memory, a clock that is told, and real history files."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pyarrow as pa

from fleetstream.live import outputs
from fleetstream.live.bucket import Bucket, BucketConfig
from fleetstream.live.fence_registry import FenceChange
from fleetstream.live.inputs import sort_out
from fleetstream.live.repair import REPAIRED
from fleetstream.live.settings import LiveSettings
from fleetstream.rules.engine import Rules
from fleetstream.rules.schema import TIME
from fleetstream.rules.settings import RuleSettings
from fleetstream.rules.trips import trips_and_stops
from fleetstream.settings.stores import AwsSettings
from fleetstream.stores.history.folder import HistoryFolder
from fleetstream.stores.history.reader import aborted_rows, current_rows
from fleetstream.stores.history.writer import write_rows
from testbed.memory_store import MemoryStore
from tests.support.fleets import NOW, numbered, plain_rows, readings

SCHEMAS = outputs.row_schemas(Rules(RuleSettings()).schemas["minutes"])


def history_tables(path, settings=None, aws=None):
    """The current rows, in the shape of a replay's."""
    folder = HistoryFolder(str(path), aws or AwsSettings())
    tables = {name: current_rows(folder, name, schema) for name, schema in SCHEMAS.items()}
    tables["trips"], tables["stops"] = trips_and_stops(
        tables["spans"], tables["segments"], settings or RuleSettings()
    )
    return {name: plain_rows(table) for name, table in tables.items()}


class LiveRun:
    def __init__(self, path, settings=None, fences=(), now_ms=NOW, aws=None, encoder=None, **live):
        self.path, self.settings, self.now_ms = path, settings or RuleSettings(), now_ms
        self.folder = HistoryFolder(str(path), aws or AwsSettings())
        if path:
            self.folder.check_format(create=True)
        self.config = BucketConfig(0, LiveSettings(**live), lambda _: True, outputs.ROWS, now_ms, fences)
        self.config = replace(self.config, encoder=encoder) if encoder else self.config
        self.store, self.sent = MemoryStore(), 0
        self.presents, self.written, self.positions = [], [], {}
        self.restore(self.checkpoint())

    def checkpoint(self):
        return deepcopy(self.store)

    def restore(self, checkpoint):
        self.store, self.now_ms = deepcopy(checkpoint), self.now_ms + 50
        self.bucket = Bucket(self.store, Rules(self.settings), self.config, self.now_ms)

    def send(self, *rows, lag_ms=0, may_wait=False):
        if "position" not in rows[0]:
            rows = [row | {"position": row["position"] + self.sent} for row in numbered(rows)]
        self.sent += len(rows)
        table = readings(rows)
        arrival = pa.array(np.full(len(rows), self.now_ms - lag_ms)).view(TIME)
        origins = table.select(["source", "position"]).append_column("arrival", arrival)
        table = table.set_column(table.schema.get_field_index("position"), "position", [np.arange(len(rows))])
        for kind, part in sort_out(table, origins, self.settings).items():
            if len(part):
                self.bucket.accept(kind, part, self.now_ms, may_wait)
        self._finish()

    def change_fence(self, fence_id, fence=None):
        self.bucket.change_fences(
            [FenceChange(fence_id, fence, f"test/{self.now_ms}", self.now_ms)], self.now_ms
        )
        self._finish()

    def wait(self, seconds):
        for _ in range(seconds):
            self.now_ms += 1000
            self.bucket.tick(self.now_ms)
            if self.bucket.repair_is_due(self.now_ms):
                self.flush()
                found = {
                    name: aborted_rows(self.folder, name, 0, self.bucket.aborted_revisions)
                    for name in REPAIRED
                }
                self.bucket.repair({name: rows for name, rows in found.items() if rows is not None})
            self._finish()

    def flush(self):
        rows = self.bucket.drain(self.now_ms)
        write_rows(self.folder, rows)
        self.written += [(name, row) for name, table in rows.items() for row in plain_rows(table)]
        self._finish()

    def tables(self):
        self.flush()
        return history_tables(self.path, self.settings) | {"latest": list(self.positions.values())}

    def _finish(self):
        self.now_ms += 5
        if present := self.bucket.views.news(self.now_ms):
            self.presents.append(present)
            for row in plain_rows(present.positions):
                if row["as_of"] >= self.positions.get(row["vehicle_id"], row)["as_of"]:
                    self.positions[row["vehicle_id"]] = row
        self._save()

    def _save(self):
        self.bucket.save(self.now_ms)
