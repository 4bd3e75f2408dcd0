"""Hands the scheduler the events of the fences that it set, on a Redis stream."""

from collections.abc import Mapping
from functools import partial

import msgspec
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.clients.redis import Nodes
from fleetstream.clients.retry import Unavailable, until_done
from fleetstream.errors import UserError
from fleetstream.settings.stores import RedisSettings
from fleetstream.sinks.contract import Refusal
from fleetstream.stores.redis.scheduler import FENCE_EVENTS, FENCE_PREFIX, scheduler_key

_COLUMNS = ["event_id", "fence_id", "type", "initial", "reason", "revision", "retracted"]


class SchedulerSink:
    name = "scheduler"
    tables = ("fence_events",)

    def __init__(self, settings: RedisSettings) -> None:
        if not settings.url:
            raise UserError("scheduler.follow_fleet needs redis.url, the Redis that the scheduler uses")
        self._nodes = Nodes(settings.url)

    def prepare(self) -> None:
        self.check()

    def check(self) -> str:
        try:
            return f"{self._on_stream('XLEN')} batches of fence events are waiting"
        except Unavailable as error:
            raise UserError(f"cannot use {error}") from None

    def write(self, rows: Mapping[str, pa.Table]) -> list[Refusal]:
        events = rows["fence_events"]
        if len(events := events.filter(pc.starts_with(events["fence_id"], FENCE_PREFIX))):
            events = events.select(_COLUMNS).append_column("time_ms", events["time"].cast(pa.int64()))
            message = msgspec.json.encode(events.to_pylist())
            until_done(self.name, partial(self._on_stream, "XADD", "*", "message", message))
        return []

    def _on_stream(self, command: str, *arguments: str | bytes) -> object:
        return self._nodes.call(command, scheduler_key(FENCE_EVENTS, self._nodes.is_cluster), *arguments)
