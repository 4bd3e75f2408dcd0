"""Runs a job that ends, on the embedded cluster behind a progress bar, or under `flink run`."""

import os
import shutil
import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from pyflink.datastream import StreamExecutionEnvironment
from rich.progress import BarColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bar

from fleetstream.cli.site import Site
from fleetstream.cli.terminal import err
from fleetstream.errors import UserError
from fleetstream.jobs.bounded import CLUSTER_OPTIONS, EMBEDDED_OPTIONS, bucket_count
from fleetstream.jobs.cluster import cluster_environment
from fleetstream.jobs.embedded import cause_of, new_environment
from fleetstream.operators.bounded import Plan, Progress
from fleetstream.operators.spool import Spool

# Below this, starting more Python processes takes longer than they save.
_SMALL_INPUT_BYTES = 100_000_000
# Above this, room on the disk matters more than the time that compressing takes.
_LARGE_INPUT_BYTES = 1_000_000_000
_MOST_SUBTASKS = 16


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

    def run(self, job: Callable[[StreamExecutionEnvironment], Counter[str]]) -> Counter[str]:
        if not self._flink:
            return job(self._cluster)
        with self._bar(), closing(self._flink):
            self._flink.connect()
            env, log = new_environment(self._scratch, self._parallelism, EMBEDDED_OPTIONS), self._flink.log
            try:
                return job(env)
            except Exception as error:
                if isinstance(error.__context__, KeyboardInterrupt):
                    raise KeyboardInterrupt from None
                raise UserError(f"the job failed: {cause_of(error)} (see {_kept(log, error)})") from None

    @contextmanager
    def _bar(self) -> Iterator[None]:
        columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
        bar = Bar(*columns, console=err, transient=True, auto_refresh=False, disable=not err.is_terminal)
        task, finished = (
            bar.add_task("Starting Flink", total=self._splits + self.plan.buckets),
            threading.Event(),
        )

        def follow() -> None:
            while not finished.wait(0.2):
                done = self.plan.progress.steps_done()
                stage = "Applying the rules" if done >= self._splits else "Reading" if done else None
                bar.update(task, completed=done, description=stage, refresh=True)

        follower = threading.Thread(target=follow, daemon=True)
        with bar:
            follower.start()
            try:
                yield
            finally:
                finished.set()
                follower.join()


def _kept(log: Path, error: Exception) -> str:
    """The log would go with the scratch folder."""
    with tempfile.NamedTemporaryFile(prefix="fleetstream-", suffix=".log", delete=False) as copy:
        with log.open("rb") as original:
            shutil.copyfileobj(original, copy)
        copy.write(str(error).encode(errors="replace"))
    return copy.name
