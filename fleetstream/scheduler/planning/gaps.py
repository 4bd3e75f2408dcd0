"""A vehicle's free time: from the end of one obligation to the start of the next."""

from bisect import bisect_left
from collections.abc import Iterator
from operator import attrgetter
from typing import NamedTuple

from fleetstream.scheduler.planning.calendars import Opening
from fleetstream.scheduler.planning.lateness import late_ends
from fleetstream.scheduler.planning.legs import Between
from fleetstream.scheduler.planning.network import Vehicle
from fleetstream.scheduler.planning.plans import Plan, Stand
from fleetstream.scheduler.planning.schedule import Schedule
from fleetstream.scheduler.planning.whereabouts import soonest_at

REACH_S = 12 * 3600  # how long before and after a loaded leg its deadheads may be


class Gap(NamedTuple):
    since: int
    until: int
    from_id: str  # the vertiport where the vehicle is
    to_id: str  # the one where it must be at the end
    spare: list[Plan]  # the deadheads that take it there now, and that a new itinerary may replace
    between: Between


class Timeline:
    """`settled` is the time before which nothing may be added or taken away.

    A vehicle that is seen elsewhere may reach its place `slack_s` late.
    """

    def __init__(
        self, schedule: Schedule, vehicle: Vehicle, now: int, settled: int, slack_s: int = 0
    ) -> None:
        self._schedule, self._vehicle, self._now = schedule, vehicle, now
        self._settled, self._slack_s = settled, slack_s
        self._plans = schedule.of_vehicle[vehicle.id]
        self._late_ends = late_ends(schedule, vehicle.id, now)
        self._vertiports = schedule.network.vertiports

    def gaps(self, since: int, until: int) -> Iterator[Gap]:
        """Those that overlap the range, in order."""
        for opening in self._vehicle.calendar.openings(since - REACH_S, until + REACH_S):
            if opening[0] < until and since < opening[1]:
                for gap in self.gaps_in(opening):
                    if gap.since >= until:
                        return
                    if since < gap.until:
                        yield gap

    def gaps_in(self, opening: Opening, without: Plan | None = None) -> Iterator[Gap]:
        """Also those with no time in them. `without` is a loaded leg to count as spare."""
        opens, closes = opening
        first = bisect_left(self._plans, opens, key=attrgetter("start_s"))
        free, place, landed = self._after(self._plans[first - 1] if first else None, opens)
        spare: list[Plan] = []
        for plan in self._plans[first:]:
            is_spare = plan.deadhead and plan.start_s >= self._settled and not plan.has_left
            if plan is without or (is_spare and plan.end_s <= closes):
                spare.append(plan)
                continue
            yield Gap(
                free,
                min(plan.start_s, closes),
                place,
                plan.origin_id,
                spare,
                Between(landed, plan.first_stand),
            )
            if plan.end_s > closes:
                return
            (free, place, landed), spare = self._after(plan, opens), []
        yield Gap(free, closes, place, self._vehicle.hangar_id, spare, Between(landed))

    def _after(self, plan: Plan | None, opens: int) -> tuple[int, str, Stand | None]:
        place = plan.target_id if plan and plan.target_id in self._vertiports else self._vehicle.hangar_id
        landed = Stand(plan.target_pad_id, self._late_ends.get(plan.id, plan.end_s)) if plan else None
        back = (soonest_at(self._schedule, self._vehicle.id, place, self._now) or 0) - self._slack_s
        return max(opens, self._settled, back, landed.time_s if landed else 0), place, landed
