"""Runs a job that ends, on the embedded cluster or under `flink run`."""

import math
import os
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable
from contextlib import AbstractContextManager, closing
from pathlib import Path

from pyflink.datastream import StreamExecutionEnvironment

from fleetstream.errors import UserError
from fleetstream.operators.bounded import Plan, Progress
from fleetstream.operators.buckets import MAX_PARALLELISM
from fleetstream.operators.spool import Spool
from fleetstream.runtime.cluster import cluster_environment
from fleetstream.runtime.embedded.environment import cause_of, new_environment
from fleetstream.runtime.site import Site

# Below this, starting more Python processes takes longer than they save.
_SMALL_INPUT_BYTES = 100_000_000
# Above this, room on the disk matters more than the time that compressing takes.
_LARGE_INPUT_BYTES = 1_000_000_000
_MOST_SUBTASKS = 16
_BUCKET_BYTES = 20_000_000  # of CSV: a bucket then fits in one slice
# An element is a whole batch, and a bundle is held in memory.
CLUSTER_OPTIONS = {"python.fn-execution.bundle.size": 2}
EMBEDDED_OPTIONS = {
    # Only the names of files are shuffled and sorted, and every buffer is zeroed at the start.
    "taskmanager.memory.managed.size": "32m",
    "python.fn-execution.bundle.size": 1000,
    "taskmanager.memory.segment-size": "4kb",
    "taskmanager.memory.network.min": "32m",
    "taskmanager.memory.network.max": "32m",
    "taskmanager.memory.framework.off-heap.batch-shuffle.size": "8m",
    "taskmanager.network.sort-shuffle.min-buffers": 16,
    "taskmanager.network.compression.codec": "NONE",
    "execution.batch.adaptive.auto-parallelism.enabled": False,
    "restart-strategy.type": "none",
}
# Shows a job's progress while it runs. It is given the number of steps, and a way to ask for the steps
# that are done and the name of the stage.
ShowProgress = Callable[[int, Callable[[], tuple[int, str]]], AbstractContextManager[None]]


def bucket_count(input_bytes: int, parallelism: int) -> int:
    per_subtask = max(1, math.ceil(input_bytes / _BUCKET_BYTES / parallelism))
    return min(per_subtask * parallelism, MAX_PARALLELISM)


class BoundedRun:
    def __init__(self, site: Site, splits: int, input_bytes: int, parallelism: int | None) -> None:
        scratch, self._flink = site
        cores = min(os.cpu_count() or 1, _MOST_SUBTASKS)
        self._cluster = cluster_environment(parallelism, CLUSTER_OPTIONS) if not self._flink else None
        by_size = 1 if input_bytes < _SMALL_INPUT_BYTES else cores
        self._parallelism = self._cluster.get_parallelism() if self._cluster else parallelism or by_size
        self._scratch, self._splits = scratch, splits
        (scratch / "progress").touch()
        folder = None if self._cluster else Path(tempfile.mkdtemp(dir=scratch))
        spool = Spool(folder, compress=input_bytes > _LARGE_INPUT_BYTES)
        self.plan = Plan(bucket_count(input_bytes, self._parallelism), Progress(scratch / "progress"), spool)

    def run(
        self, job: Callable[[StreamExecutionEnvironment], Counter[str]], show_progress: ShowProgress
    ) -> Counter[str]:
        if not self._flink:
            return job(self._cluster)
        with show_progress(self._splits + self.plan.buckets, self._progress), closing(self._flink):
            self._flink.connect()
            env, log = new_environment(self._scratch, self._parallelism, EMBEDDED_OPTIONS), self._flink.log
            try:
                return job(env)
            except Exception as error:
                if isinstance(error.__context__, KeyboardInterrupt):
                    raise KeyboardInterrupt from None
                raise UserError(f"the job failed: {cause_of(error)} (see {_kept(log, error)})") from None

    def _progress(self) -> tuple[int, str]:
        done = self.plan.progress.steps_done()
        return done, "Applying the rules" if done >= self._splits else "Reading" if done else "Starting Flink"


def _kept(log: Path, error: Exception) -> str:
    """The log would go with the scratch folder."""
    with tempfile.NamedTemporaryFile(prefix="fleetstream-", suffix=".log", delete=False) as copy:
        with log.open("rb") as original:
            shutil.copyfileobj(original, copy)
        copy.write(str(error).encode(errors="replace"))
    return copy.name
