"""The job behind replay and backfill.

splits ─► read, screen ─► key by bucket ─► rules, write ─► totals
"""

import json
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

from pyflink.common import Types
from pyflink.datastream import RuntimeExecutionMode, StreamExecutionEnvironment

from fleetstream.operators.bounded import ApplyRules, ReadSplits
from fleetstream.operators.buckets import MAX_PARALLELISM

_BUCKET_BYTES = 20_000_000  # of CSV: a bucket then fits in one slice

# An element is a whole batch, and a bundle is held in memory.
CLUSTER_OPTIONS = {"python.fn-execution.bundle.size": 2}
EMBEDDED_OPTIONS = CLUSTER_OPTIONS | {
    "taskmanager.memory.managed.size": "256m",
    # Only the names of files are shuffled, and every buffer is zeroed at the start.
    "taskmanager.memory.segment-size": "4kb",
    "taskmanager.memory.network.min": "32m",
    "taskmanager.memory.network.max": "32m",
    "taskmanager.memory.framework.off-heap.batch-shuffle.size": "8m",
    "taskmanager.network.sort-shuffle.min-buffers": 16,
    "taskmanager.network.compression.codec": "NONE",
    "execution.batch.adaptive.auto-parallelism.enabled": False,
    "restart-strategy.type": "none",
}


def bucket_count(input_bytes: int, parallelism: int) -> int:
    per_subtask = max(1, math.ceil(input_bytes / _BUCKET_BYTES / parallelism))
    return min(per_subtask * parallelism, MAX_PARALLELISM)


def run_bounded(
    env: StreamExecutionEnvironment, name: str, splits: Sequence[Any], read: ReadSplits, rules: ApplyRules
) -> Counter[str]:
    env.set_runtime_mode(RuntimeExecutionMode.BATCH)
    piece = Types.TUPLE([Types.INT(), Types.STRING(), Types.PRIMITIVE_ARRAY(Types.BYTE())])
    results = (
        env.from_collection(list(splits))
        .rebalance()
        .flat_map(read, piece)
        .name("read")
        .key_by(lambda piece: piece[0], Types.INT())
        .process(rules, Types.STRING())
        .name("rules")
        .uid("rules")
    )
    totals: Counter[str] = Counter()
    for bucket in results.execute_and_collect(name):
        totals.update(json.loads(bucket))
    return totals
