"""The right to deliver. Two jobs, or a subtask and the one that replaced it, would send each row twice."""

import uuid
from typing import NamedTuple

from fleetstream.subscriptions.backlog import COUNTS
from fleetstream.subscriptions.caches import FAN_OUT
from fleetstream.subscriptions.keyspace import OWN, Keyspace

_RELAYING = f"{OWN}relaying"  # a lease's holder → the rows in its memory, on their way to API Gateway
_LEASE_MS = 5000


class Subtask(NamedTuple):
    job: str
    number: int = 0
    parallelism: int = 1


class Lease:
    """FAN_OUT names the job, for as long as any of its subtasks holds its own `<FAN_OUT>:<number>`."""

    def __init__(self, keyspace: Keyspace, subtask: Subtask) -> None:
        self._keyspace, self._parallelism = keyspace, subtask.parallelism
        self._script = keyspace.script("lease.lua", FAN_OUT, _RELAYING, COUNTS)
        # Flink may rescale a job without submitting it again.
        self._job = f"{subtask.job}/{subtask.parallelism}"
        self._holder = f"{subtask.number}/{uuid.uuid4().hex}"

    def renew(self) -> bool:
        """It also counts as dropped what was in the memory of holders that have gone."""
        return bool(self._script("renew", self._job, self._holder, _LEASE_MS))

    def note_relaying(self, rows: int) -> None:
        self._keyspace.redis.hset(self._keyspace.key(_RELAYING), self._holder, rows)

    def give_up(self) -> None:
        self._script("give_up", self._job, self._holder, self._parallelism)
