"""Between the messages of scheduler.proto and the scheduler's own words. Bad values raise Invalid."""

import math
import uuid
from typing import Any

from google.protobuf import json_format

from fleetstream.scheduler.errors import Invalid
from fleetstream.scheduler.planning.names import is_one_line
from fleetstream.scheduler.planning.plans import Kind, Load, Path, Plan, Priority
from fleetstream.scheduler.rpc.messages import message_class
from fleetstream.scheduler.tasks.task import Cancel, Create, Rationale, Request, Reroute, Task

_NOBODY = str(uuid.UUID(int=0))
_LAST_S = 253_402_300_799 - 10**9  # leaves room for sums before the year 9999 ends
_MOST_PLANS, _MOST_POINTS, _MOST_CHARACTERS = 10, 1000, 256
_TEXT_REMARKS = ("pilot_id", "weather_conditions", "approved_by", "session_id")
_TIME_REMARKS = ("flight_release_approval", "flight_plan_submitted", "carrier_ack")
_TIMES = ("origin_timeslot_start", "origin_timeslot_end", "target_timeslot_start", "target_timeslot_end")


def read_request(message: Any, idempotency_key: str | None) -> Request:
    """From a request to create, cancel or reroute."""
    change: Create | Cancel | Reroute
    match message.DESCRIPTOR.name:
        case "CreateItineraryRequest":
            change = _create(message)
        case "CancelItineraryRequest":
            change = Cancel(checked_itinerary_id(message.itinerary_id))
        case _:
            change = Reroute(
                checked_itinerary_id(message.itinerary_id),
                message.origin_vertiport_id or None,
                message.target_vertiport_id or None,
                _optional_time(message, "earliest_departure_time"),
                _optional_time(message, "latest_arrival_time"),
                kind=checked_kind(message.kind),
            )
    key = checked_text(idempotency_key, "the idempotency key") if idempotency_key else None
    return Request(change, checked_text(message.user_id, "user_id"), read_priority(message), key)


def read_task_message(text: bytes, default_key: str) -> Request:
    try:
        message = json_format.Parse(text.decode("utf-8-sig"), message_class("TaskMessage")())
    except (json_format.Error, ValueError, TypeError, RecursionError) as error:
        raise Invalid(f"not a task in JSON: {str(error).splitlines()[0][:300]}") from None
    if not (kind := message.WhichOneof("request")):
        raise Invalid("a task has one of create_itinerary, cancel_itinerary and reroute_itinerary")
    return read_request(getattr(message, kind), message.idempotency_key or default_key)


def read_query(message: Any) -> tuple[str, str, int, int, Load]:
    origin, target = (
        checked_text(getattr(message, f), f) for f in ("origin_vertiport_id", "target_vertiport_id")
    )
    since = _time(message, "earliestDepartureTime") + bool(message.earliestDepartureTime.nanos)
    load = Load(message.persons or int(not message.isCargo), message.weightGrams or int(message.isCargo))
    return origin, target, since, _time(message, "latestArrivalTime"), load


def read_priority(message: Any) -> Priority:
    if not 0 <= message.priority < len(Priority):
        raise Invalid(f"priority must be from 0 (LOW) to 3 (EMERGENCY), not {message.priority}")
    priority: Priority = list(Priority)[message.priority]
    return priority


def read_task_id(message: Any) -> int:
    if message.task_id < 1:
        raise Invalid(f"task_id must be 1 or more, not {message.task_id}")
    return int(message.task_id)


def checked_text(text: str, name: str) -> str:
    if not text.strip() or len(text) > _MOST_CHARACTERS or not is_one_line(text):
        raise Invalid(f"{name} must be 1 to {_MOST_CHARACTERS} printable characters")
    return text


def checked_kind(text: str | None) -> Kind | None:
    try:
        return Kind(text.lower()) if text else None
    except ValueError:
        raise Invalid(f"kind must be air or ground, not {text!r:.60}") from None


def checked_itinerary_id(text: str) -> str:
    try:
        return str(uuid.UUID(text))
    except ValueError:
        raise Invalid(f"itinerary_id must be a UUID, not {text[:60]!r}") from None


def task_fields(task: Task) -> dict[str, Any]:
    rationale, result, detail = task.outcome
    metadata = {
        "status": task.status.value,
        "status_rationale": "ITINERARY_ID_NOT_FOUND" if rationale is Rationale.ID_NOT_FOUND else rationale,
        "action": task.action.value,
        "user_id": task.user_id,
        "result": result,
        "detail": detail,
    }
    return {"task_id": task.id, "task_metadata": metadata}


def offer_fields(offer: list[Plan], load: Load, priority: Priority) -> dict[str, Any]:
    session_id = str(uuid.uuid4())
    shared = {"pilot_id": _NOBODY, "session_id": session_id, "flight_priority": priority.value}
    return {"flight_plans": [shared | _plan_fields(plan, load) for plan in offer]}


def _plan_fields(plan: Plan, load: Load) -> dict[str, Any]:
    times = plan.start_s, plan.departure_s, plan.arrival_s, plan.end_s
    return {name: {"seconds": time} for name, time in zip(_TIMES, times, strict=True)} | {
        "vehicle_id": plan.vehicle_id,
        "path": {"points": [{"x": x, "y": y, "z": z} for x, y, z in plan.path]},
        "origin_vertiport_id": plan.origin_id,
        "origin_vertipad_id": plan.origin_pad_id,
        "target_vertiport_id": plan.target_id,
        "target_vertipad_id": plan.target_pad_id,
        "flight_status": plan.status.value,
        "load": None if plan.deadhead else {"persons": load.persons, "weight_grams": load.weight_g},
    }


def _create(message: Any) -> Create:
    if not 0 < len(message.flight_plans) <= _MOST_PLANS:
        raise Invalid(f"flight_plans must have 1 to {_MOST_PLANS} plans")
    stated = (plan.load for plan in message.flight_plans if plan.HasField("load"))
    load = next((Load(load.persons, load.weight_grams) for load in stated), None)
    return Create([_plan(plan) for plan in message.flight_plans], load, _optional_time(message, "expiry"))


def _plan(message: Any) -> Plan:
    start, departure, arrival, end = (_time(message, name) for name in _TIMES)
    if not start <= departure < arrival <= end:
        raise Invalid("a plan's timeslots must each run forward, with the target's after the origin's")
    remarks = {name: text for name in _TEXT_REMARKS if (text := getattr(message, name))}
    remarks |= {name: str(_time(message, name)) for name in _TIME_REMARKS if message.HasField(name)}
    if any(len(text) > 10_000 for text in remarks.values()):
        raise Invalid("a plan's texts have at most 10,000 characters each")
    return Plan(
        vehicle_id=checked_text(message.vehicle_id, "vehicle_id"),
        origin_id=message.origin_vertiport_id,
        origin_pad_id=checked_text(message.origin_vertipad_id, "origin_vertipad_id"),
        target_id=message.target_vertiport_id,
        target_pad_id=checked_text(message.target_vertipad_id, "target_vertipad_id"),
        start_s=start,
        departure_s=departure,
        arrival_s=arrival,
        end_s=end,
        path=_path(message.path.points),
        deadhead=start == departure and arrival == end,
        remarks=remarks or None,
    )


def _path(points: Any) -> Path:
    if len(points) == 1 or len(points) > _MOST_POINTS:
        raise Invalid(f"a path has 2 to {_MOST_POINTS} points, or none if the scheduler is to find it")
    if not all(abs(point.x) <= 180 and abs(point.y) <= 90 and math.isfinite(point.z) for point in points):
        raise Invalid("a point of a path has a longitude within ±180 as x, and a latitude within ±90 as y")
    return tuple((point.x, point.y, point.z) for point in points)


def _time(message: Any, name: str) -> int:
    if (time := _optional_time(message, name)) is None:
        raise Invalid(f"{name} is missing")
    return time


def _optional_time(message: Any, name: str) -> int | None:
    if not message.HasField(name):
        return None
    if not 0 <= (time := int(getattr(message, name).seconds)) <= _LAST_S:
        raise Invalid(f"{name} is not a time: {time} seconds since 1970")
    return time
