"""The live job's first step: decodes a batch of records, and routes its rows to their buckets."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import msgspec
import pyarrow as pa
from pyflink.datastream import FlatMapFunction, RuntimeContext

from fleetstream.encoding.packing import pack
from fleetstream.errors import UserError
from fleetstream.health.notices import noticing_failure, pass_on_notices
from fleetstream.live.fence_registry import FenceChange
from fleetstream.live.inputs import SET_ASIDE, sort_out
from fleetstream.operators.buckets import by_bucket, flink_keys, warm_up_routing
from fleetstream.operators.registry_watch import RegistryWatch
from fleetstream.operators.worker import tune_worker
from fleetstream.rules.arrays import millis_of
from fleetstream.settings.load import Settings
from fleetstream.sources.brokers.batches import Batch, Channel
from fleetstream.sources.brokers.offsets import Stretch, stretches_of
from fleetstream.sources.fences.messages import read_fence_message
from fleetstream.sources.formats.compiled_messages import decode_compiled, warm_up_decoding
from fleetstream.sources.formats.registry.client import registry_of


class Delivery(msgspec.Struct):
    """What one bucket gets of one batch."""

    tables: dict[str, bytes] = {}  # packed, by kind
    fence_changes: list[Any] = []
    flush: bool = False
    stretches: list[Stretch] = []  # only the first bucket follows the offsets


class DecodeBatches(FlatMapFunction):
    def __init__(self, settings: Settings) -> None:
        self._input, self._rules, self._buckets = settings.input, settings.rules, settings.live.buckets
        self._settings = settings  # whole, since that goes by reference and a part with a secret would not
        self._watch: RegistryWatch | None = None

    def open(self, runtime_context: RuntimeContext) -> None:
        tune_worker()
        pass_on_notices()
        warm_up_decoding()
        warm_up_routing()
        self._registry = registry_of(self._settings.schema_registry)
        if self._registry:
            self._watch = RegistryWatch(
                f"registry, decode {runtime_context.get_index_of_this_subtask()}", self._settings.redis
            )

    def close(self) -> None:
        if self._watch:
            self._watch.close()

    def flat_map(self, data: bytes) -> Iterator[tuple[int, bytes]]:
        with noticing_failure():
            deliveries = self._deliveries(Batch.from_bytes(data))
        # Neighbouring buckets share a subtask, and waiting for it would leave the others idle.
        for bucket in sorted(deliveries, key=lambda bucket: f"{bucket:07b}"[::-1]):
            yield flink_keys(self._buckets)[bucket], msgspec.msgpack.encode(deliveries[bucket])

    def _deliveries(self, batch: Batch) -> dict[int, Delivery]:
        if not len(batch.records):
            return {bucket: Delivery(flush=batch.channel is Channel.FLUSH) for bucket in range(self._buckets)}
        deliveries: dict[int, Delivery] = defaultdict(Delivery)
        if batch.channel is Channel.FENCES:
            # Every bucket is told: a fence's last version may have been another vehicle's.
            changes, rejected = _fence_changes(batch)
            deliveries |= {bucket: Delivery(fence_changes=changes) for bucket in range(self._buckets)}
            tables = {"rejected": rejected}
        else:
            readings = decode_compiled(batch.records, self._input, self._registry)
            tables = sort_out(readings, batch.origins, self._rules)
            if stretches := stretches_of(batch.origins):
                deliveries[0].stretches = stretches
        for kind, table in tables.items():
            for bucket, rows in by_bucket(table, self._buckets):
                deliveries[bucket].tables[kind] = pack(rows, compress=False)
        return deliveries


def _fence_changes(batch: Batch) -> tuple[list[Any], pa.Table]:
    changes, rejected, origins = [], [], batch.origins
    columns = (
        origins["source"].to_pylist(),
        origins["position"].to_pylist(),
        millis_of(origins["arrival"]).tolist(),
    )
    for record, source, position, arrival_ms in zip(batch.records.to_pylist(), *columns, strict=True):
        try:
            fence_id, fence = read_fence_message(record)
            changes.append(FenceChange(fence_id, fence, f"{source}/{position}", arrival_ms).to_plain())
        except UserError as error:
            origin = {"source": source, "position": position, "point": 0, "arrival": arrival_ms}
            rejected.append(
                origin | {"raw": record.decode(errors="replace"), "reason": "bad_fence", "detail": str(error)}
            )
    return changes, pa.Table.from_pylist(rejected, SET_ASIDE)
