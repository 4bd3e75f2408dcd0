"""The live job on the embedded cluster: started from its last checkpoint, and stopped with a savepoint."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from py4j.protocol import Py4JError
from pyflink.datastream import DataStream, StreamExecutionEnvironment
from pyflink.java_gateway import get_gateway

from fleetstream.errors import UserError
from fleetstream.health.notices import Notices
from fleetstream.health.problems import Problem
from fleetstream.health.redaction import redacted
from fleetstream.jobs.live import NAME, live_options, track_fleet
from fleetstream.runtime.embedded.checkpoints import SAVEPOINTS, prepare_restore, remove_earlier_runs
from fleetstream.runtime.embedded.environment import cause_of, embedded_flink
from fleetstream.runtime.embedded.failures import Failures
from fleetstream.runtime.embedded.handover import handed_over
from fleetstream.runtime.state_dir import StateDir
from fleetstream.settings.load import Settings
from fleetstream.settings.rulebook import Rulebook
from fleetstream.upkeep.own_files import OwnFiles

_STOP_WAIT_S = 30
_MOST_SUBTASKS_WITH_DEEP_BUFFERS = 4


class RunningJob:
    def __init__(self, client: Any, directory: StateDir, notices: Notices, settings: Settings) -> None:
        self._client, self._directory, self.notices = client, directory, notices
        self._failures, self._job_id = Failures(client, directory, settings), client.getJobID().toString()
        self._is_tidy, self._waited_until_s = False, 0.0

    def problems(self) -> list[Problem]:
        """Those of Flink itself. `notices` has the workers'."""
        return list(self._failures.problems())

    def tidy(self) -> None:
        self._is_tidy = self._is_tidy or remove_earlier_runs(self._directory, self._job_id)

    def is_running(self) -> bool:
        """False while it starts or restarts. Raises UserError if it has ended, or hangs."""
        if any(map(_holds_up_the_job, self.notices.problems())):
            self._waited_until_s = time.time()
        self._failures.check_recovery(self._waited_until_s)
        try:
            status = self._client.getJobStatus().get()
            if status.isGloballyTerminalState():
                self._client.getJobExecutionResult().get()
                raise UserError("the job has ended")
            return status.name() == "RUNNING" and not self._failures.is_looping()
        except Py4JError as error:
            raise UserError(f"Flink stopped: {cause_of(error)} (see {self._directory.log})") from None

    def stop(self) -> bool:
        """Returns whether a savepoint was made. Without one, the next start reads a little again."""
        target = _flink_path(self._directory.checkpoints / SAVEPOINTS)
        try:  # the JVM may be gone, if a service manager signalled every process
            formats = get_gateway().jvm.org.apache.flink.core.execution.SavepointFormatType
            stopping, deadline = (
                self._client.stopWithSavepoint(False, target, formats.NATIVE),
                time.time() + _STOP_WAIT_S,
            )
            while not stopping.isDone() and time.time() < deadline:
                time.sleep(0.05)
            return bool(stopping.isDone() and not stopping.isCompletedExceptionally())
        except Py4JError:
            return False


def _holds_up_the_job(problem: Problem) -> bool:
    return problem.subject == "the history" or problem.kind in ("backlog_full", "registry_down")


@contextmanager
def embedded_live_job(
    directory: StateDir,
    settings: Settings,
    rulebook: Rulebook,
    source: Callable[[StreamExecutionEnvironment], DataStream],
    parallelism: int,
    own_files: OwnFiles | None = None,
) -> Iterator[RunningJob]:
    restore, notices = prepare_restore(directory), Notices()
    options = (
        _options(directory, settings)
        | _deep_buffers(parallelism)
        | ({"execution.state-recovery.path": _flink_path(restore)} if restore else {})
    )
    with embedded_flink(directory.scratch, directory.log, parallelism, options) as env:
        directory.note_processes()
        track_fleet(source(env), handed_over(settings), rulebook, directory.first_start_ms, own_files)
        try:
            client = env.execute_async(NAME)._j_job_client
        except Exception as error:
            raise UserError(
                f"the job did not start: {redacted(cause_of(error), settings)} (see {directory.log})"
            ) from None
        yield RunningJob(client, directory, notices, settings)


def _options(directory: StateDir, settings: Settings) -> dict[str, object]:
    return live_options(settings) | {
        "state.backend.type": "rocksdb",
        "state.backend.rocksdb.compression.per.level": "NO_COMPRESSION",  # the entries are compressed
        # The job stands still while a checkpoint writes what RocksDB still has in memory.
        "state.backend.rocksdb.writebuffer.size": "16mb",
        "state.backend.rocksdb.writebuffer.count": 4,
        "state.backend.rocksdb.timer-service.factory": "HEAP",
        "execution.checkpointing.dir": _flink_path(directory.checkpoints),
        "execution.checkpointing.incremental": True,
        "execution.checkpointing.externalized-checkpoint-retention": "RETAIN_ON_CANCELLATION",
        "execution.state-recovery.claim-mode": "NO_CLAIM",
        "execution.state-recovery.ignore-unclaimed-state": True,  # that of an input which is no longer set
        "restart-strategy.type": "exponential-delay",
        "restart-strategy.exponential-delay.max-backoff": "30 s",
        "taskmanager.memory.managed.size": "512m",
    }


def _deep_buffers(parallelism: int) -> dict[str, object]:
    """With room for a few batches on the way to each subtask, one that is busy does not starve the others."""
    if parallelism > _MOST_SUBTASKS_WITH_DEEP_BUFFERS:  # each pair of subtasks needs buffers of its own
        return {}
    sizes = {"segment-size": "1mb", "network.min": "128m", "network.max": "128m"}
    return {f"taskmanager.memory.{name}": size for name, size in sizes.items()} if parallelism > 1 else {}


def _flink_path(path: Path) -> str:
    """Not a URI: Flink would keep `%20` as it is."""
    return f"file://{path}"
