"""What must hold of any schedule, checked the slow and obvious way."""

from itertools import combinations

import numpy as np
import shapely

from fleetstream.rules.geo import METRES_PER_DEGREE


def positions_m(path, departure, arrival, times):
    """Near the equator, where a degree is as long either way."""
    points = np.array(path)[:, :2] * METRES_PER_DEGREE
    flown = np.concatenate([[0], np.cumsum(np.hypot(*np.diff(points, axis=0).T))])
    along = (times - departure) / (arrival - departure) * flown[-1]
    return np.interp(along, flown, points[:, 0]) + 1j * np.interp(along, flown, points[:, 1])


def closest_m(*flights):
    """Each is a path, a departure and an arrival."""
    since, until = max(flight[1] for flight in flights), min(flight[2] for flight in flights)
    if since >= until:
        return np.inf
    one, other = (
        positions_m(*flight, np.linspace(since, until, 20 * (until - since) + 1)) for flight in flights
    )
    return abs(one - other).min()


def audit(network, plans, separation_m=50, pad_change_s=120):
    for vehicle in network.vehicles.values():
        where, pad, free = vehicle.hangar_id, None, 0
        for plan in (plan for plan in plans if plan.vehicle_id == vehicle.id):
            assert plan.origin_id == where, f"{vehicle.name} has to teleport"
            assert plan.start_s >= free, f"{vehicle.name} is booked twice"
            assert vehicle.calendar.is_open(plan.start_s, plan.end_s)
            assert pad in (None, plan.origin_pad_id) or plan.start_s >= free + pad_change_s, "it hops pads"
            for pad in (plan.origin_pad_id, plan.target_pad_id):
                assert network.pads[pad].kind in (None, "air" if vehicle.airborne else "ground")
            where, free = plan.target_id, plan.end_s
        assert where == vehicle.hangar_id, f"{vehicle.name} never gets home"

    held = set()
    for plan in plans:
        leaving = {
            (plan.origin_pad_id, second) for second in (plan.start_s, *range(plan.start_s, plan.departure_s))
        }
        landing = {
            (plan.target_pad_id, second) for second in (plan.end_s - 1, *range(plan.arrival_s, plan.end_s))
        }
        assert held.isdisjoint(leaving | landing), "a pad is booked twice"
        held |= leaving | landing
        for zone in network.zones.values():
            if zone.from_s < plan.arrival_s and plan.departure_s < zone.until_s:
                assert not zone.shape.intersects(shapely.LineString(plan.path))

    flown = [plan for plan in plans if network.vehicles[plan.vehicle_id].airborne]
    for flights in combinations([(plan.path, plan.departure_s, plan.arrival_s) for plan in flown], 2):
        assert closest_m(*flights) > separation_m - 0.1, "two flights come too close"
