"""Writes the present to Redis."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import chain

import msgspec
import numpy as np
import pyarrow as pa

from fleetstream.clients.redis import Nodes
from fleetstream.clients.retry import Unavailable, until_done
from fleetstream.encoding.json_columns import as_text, joined, listed, millis
from fleetstream.errors import UserError
from fleetstream.live.outputs import OFFLINE, Present
from fleetstream.live.settings import LiveSettings
from fleetstream.rules import durations
from fleetstream.rules.arrays import millis_of, taken
from fleetstream.settings.stores import RedisSettings
from fleetstream.sinks.contract import Refusal, Write
from fleetstream.stores.raw import raw_json
from fleetstream.stores.redis import keys
from fleetstream.stores.redis.fences import fence_commands
from fleetstream.stores.redis.geo_scores import MAX_LAT, geo_scores
from fleetstream.stores.redis.layouts import CHUNK, Columns, in_chunks
from fleetstream.stores.redis.server import at_start, check_eviction, check_server
from fleetstream.stores.redis.stored_layout import Marker, StoredLayout, layout_name
from fleetstream.stores.redis.witness import WriteWitness
from fleetstream.stores.versions import (
    NO_VERSION,
    TIME_OFFSET,
    position_versions,
    silence_versions,
    status_versions,
)


class RedisStore:
    name = "Redis"

    def __init__(self, settings: RedisSettings, live: LiveSettings) -> None:
        self._settings, self._ttl_ms = settings, durations.millis(live.ttl)
        self._removes = live.when_silent == "remove"
        self._options = msgspec.msgpack.encode(
            {
                "ttl_ms": self._ttl_ms,
                "horizon_ms": durations.millis(live.correction_horizon),
                "remove": self._removes,
                "offline": OFFLINE,
                "time_offset": TIME_OFFSET,
                "max_lat": MAX_LAT,
            }
        )

    def check(self) -> str:
        found = self._check_keys()
        with at_start(self._settings) as nodes:
            check_eviction(nodes)
        return found

    def _check_keys(self) -> str:
        with at_start(self._settings) as nodes:
            server = check_server(nodes)
            stored, wanted = StoredLayout(nodes, self._settings), layout_name(self._settings)
            if wanted not in ((marker := stored.marker()).layout, marker.moving_to):
                raise UserError(
                    f"Redis has its vehicles in the layout {marker.layout}, and the settings say {wanted}: "
                    "change redis.layout, .shards or .prefix_bits, or run `fleetstream move-index`"
                )
            vehicles = stored.open(marker.layout).count_vehicles()
            moving = f" (moving to {marker.moving_to})" if marker.moving_to else ""
            return f"{server}, layout {marker.layout}{moving}, {vehicles:,} vehicles"

    def prepare(self) -> None:
        self._check_keys()
        with at_start(self._settings) as nodes:
            nodes.call("SET", keys.FORMAT.name, keys.FORMAT_VERSION, "NX")
            StoredLayout(nodes, self._settings).mark(Marker(layout_name(self._settings)), unless_marked=True)

    def write(self, present: Present) -> list[Refusal]:
        return self.encoded(present)()

    def encoded(self, present: Present) -> Write:
        return partial(self._take, list(self._steps(present)))

    def _take(self, steps: list[Callable[[], object]]) -> list[Refusal]:
        """No error is a row's fault. Full memory or a key of the wrong type waits to be mended too."""
        for step in steps:
            until_done(self.name, step)
        return []

    def _steps(self, present: Present) -> Iterator[Callable[[], object]]:
        if len(rows := present.erased):
            yield self._action(
                "erased", id=rows["vehicle_id"], start_ms=rows["start_ms"], end_ms=rows["end_ms"]
            )
            forgetting = [
                ("HDEL", keys.LAST_OWNERS.name, *ids) for ids in in_chunks(listed(rows["vehicle_id"]))
            ]
            yield partial(self._nodes.run, forgetting)
        if len(rows := present.positions):
            scores = geo_scores(rows)
            # In this order, Redis finds most of its path through the index in its cache.
            if len(rows) > CHUNK:
                order = np.argsort(scores.fill_null(0).to_numpy())
                rows, scores = taken(rows, order), scores.take(order)
            yield self._action(
                "positions",
                id=rows["vehicle_id"],
                versions=joined(*position_versions(rows, present.revision)),
                raw=raw_json(rows),
                score=scores,
                ttl=pa.array(millis_of(rows["time"]) + self._ttl_ms),
                status=rows["status"],
                status_time=millis(rows["status_time"]),
            )
        if len(rows := present.statuses):
            both = joined(NO_VERSION, status_versions(rows, present.revision))
            yield self._action("statuses", id=rows["vehicle_id"], versions=both, status=rows["status"])
        if len(rows := present.silent):
            if self._removes:
                yield partial(self._keep_owners, rows)
            names = "position_version", "status_version", "position_limit", "status_limit"
            limits = dict(zip(names, silence_versions(rows, present.revision), strict=True))
            yield self._action("silent", id=rows["vehicle_id"], since=millis(rows["since"]), **limits)
        for start in range(0, len(present.fences), CHUNK):
            commands = list(fence_commands(present.fences.slice(start, CHUNK)))
            yield partial(self._nodes.run, commands, atomic=True)

    def has_lost_writes(self) -> bool:
        return self._witness.has_lost_writes()

    def _keep_owners(self, silent: pa.Table) -> None:
        """A removed vehicle's history stays its owner's, and so its id must not be free to take."""
        layout = self._stored.open(self._stored.marker().layout)
        vehicle_ids = listed(silent["vehicle_id"].cast(pa.binary()))
        restated = "owner_id" in silent.schema.names
        told = dict(zip(vehicle_ids, listed(silent["owner_id"]), strict=True)) if restated else {}
        for ids in in_chunks(vehicle_ids):
            owners = {
                id_: msgspec.json.decode(raw).get("owner_id") or "" for id_, raw in layout.raws(ids).items()
            }
            owners |= {id_: told[id_] for id_ in ids if told.get(id_)}
            if owners:
                self._nodes.call("HSET", keys.LAST_OWNERS.name, *chain.from_iterable(owners.items()))
            if unowned := [id_ for id_ in ids if told.get(id_) == ""]:
                self._nodes.run([("HSETNX", keys.LAST_OWNERS.name, id_, "") for id_ in unowned])

    def _action(self, action: str, **columns: pa.Array) -> Callable[[], None]:
        """Numbers go as text, which Lua hands on as it is."""
        lists = {
            name: listed(as_text(column)) if column.null_count < len(column) else []
            for name, column in columns.items()
        }
        return partial(self._attempt, action, lists)

    def _attempt(self, action: str, columns: Columns) -> None:
        marker = self._stored.marker()
        if marker.moving_to:
            raise Unavailable(
                f"its vehicles are being moved to the layout {marker.moving_to}; "
                "if `fleetstream move-index` has stopped, run it again"
            )
        self._stored.open(marker.layout).write(action, self._options, columns)
        if self._stored.marker() != marker:
            raise Unavailable("its layout changed during a write")

    @cached_property
    def _nodes(self) -> Nodes:
        return Nodes(self._settings.url)

    @cached_property
    def _witness(self) -> WriteWitness:
        return WriteWitness(self._nodes)

    @cached_property
    def _stored(self) -> StoredLayout:
        return StoredLayout(self._nodes, self._settings)
