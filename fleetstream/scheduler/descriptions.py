"""The network, plans and itineraries as JSON, with names for ids."""

from collections.abc import Sequence
from typing import Any

from fleetstream.scheduler.planning.lateness import late_ends
from fleetstream.scheduler.planning.network import NO_LIMIT, Network, Vehicle
from fleetstream.scheduler.planning.plans import Load, Plan, PlanStatus, iso
from fleetstream.scheduler.planning.routes import length_m
from fleetstream.scheduler.planning.schedule import Schedule
from fleetstream.scheduler.planning.whereabouts import apart_m, current_position, is_at
from fleetstream.scheduler.storage.itineraries import find_itinerary, read_bookers
from fleetstream.scheduler.storage.store import Store
from fleetstream.scheduler.tasks.actions import can_change
from fleetstream.settings.scheduler import seconds

Json = dict[str, Any]


def of_network(schedule: Schedule, now: int) -> Json:
    network = schedule.network
    vertiports = [
        vars(place)
        | {"pads": [{"id": p.id, "name": p.name, "kind": p.kind} for p in network.pads_at[place.id]]}
        for place in sorted(network.vertiports.values(), key=lambda place: place.name)
    ]
    vehicles = sorted(network.vehicles.values(), key=lambda vehicle: vehicle.name)
    return {
        "vertiports": vertiports,
        "vehicles": [_vehicle(schedule, vehicle, now) for vehicle in vehicles],
        "now": iso(now),
        "notice_s": seconds(schedule.settings.notice),
        "late_after_s": seconds(schedule.settings.late_after),
    }


def _vehicle(schedule: Schedule, vehicle: Vehicle, now: int) -> Json:
    seen, places = None, schedule.network.vertiports
    if position := current_position(schedule, vehicle.id, now):
        nearest = min(places.values(), key=lambda place: apart_m(position, place))
        seen = {"time": iso(position.time_ms // 1000), "lat": position.lat, "lon": position.lon}
        away_m = 0 if is_at(position, nearest) else round(apart_m(position, nearest))
        seen |= {"nearest": nearest.name, "away_m": away_m}
    return {
        "id": vehicle.id,
        "name": vehicle.name,
        "kind": vehicle.kind,
        "hangar": places[vehicle.hangar_id].name,
        "seats": None if vehicle.seats >= NO_LIMIT else vehicle.seats,
        "payload_kg": None if vehicle.payload_g >= NO_LIMIT * 1000 else vehicle.payload_g / 1000,
        "seen": seen,
    }


def of_offer(network: Network, offer: Sequence[Plan], load: Load) -> Json:
    return {"plans": [_leg(network, plan) for plan in offer], **_load(load)}


def of_itinerary(store: Store, itinerary_id: str) -> Json:
    with store.connection() as connection:
        found = find_itinerary(connection, itinerary_id, None)
    head = {"id": found.id, "status": found.status, "user_id": found.user_id}
    return head | _load(found.load) | {"plans": of_plans(store, found.plans)}


def of_plans(store: Store, plans: Sequence[Plan]) -> list[Json]:
    with store.connection() as connection:
        bookers = read_bookers(connection, {plan.itinerary_id for plan in plans if not plan.deadhead})
    with store.reading() as schedule:
        network, now, ends = schedule.network, store.now(), dict[str, int]()
        for vehicle_id in {plan.vehicle_id for plan in plans}:
            ends |= late_ends(schedule, vehicle_id, now)
        standing = (plan for plan in plans if not plan.deadhead and plan.status is not PlanStatus.CANCELLED)
        changeable = {plan.id for plan in standing if can_change(schedule, plan, now)}

    def of_plan(plan: Plan) -> Json:
        user_id, load = (None, None) if plan.deadhead else bookers[plan.itinerary_id]
        is_late = plan.id in ends and plan.status is not PlanStatus.FINISHED
        return {
            **{name: getattr(plan, name) for name in ("id", "itinerary_id", "status", "priority")},
            **_leg(network, plan),
            "actual_departure": plan.departed_ms and iso(plan.departed_ms // 1000),
            "actual_arrival": plan.arrived_ms and iso(plan.arrived_ms // 1000),
            "expected_arrival": iso(plan.arrival_s + ends[plan.id] - plan.end_s) if is_late else None,
            "can_change": plan.id in changeable,
            "user_id": user_id,
            **_load(load),
        }

    return list(map(of_plan, plans))


def _load(load: Load | None) -> Json:
    return {"persons": load.persons if load else None, "kg": load.weight_g / 1000 if load else None}


def _leg(network: Network, plan: Plan) -> Json:
    """A plan outlives its network. What is no longer there goes by its id."""
    vehicle = network.vehicles.get(plan.vehicle_id)
    leg: Json = {"vehicle": vehicle.name if vehicle else plan.vehicle_id, "kind": vehicle and vehicle.kind}
    for end, place_id, pad_id in (
        ("origin", plan.origin_id, plan.origin_pad_id),
        ("target", plan.target_id, plan.target_pad_id),
    ):
        place, pad = network.vertiports.get(place_id), network.pads.get(pad_id)
        leg |= {
            end: place.name if place else place_id,
            f"{end}_pad": pad and pad.name,
            f"{end}_pad_id": pad_id,
        }
    leg |= {name: iso(getattr(plan, f"{name}_s")) for name in ("start", "departure", "arrival", "end")}
    return leg | {"deadhead": plan.deadhead, "distance_m": round(length_m(plan.path)), "path": plan.path}
