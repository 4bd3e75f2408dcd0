"""A plan is one leg of one vehicle. An itinerary is a loaded leg with the deadheads that it needs."""

from collections.abc import Sequence
from datetime import UTC, datetime
from enum import StrEnum
from typing import NamedTuple

from msgspec import Struct

Path = tuple[tuple[float, float, float], ...]  # longitude, latitude, metres up


class Priority(StrEnum):
    LOW = "LOW"
    MEDIUM = "MEDIUM"
    HIGH = "HIGH"
    EMERGENCY = "EMERGENCY"


class PlanStatus(StrEnum):
    READY = "READY"
    BOARDING = "BOARDING"
    IN_FLIGHT = "IN_FLIGHT"
    FINISHED = "FINISHED"
    CANCELLED = "CANCELLED"
    DRAFT = "DRAFT"


class Kind(StrEnum):
    """Of a vehicle, of a pad that takes only such vehicles, and of a booking that needs one."""

    AIR = "air"
    GROUND = "ground"


class Load(Struct, frozen=True):
    persons: int = 0
    weight_g: int = 0


class Plan(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """It loads from `start_s`, is under way from `departure_s` to `arrival_s`, and unloads until `end_s`."""

    vehicle_id: str
    origin_id: str
    origin_pad_id: str
    target_id: str
    target_pad_id: str
    start_s: int
    departure_s: int
    arrival_s: int
    end_s: int
    path: Path
    deadhead: bool
    id: str = ""
    itinerary_id: str = ""
    status: PlanStatus = PlanStatus.DRAFT
    priority: Priority = Priority.LOW
    departed_ms: int | None = None
    arrived_ms: int | None = None
    remarks: dict[str, str] | None = None  # what a client says of it, such as its pilot

    @property
    def travel_s(self) -> int:
        return self.arrival_s - self.departure_s

    @property
    def has_left(self) -> bool:
        return self.status in (PlanStatus.IN_FLIGHT, PlanStatus.FINISHED)

    @property
    def is_tracked(self) -> bool:
        return self.status is not PlanStatus.READY

    @property
    def first_stand(self) -> "Stand":
        return Stand(self.origin_pad_id, self.start_s)

    @property
    def last_stand(self) -> "Stand":
        return Stand(self.target_pad_id, self.end_s)

    def holds(self) -> tuple[tuple[str, int, int], tuple[str, int, int]]:
        """Each pad, from and until when. A deadhead has its pads for its first and last second."""
        return (
            (self.origin_pad_id, self.start_s, max(self.departure_s, self.start_s + 1)),
            (self.target_pad_id, min(self.arrival_s, self.end_s - 1), self.end_s),
        )


class Stand(NamedTuple):
    """The pad that a vehicle is on when one plan ends, or must be on when the next starts."""

    pad_id: str
    time_s: int


def has_time_to_cross(landed: Stand | None, leaves: Stand | None, pad_change_s: int) -> bool:
    if not landed or not leaves or landed.pad_id == leaves.pad_id:
        return True
    return leaves.time_s - landed.time_s >= pad_change_s


def loaded_leg(plans: Sequence[Plan]) -> Plan:
    return next(plan for plan in plans if not plan.deadhead)


def iso(time_s: int) -> str:
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
