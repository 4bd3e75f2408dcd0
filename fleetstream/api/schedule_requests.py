"""The bodies that the schedule's routes take."""

from datetime import UTC, datetime
from typing import Annotated, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from fleetstream.errors import UserError
from fleetstream.scheduler.planning.names import is_one_line
from fleetstream.scheduler.planning.plans import Kind, Load, Plan, Priority


def _printable(text: str) -> str:
    if not is_one_line(text):
        raise ValueError("it has a character that cannot be printed")
    return text


def _time(written: object) -> datetime:
    if not isinstance(written, str):
        raise ValueError("a time is text, such as 2025-01-06T08:00Z")
    return datetime.fromisoformat(written)


Name = Annotated[str, Field(min_length=1, max_length=256), AfterValidator(_printable)]
Urgency = Annotated[Priority, BeforeValidator(lambda name: name.upper() if isinstance(name, str) else name)]
_Time = Annotated[datetime, BeforeValidator(_time)]
_Point = tuple[
    Annotated[float, Field(ge=-180, le=180)],
    Annotated[float, Field(ge=-90, le=90)],
    Annotated[float, Field(allow_inf_nan=False)],
]


def seconds_of(time: datetime | None) -> int | None:
    return None if time is None else _seconds(time)


def _seconds(time: datetime) -> int:
    if not 1970 < time.year < 9000:
        raise UserError(f"{time.isoformat()} is not in the years 1971 to 8999")
    return int((time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp())


def load_of(persons: int, kg: float) -> Load:
    return Load(persons, round(kg * 1000))


class Leg(BaseModel):
    """A plan as an offer has it. It is a deadhead if it has no time to load or unload."""

    vehicle: Name
    origin_pad_id: Name
    target_pad_id: Name
    start: _Time
    departure: _Time
    arrival: _Time
    end: _Time
    path: list[_Point] = Field(default=[], max_length=1000, description="If empty, the scheduler finds it.")

    @model_validator(mode="after")
    def _runs_forward(self) -> Self:
        start, departure, arrival, end = self._times()
        if not start <= departure < arrival <= end:
            raise ValueError("start, departure, arrival and end must come in this order")
        if len(self.path) == 1:
            raise ValueError("a path has at least 2 points, or none")
        return self

    def as_plan(self) -> Plan:
        start, departure, arrival, end = self._times()
        return Plan(
            vehicle_id=self.vehicle,
            origin_id="",
            origin_pad_id=self.origin_pad_id,
            target_id="",
            target_pad_id=self.target_pad_id,
            start_s=start,
            departure_s=departure,
            arrival_s=arrival,
            end_s=end,
            path=tuple(self.path),
            deadhead=start == departure and arrival == end,
        )

    def _times(self) -> list[int]:
        return list(map(_seconds, (self.start, self.departure, self.arrival, self.end)))


class Booking(BaseModel):
    model_config = ConfigDict(extra="forbid")

    plans: list[Leg] = Field(min_length=1, max_length=10)
    persons: int = Field(default=0, ge=0, lt=2**32)
    kg: float = Field(default=0, ge=0, le=4e6)
    user_id: Name | None = Field(default=None, description="Default: the JWT's `sub`, or `dispatcher`.")
    priority: Urgency = Priority.LOW


class Rerouting(BaseModel):
    model_config = ConfigDict(extra="forbid")

    origin: Name | None = None
    target: Name | None = None
    since: _Time | None = Field(default=None, alias="from")
    to: _Time | None = None
    kind: Kind | None = None
    priority: Urgency = Priority.LOW
