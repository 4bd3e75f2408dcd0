"""The four priority queues and the task hashes. queue.lua has the steps."""

import hashlib
import logging
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgspec
import redis

from fleetstream.errors import UserError
from fleetstream.scheduler.errors import Invalid, NotFound, TooLate, Unavailable
from fleetstream.scheduler.planning.plans import Priority
from fleetstream.scheduler.storage.store import Clock
from fleetstream.scheduler.tasks.task import (
    Action,
    Cancel,
    Claim,
    Create,
    Outcome,
    Rationale,
    Request,
    Reroute,
    Task,
    TaskStatus,
)
from fleetstream.settings.scheduler import SchedulerSettings, seconds
from fleetstream.settings.stores import RedisSettings
from fleetstream.stores.redis.scheduler import KEY_PREFIX, key_on, scheduler_client

FORMAT_VERSION = 1
TASKS, RESULTS, _WAKE = "scheduler:tasks", "scheduler:results", "scheduler:wake"
QUEUES = {priority.lower(): f"scheduler:{priority.lower()}" for priority in Priority}
_CHANGES = msgspec.json.Decoder(Create | Cancel | Reroute)
_log = logging.getLogger(__name__)


@contextmanager
def redis_reachable() -> Iterator[None]:
    try:
        yield
    except redis.RedisError as error:
        raise Unavailable(f"Redis is unavailable: {error}") from None


def connect(settings: RedisSettings) -> redis.Redis:
    with redis_reachable():
        return scheduler_client(settings)


class TaskQueue:
    def __init__(self, client: redis.Redis, settings: SchedulerSettings, clock: Clock = time.time) -> None:
        self._redis, self._settings, self._clock = client, settings, clock
        self._tasks = key_on(client, TASKS)
        self._script = client.register_script(Path(__file__).with_suffix(".lua").read_text())

    def check_format(self) -> None:
        with redis_reachable():
            self._redis.hsetnx(self._tasks, "format", FORMAT_VERSION)
            found = int(self._redis.hget(self._tasks, "format"))
        if found > FORMAT_VERSION:
            raise UserError(
                f"{self._tasks} in Redis has format {found}; this fleetstream reads up to {FORMAT_VERSION}"
            )

    def add(self, request: Request, expiry_s: int) -> Task:
        """A request whose key is known gives the task that it made the first time."""
        fields = {
            "type": request.action,
            "uid": str(uuid.uuid4()),
            "user_id": request.user_id,
            "priority": request.priority,
            "expiry": str(expiry_s),
            "change": msgspec.json.encode(request.change).decode(),
            "itinerary_id": getattr(request.change, "itinerary_id", None),
            "idempotency_key": request.idempotency_key,
        }
        given = msgspec.json.encode({name: value for name, value in fields.items() if value is not None})
        keep_s = seconds(self._settings.keep_keys)
        verdict, task_id, found = self._step(
            "add", given, self._key(request), _digest(request.change), keep_s
        )
        if verdict == "reused":
            raise Invalid(f"the idempotency key was used for another request, task {task_id}")
        return (
            _task(task_id, found)
            if found
            else Task(task_id, request.action, request.user_id, TaskStatus.NOT_FOUND)
        )

    def knows(self, request: Request) -> bool:
        with redis_reachable():
            return bool(request.idempotency_key and self._redis.exists(self._key(request)))

    def get(self, task_id: int) -> Task:
        with redis_reachable():
            found = self._redis.hgetall(f"{self._tasks}:{task_id}")
        fields = {name.decode(): value.decode() for name, value in found.items()}
        return self._answer("ok" if fields else "missing", task_id, fields)

    def finished_within(self, task: Task, timeout_s: float) -> Task:
        """It is still QUEUED if no worker has done it by then."""
        deadline = time.monotonic() + timeout_s
        while task.status is TaskStatus.QUEUED and time.monotonic() < deadline:
            time.sleep(0.03)
            task = self.get(task.id)
        return task

    def cancel(self, task_id: int) -> Task:
        return self._answer(*self._step("cancel", task_id))

    def change_priority(self, task_id: int, priority: Priority) -> Task:
        """Returns the new task."""
        return self._answer(*self._step("change_priority", task_id, priority.value))

    def claim(self) -> Claim | None:
        """The most urgent task. If it is not finished within the lease, it is queued again."""
        while True:
            verdict, task_id, fields = self._step("claim", self._settings.lease.total_seconds())
            if verdict != "skipped":
                return _claim(task_id, fields) if fields else None
            _log.warning("task %d was in a queue, but is gone or finished", task_id)

    def finish(self, task_id: int, outcome: Outcome) -> None:
        status = TaskStatus.REJECTED if outcome.rationale else TaskStatus.COMPLETE
        ending = zip(("status", "status_rationale", "result", "detail"), (status, *outcome), strict=True)
        self._step("finish", task_id, msgspec.json.encode({name: value for name, value in ending if value}))

    def wait(self, timeout_s: float) -> None:
        """Returns early when a task is added."""
        with redis_reachable():
            self._redis.blpop([key_on(self._redis, _WAKE)], timeout_s)

    def _key(self, request: Request) -> str:
        key = request.idempotency_key
        return key_on(self._redis, f"scheduler:keys:{_digest([request.user_id, key])}") if key else ""

    def _step(self, name: str, *arguments: Any) -> tuple[str, int, dict[str, str]]:
        with redis_reachable():
            common = name, self._clock(), seconds(self._settings.keep_alive)
            verdict, task_id, flat = self._script([key_on(self._redis, KEY_PREFIX)], [*common, *arguments])
        texts = [value.decode(errors="replace") for value in flat]
        return verdict.decode(), int(task_id), dict(zip(texts[::2], texts[1::2], strict=True))

    def _answer(self, verdict: str, task_id: int, fields: dict[str, str]) -> Task:
        if verdict == "missing":
            minutes = seconds(self._settings.keep_alive) / 60
            raise NotFound(f"there is no task {task_id}; a finished one is kept for {minutes:g} minutes")
        if verdict == "finished":
            raise TooLate(f"task {task_id} is already {fields['status']}")
        if verdict == "started":
            raise TooLate(f"a worker has already started on task {task_id}")
        return _task(task_id, fields)


def _digest(value: object) -> str:
    return hashlib.sha256(msgspec.json.encode(value, order="deterministic")).hexdigest()[:32]


def _task(task_id: int, fields: dict[str, str]) -> Task:
    rationale = Rationale(written) if (written := fields.get("status_rationale")) else None
    outcome = Outcome(rationale, fields.get("result"), fields.get("detail"))
    return Task(
        task_id, Action(fields["type"]), fields.get("user_id", ""), TaskStatus(fields["status"]), outcome
    )


def _claim(task_id: int, fields: dict[str, str]) -> Claim:
    try:
        request = Request(_CHANGES.decode(fields["change"]), fields["user_id"], Priority(fields["priority"]))
        return Claim(task_id, fields["uid"], int(float(fields["expiry"])), request)
    except (KeyError, ValueError, OverflowError, msgspec.DecodeError):
        return Claim(task_id, str(uuid.uuid4()), 0, None)
