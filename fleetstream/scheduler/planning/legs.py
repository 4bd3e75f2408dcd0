"""Finding a time for one leg: a free pad at each end, no zone in the way and no other flight too close."""

import math
from functools import lru_cache
from operator import attrgetter
from typing import NamedTuple

from fleetstream.scheduler.planning.blocks import Blocks
from fleetstream.scheduler.planning.network import FOREVER, Pad, Vehicle, Vertiport
from fleetstream.scheduler.planning.plans import Plan, Stand
from fleetstream.scheduler.planning.routes import Route, ZoneChoice, length_m, routes_between
from fleetstream.scheduler.planning.schedule import Schedule
from fleetstream.settings.scheduler import SchedulerSettings, seconds

_PAGE_S = 1800  # what blocks a leg is worked out for this much time at once


def travel_s(metres: float, vehicle: Vehicle, settings: SchedulerSettings) -> int:
    moving_s = math.ceil(metres / (vehicle.speed_mps or settings.speed_mps) - 1e-6)
    return max(seconds(settings.leg_overhead) + moving_s, 2)


@lru_cache(maxsize=100_000)
def _straight_m(lon: float, lat: float, to_lon: float, to_lat: float) -> float:
    return length_m(((lon, lat, 0), (to_lon, to_lat, 0)))


class _Page(NamedTuple):
    way: Blocks
    origin_pads: dict[str, Blocks]
    target_pads: dict[str, Blocks]


class Between(NamedTuple):
    """The stands before and after a leg, where it has them. To use another pad takes `pad_change`."""

    landed: Stand | None = None
    leaves: Stand | None = None


_FREELY = Between()
_Window = tuple[int, int]  # the first and last second at which a leg may leave


class _Passage:
    """One route at one pace. It serves every vehicle that has this pace."""

    def __init__(
        self, schedule: Schedule, ends: tuple[str, str], route: Route, vehicle: Vehicle, deadhead: bool
    ) -> None:
        settings = schedule.settings
        self._schedule, self._ends, self._route, self._deadhead = schedule, ends, route, deadhead
        self._pads = [schedule.network.pads_for(vehicle.kind, end) for end in ends]
        self._pad_change_s = seconds(settings.pad_change)
        self._separation_m = settings.separation_m if vehicle.airborne else 0
        self._loading_s = 0 if deadhead else seconds(settings.loading)
        self._unloading_s = 0 if deadhead else seconds(settings.unloading)
        self._travel_s = travel_s(route.length_m, vehicle, settings)
        self._pages: dict[int, _Page] = {}

    def nearest(
        self, vehicle: Vehicle, since: int, until: int, direction: int, between: Between
    ) -> Plan | None:
        after_leaving_s = self._travel_s + self._unloading_s
        first, last = since + self._loading_s, until - after_leaving_s
        landed, leaves = between
        # The windows for the pads other than the stands' own.
        windows = (
            (landed.time_s + self._pad_change_s + self._loading_s if landed else first, last),
            (first, leaves.time_s - self._pad_change_s - after_leaving_s if leaves else last),
        )

        def clear_on(pad_id: str, blocks: Blocks, time: int, stand: Stand | None, window: _Window) -> int:
            if stand is None or stand.pad_id == pad_id:
                return blocks.clear_from(time, direction, vehicle.id)
            time = max(time, window[0]) if direction > 0 else min(time, window[1])
            time = blocks.clear_from(time, direction, vehicle.id)
            return time if window[0] <= time <= window[1] else direction * FOREVER

        time, nearest = (first, min) if direction > 0 else (last, max)
        while first <= time <= last:
            page = self._page(time // _PAGE_S)
            clear = page.way.clear_from(time, direction, vehicle.id)
            chosen = []
            for pads, stand, window in zip(
                (page.origin_pads, page.target_pads), between, windows, strict=True
            ):
                clears = {pad_id: clear_on(pad_id, pads[pad_id], clear, stand, window) for pad_id in pads}
                clear = nearest(clears.values())
                liked = (stand.pad_id if stand else "", vehicle.bay_id or "", *clears)
                chosen.append(next(pad_id for pad_id in liked if clears.get(pad_id) == clear))
            if clear == time:
                return self._plan(vehicle, time, *chosen)
            time = clear
        return None

    def _plan(self, vehicle: Vehicle, time: int, origin_pad_id: str, target_pad_id: str) -> Plan:
        return Plan(
            vehicle_id=vehicle.id,
            origin_id=self._ends[0],
            origin_pad_id=origin_pad_id,
            target_id=self._ends[1],
            target_pad_id=target_pad_id,
            start_s=time - self._loading_s,
            departure_s=time,
            arrival_s=time + self._travel_s,
            end_s=time + self._travel_s + self._unloading_s,
            path=self._route.path,
            deadhead=self._deadhead,
        )

    def _page(self, number: int) -> _Page:
        if number not in self._pages:
            since, until, travel = number * _PAGE_S, (number + 1) * _PAGE_S, self._travel_s
            way = self._schedule.traffic.blocks(self._route.path, travel, since, until, self._separation_m)
            way += [(zone.from_s - travel + 1, zone.until_s - 1, "") for zone in self._route.crosses]
            leaving = (0, 1) if self._deadhead else (-self._loading_s, 0)
            arriving = (travel - 1, travel) if self._deadhead else (travel, travel + self._unloading_s)
            origin, target = self._pads
            self._pages[number] = _Page(
                Blocks(way),
                {pad.id: self._pad_blocks(pad, since, until, *leaving) for pad in origin},
                {pad.id: self._pad_blocks(pad, since, until, *arriving) for pad in target},
            )
        return self._pages[number]

    def _pad_blocks(self, pad: Pad, since: int, until: int, needed_from: int, needed_until: int) -> Blocks:
        """The pad is needed for a range of seconds, counted from the departure."""
        since, until = since + needed_from, until + needed_until
        taken = [*self._schedule.holds(pad.id, since, until)]
        taken += [(start, end, "") for start, end in pad.calendar.closures(since, until)]
        return Blocks((start - needed_until + 1, end - needed_from - 1, by) for start, end, by in taken)


class Legs:
    """Good for legs from `since` to `until`, for as long as the schedule does not change."""

    def __init__(self, schedule: Schedule, since: int, until: int) -> None:
        self._schedule = schedule
        self._zones = ZoneChoice(schedule.network.zones.values(), since, until)
        self._passages: dict[tuple[object, ...], list[_Passage]] = {}

    def earliest(
        self,
        vehicle: Vehicle,
        origin_id: str,
        target_id: str,
        since: int,
        until: int,
        between: Between = _FREELY,
        *,
        deadhead: bool,
    ) -> Plan | None:
        """The one that ends first."""
        passages = self._between(vehicle, origin_id, target_id, deadhead)
        found = (passage.nearest(vehicle, since, until, 1, between) for passage in passages)
        return min(filter(None, found), key=attrgetter("end_s"), default=None)

    def latest_deadhead(
        self, vehicle: Vehicle, origin_id: str, target_id: str, since: int, until: int, between: Between
    ) -> Plan | None:
        passages = self._between(vehicle, origin_id, target_id, True)
        found = (passage.nearest(vehicle, since, until, -1, between) for passage in passages)
        return max(filter(None, found), key=attrgetter("start_s"), default=None)

    def least_travel_s(self, vehicle: Vehicle, origin_id: str, target_id: str) -> int:
        if origin_id == target_id:
            return 0
        origin, target = self._vertiports(origin_id, target_id)
        metres = _straight_m(origin.lon, origin.lat, target.lon, target.lat)
        return travel_s(metres, vehicle, self._schedule.settings)

    def routes(self, vehicle: Vehicle, origin_id: str, target_id: str) -> list[Route]:
        settings = self._schedule.settings
        ends, altitude_m = self._vertiports(origin_id, target_id), settings.altitude_m * vehicle.airborne
        return routes_between(*ends, self._zones, settings.zone_margin_m, altitude_m)

    def _vertiports(self, origin_id: str, target_id: str) -> tuple[Vertiport, Vertiport]:
        return self._schedule.network.vertiports[origin_id], self._schedule.network.vertiports[target_id]

    def _between(self, vehicle: Vehicle, origin_id: str, target_id: str, deadhead: bool) -> list[_Passage]:
        key = (origin_id, target_id, deadhead, vehicle.speed_mps, vehicle.airborne)
        if key not in self._passages:
            has_pads = all(
                self._schedule.network.pads_for(vehicle.kind, end) for end in (origin_id, target_id)
            )
            self._passages[key] = [
                _Passage(self._schedule, (origin_id, target_id), route, vehicle, deadhead)
                for route in self.routes(vehicle, origin_id, target_id)
                if has_pads
            ]
        return self._passages[key]
