"""What a task asks for, and how it ends."""

from enum import StrEnum
from typing import NamedTuple

from msgspec import Struct

from fleetstream.scheduler.planning.plans import Kind, Load, Plan, Priority


class Action(StrEnum):
    CREATE_ITINERARY = "CREATE_ITINERARY"
    CANCEL_ITINERARY = "CANCEL_ITINERARY"
    REROUTE = "REROUTE"


class TaskStatus(StrEnum):
    QUEUED = "QUEUED"
    COMPLETE = "COMPLETE"
    REJECTED = "REJECTED"
    NOT_FOUND = "NOT_FOUND"


class Rationale(StrEnum):
    CLIENT_CANCELLED = "CLIENT_CANCELLED"
    EXPIRED = "EXPIRED"
    SCHEDULE_CONFLICT = "SCHEDULE_CONFLICT"
    ID_NOT_FOUND = "ID_NOT_FOUND"
    PRIORITY_CHANGE = "PRIORITY_CHANGE"
    INTERNAL = "INTERNAL"
    INVALID_ACTION = "INVALID_ACTION"


class Create(Struct, frozen=True, tag=Action.CREATE_ITINERARY.value):
    plans: list[Plan]
    load: Load | None = None
    expiry_s: int | None = None


class Cancel(Struct, frozen=True, tag=Action.CANCEL_ITINERARY.value):
    itinerary_id: str


class Reroute(Struct, frozen=True, omit_defaults=True, tag=Action.REROUTE.value):
    """What is not given stays as it was."""

    itinerary_id: str
    origin: str | None = None
    target: str | None = None
    since: int | None = None
    until: int | None = None
    for_lateness: bool = False
    kind: Kind | None = None


class Request(Struct, frozen=True):
    change: Create | Cancel | Reroute
    user_id: str
    priority: Priority = Priority.LOW
    idempotency_key: str | None = None

    @property
    def action(self) -> Action:
        return Action(str(self.change.__struct_config__.tag))


class Outcome(NamedTuple):
    rationale: Rationale | None = None  # None if it is complete
    result: str | None = None
    detail: str | None = None


class Task(NamedTuple):
    id: int
    action: Action
    user_id: str
    status: TaskStatus
    outcome: Outcome = Outcome()


class Claim(NamedTuple):
    task_id: int
    uid: str  # unlike the id, it is never used again, even if Redis loses its counter
    expiry_s: int
    request: Request | None  # None if it cannot be read
