"""Whether plans that someone proposes keep every rule. They may come from a query, or from anywhere."""

from collections.abc import Sequence
from itertools import pairwise

from msgspec.structs import replace

from fleetstream.scheduler.errors import Conflict, Invalid
from fleetstream.scheduler.planning.legs import Legs, travel_s
from fleetstream.scheduler.planning.network import Network, Vehicle
from fleetstream.scheduler.planning.plans import Load, Plan, iso
from fleetstream.scheduler.planning.routes import crossed, length_m
from fleetstream.scheduler.planning.schedule import Schedule
from fleetstream.settings.scheduler import seconds


def resolved(network: Network, proposed: Sequence[Plan]) -> list[Plan]:
    """In order, with the network's own ids. Raises Invalid or NotFound unless they form one itinerary."""
    plans = sorted((_resolved(network, plan) for plan in proposed), key=lambda plan: plan.start_s)
    if sum(not plan.deadhead for plan in plans) != 1:
        raise Invalid(
            "an itinerary has exactly one plan with time to load and unload; the rest are deadheads"
        )
    for before, after in pairwise(plans):
        if before.vehicle_id != after.vehicle_id:
            raise Invalid("the plans of an itinerary are all for one vehicle")
        if before.end_s > after.start_s or before.target_id != after.origin_id:
            raise Invalid(
                f"the plan at {iso(after.start_s)} does not start after and where the last one ends"
            )
    return plans


def checked(schedule: Schedule, plan: Plan, load: Load) -> Plan:
    """With a path, if it had none. Raises Conflict. The vehicle's other plans are not looked at."""
    vehicle = schedule.network.vehicles[plan.vehicle_id]
    if not vehicle.can_carry(load):
        raise Conflict(
            f"{vehicle.name} has {vehicle.seats} seats and {vehicle.payload_g / 1000:g} kg of payload"
        )
    if not plan.path:
        legs = Legs(schedule, plan.departure_s, plan.arrival_s)
        clear = [route for route in legs.routes(vehicle, plan.origin_id, plan.target_id) if not route.crosses]
        if not clear:
            raise Conflict(f"no route at {iso(plan.departure_s)} keeps out of the zones")
        plan = replace(plan, path=clear[0].path)
    fault = network_fault(schedule, plan) or _handling_fault(schedule, plan)
    if fault := fault or _traffic_fault(schedule, plan, vehicle):
        raise Conflict(f"the plan at {iso(plan.start_s)}: {fault}")
    return plan


def network_fault(schedule: Schedule, plan: Plan) -> str | None:
    """What the network has against a plan, whatever else is booked."""
    network = schedule.network
    vehicle = network.vehicles[plan.vehicle_id]
    for vertiport_id, point in ((plan.origin_id, plan.path[0]), (plan.target_id, plan.path[-1])):
        vertiport = network.vertiports[vertiport_id]
        centre = (vertiport.lon, vertiport.lat, 0)
        if point[:2] != centre[:2] and length_m((point, centre)) > vertiport.radius_m:
            return f"its path does not reach {vertiport.name}"
    if plan.travel_s < (needed := travel_s(length_m(plan.path), vehicle, schedule.settings)):
        return f"{vehicle.name} needs {needed} s for the path, not {plan.travel_s}"
    if not vehicle.calendar.is_open(plan.start_s, plan.end_s):
        return f"{vehicle.name} is off duty"
    for pad_id, since, until in plan.holds():
        if not network.pads[pad_id].takes(vehicle.kind):
            return f"pad {network.pad_label(pad_id)} takes no {vehicle.kind} vehicles"
        if not network.pads[pad_id].calendar.is_open(since, until):
            return f"pad {network.pad_label(pad_id)} is closed"
    active = [zone for zone in network.zones.values() if zone.is_active(plan.departure_s, plan.arrival_s)]
    return next((f"its path crosses the zone {zone.name}" for zone in crossed(plan.path, active)), None)


def _handling_fault(schedule: Schedule, plan: Plan) -> str | None:
    loading_s, unloading_s = seconds(schedule.settings.loading), seconds(schedule.settings.unloading)
    is_rushed = plan.departure_s - plan.start_s < loading_s or plan.end_s - plan.arrival_s < unloading_s
    if is_rushed and not plan.deadhead:
        return f"loading takes {loading_s} s and unloading {unloading_s} s"
    return None


def _traffic_fault(schedule: Schedule, plan: Plan, vehicle: Vehicle) -> str | None:
    for pad_id, since, until in plan.holds():
        if any(holder != vehicle.id for _, _, holder in schedule.holds(pad_id, since, until)):
            return f"pad {schedule.network.pad_label(pad_id)} is taken"
    time, separation_m = plan.departure_s, schedule.settings.separation_m * vehicle.airborne
    for first, last, other in schedule.traffic.blocks(plan.path, plan.travel_s, time, time, separation_m):
        if first <= time <= last and other != vehicle.id:
            return f"it would come within {separation_m:g} m of {schedule.network.vehicles[other].name}"
    return None


def _resolved(network: Network, plan: Plan) -> Plan:
    origin, target = network.pad(plan.origin_pad_id), network.pad(plan.target_pad_id)
    for pad, stated in ((origin, plan.origin_id), (target, plan.target_id)):
        if stated and network.vertiport(stated).id != pad.vertiport_id:
            raise Invalid(f"pad {network.pad_label(pad.id)} is not at the vertiport {stated}")
    if origin.vertiport_id == target.vertiport_id:
        raise Invalid("a plan's origin and target are the same vertiport")
    return replace(
        plan,
        vehicle_id=network.vehicle(plan.vehicle_id).id,
        origin_id=origin.vertiport_id,
        origin_pad_id=origin.id,
        target_id=target.vertiport_id,
        target_pad_id=target.id,
    )
