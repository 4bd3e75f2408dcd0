"""What a vehicle's last position says about where it can be, and when."""

from fleetstream.rules.geo import metres
from fleetstream.scheduler.planning.legs import travel_s
from fleetstream.scheduler.planning.network import Vertiport
from fleetstream.scheduler.planning.plans import Plan
from fleetstream.scheduler.planning.schedule import Position, Schedule
from fleetstream.settings.scheduler import seconds

_MARGIN_M = 75  # a vehicle that stands this far outside the radius may owe it to its tracker


def current_position(schedule: Schedule, vehicle_id: str, now: int) -> Position | None:
    position = schedule.positions.get(vehicle_id)
    is_current = position and position.time_ms >= (now - seconds(schedule.settings.watch_after)) * 1000
    return position if is_current and vehicle_id in schedule.network.vehicles else None


def is_at(position: Position, vertiport: Vertiport) -> bool:
    return apart_m(position, vertiport) <= vertiport.radius_m + _MARGIN_M


def soonest_at(schedule: Schedule, vehicle_id: str, vertiport_id: str, now: int) -> int | None:
    """By the straight way. None if it is there, or if nothing says that it is not."""
    position, place = (
        current_position(schedule, vehicle_id, now),
        schedule.network.vertiports.get(vertiport_id),
    )
    if not position or not place or is_at(position, place):
        return None
    way_s = travel_s(apart_m(position, place), schedule.network.vehicles[vehicle_id], schedule.settings)
    return max(min(position.time_ms // 1000, now) + way_s, now)


def is_on_the_way(schedule: Schedule, plan: Plan, left_ms: int) -> bool:
    """Whether at least half of the way that it has come from the origin has brought it nearer the target."""
    position, places = schedule.positions.get(plan.vehicle_id), schedule.network.vertiports
    origin, target = places.get(plan.origin_id), places.get(plan.target_id)
    if not position or position.time_ms < left_ms or not origin or not target:
        return False
    return apart_m(origin, target) - apart_m(position, target) >= apart_m(position, origin) / 2


def apart_m(one: Position | Vertiport, other: Vertiport) -> float:
    return metres(one.lat, one.lon, other.lat, other.lon)
