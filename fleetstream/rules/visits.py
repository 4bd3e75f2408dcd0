"""A visit begins at the first fix inside a fence, and ends at the first fix beyond its margin."""

from dataclasses import dataclass
from itertools import chain
from operator import attrgetter

import numpy as np

from fleetstream.rules.arrays import FOREVER, NEVER, Column, Ints, Records, changes, ends, expand
from fleetstream.rules.fence_events import FenceEvents, Place, Visit
from fleetstream.rules.fence_set import FenceSet
from fleetstream.rules.motion import Motion

_NO_EXIT = -1


@dataclass(frozen=True)
class Stays:
    """The visits that a batch touches. `first` to `last` are the fixes during which each is open."""

    vehicle: Ints
    slot: Ints
    first: Ints
    last: Ints
    ended: Column
    carried: Ints  # its place among the visits that were open before the batch, or -1


def follow_visits(
    fences: FenceSet,
    motion: Motion,
    epoch: Ints,
    inside: tuple[Ints, Ints],
    visits: Column,
    events: FenceEvents,
) -> Stays:
    """Adds to `events`, and updates `visits`, which holds a tuple of open visits for each vehicle.

    `inside` pairs fixes with the slots of the fences that hold them.
    """
    track = motion.track
    carried, carried_vehicle, carried_slot = _open_visits(fences, visits, track.vehicle[track.first])
    stays = _stays(fences, motion, epoch, inside, carried_vehicle, carried_slot)

    # Most visits simply go on, and need no look at them one by one.
    settled = np.array([*map(attrgetter("announced"), carried), False])[stays.carried]
    news = np.flatnonzero(stays.ended | ~settled)
    first, last, ended = stays.first[news], stays.last[news], stays.ended[news]
    closing = last + ended
    slot = fences.slot_at(stays.slot[news], epoch[closing])
    start = np.maximum(first, 0)
    initial = (motion.time_before[start] == NEVER) | fences.shapes.hold_surely(
        stays.slot[news], motion.lat_before[start], motion.lon_before[start], motion.blur_before[start]
    )
    columns = (
        *(stays.vehicle[news], stays.carried[news], stays.slot[news], slot, initial, ended),
        *(fences.applies(slot, track.time[closing], epoch[closing]), epoch[closing]),
    )
    places = (
        _places(track.time, track.lat, track.lon, start),
        _places(motion.time_before, motion.lat_before, motion.lon_before, closing),
        _places(track.time, track.lat, track.lon, closing),
    )
    for vehicle, nth, first_slot, at, is_initial, is_over, applies, when, entered, before, newest in zip(
        *(column.tolist() for column in columns), *places, strict=True
    ):
        visit = carried[nth] if nth >= 0 else Visit.begun(fences, first_slot, entered, is_initial)
        others = tuple(other for other in visits[vehicle] if other.lineage != visit.lineage)
        if is_over:
            ending = (newest, "left") if applies else _ending(fences, at, before, when, newest.time)
            place, reason = ending or (before, "deleted")
            events.end(vehicle, visit, place, reason)
            visits[vehicle] = others
            continue
        if newest.time - visit.start_ms >= visit.dwell_ms:
            events.enter(vehicle, visit)
            visit = visit._replace(announced=True)
        visits[vehicle] = (*others, visit)
    return stays


def end_visits(
    fences: FenceSet, visits: Column, last_fix: Records, epoch: Ints, clock_ms: Ints, events: FenceEvents
) -> None:
    """The exits from fences that were deleted or have expired, for vehicles that have sent no fix since."""
    carried, vehicle, slot = _open_visits(fences, visits.copy(), np.arange(len(visits)))
    slot = fences.slot_at(slot, epoch[vehicle])
    terms = fences.terms.take(slot)
    for nth in np.flatnonzero(
        (terms["until"] <= epoch[vehicle]) | (terms["valid_until"] <= clock_ms[vehicle])
    ):
        owner = int(vehicle[nth])
        last = Place(*last_fix[["time", "lat", "lon"]][owner].item())
        if ending := _ending(fences, int(slot[nth]), last, int(epoch[owner]), int(clock_ms[owner])):
            events.end(owner, carried[nth], *ending)


def cut_visits(
    fences: FenceSet, visits: Column, last_fix: Records, epoch: Ints, break_ms: Ints, events: FenceEvents
) -> None:
    """The exits of vehicles that start afresh. Each is at the last fix before the break."""
    carried, vehicles, slots = _open_visits(fences, visits.copy(), np.arange(len(visits)))
    slots = fences.slot_at(slots, epoch[vehicles])
    for visit, vehicle, slot in zip(carried, vehicles.tolist(), slots.tolist(), strict=True):
        last = Place(*last_fix[["time", "lat", "lon"]][vehicle].item())
        lapsed = _ending(fences, slot, last, int(epoch[vehicle]), int(break_ms[vehicle]) - 1)
        events.end(vehicle, visit, *(lapsed or (last, "cut_off")))


def _ending(fences: FenceSet, slot: int, last: Place, epoch: int, clock_ms: int) -> tuple[Place, str] | None:
    """Whichever came first of expiry and deletion. `last` is the last fix that the fence applied to."""
    version = fences.version(slot)
    deleted = version.until <= epoch
    valid_until = FOREVER if version.fence.valid_until_ms is None else version.fence.valid_until_ms
    if valid_until <= (version.retired_ms if deleted else clock_ms):
        return last._replace(time=max(valid_until, last.time)), "expired"
    return (last, "deleted") if deleted else None


def _places(time: Ints, lat: Column, lon: Column, fixes: Ints) -> list[Place]:
    return list(map(Place, time[fixes].tolist(), lat[fixes].tolist(), lon[fixes].tolist()))


def _open_visits(fences: FenceSet, visits: Column, vehicles: Ints) -> tuple[list[Visit], Ints, Ints]:
    by_vehicle = visits[vehicles].tolist()
    found: list[Visit] = list(chain.from_iterable(by_vehicle))
    owners = vehicles.repeat(np.fromiter(map(len, by_vehicle), np.int64, len(by_vehicle)))
    lineages = list(map(attrgetter("lineage"), found))
    slot_of = {lineage: fences.oldest_slot(lineage) for lineage in set(lineages)}
    if None in slot_of.values():  # deleted long ago, and its exit given then
        for vehicle in set(owners.tolist()):
            visits[vehicle] = tuple(visit for visit in visits[vehicle] if slot_of[visit.lineage] is not None)
        return _open_visits(fences, visits, vehicles)
    return found, owners, np.fromiter(map(slot_of.__getitem__, lineages), np.int64, len(found))


def _stays(
    fences: FenceSet,
    motion: Motion,
    epoch: Ints,
    inside: tuple[Ints, Ints],
    carried_vehicle: Ints,
    carried_slot: Ints,
) -> Stays:
    track, (fix, slot) = motion.track, inside
    # An open visit counts as a fix inside, just before the vehicle's first.
    carried = np.concatenate([np.full(len(fix), -1), np.arange(len(carried_slot))])
    vehicle = np.concatenate([track.vehicle[fix], carried_vehicle])
    fix = np.concatenate([fix, np.searchsorted(track.vehicle, carried_vehicle) - 1])
    slot = np.concatenate([slot, carried_slot])
    lineage = fences.terms["lineage"][slot]
    order = np.argsort(lineage * (len(track) + track.vehicle[-1] + 2) + fix + vehicle)
    carried, vehicle, fix, slot = carried[order], vehicle[order], fix[order], slot[order]

    # Between two fixes inside, and after the last, look for one beyond the margin.
    new_pair = changes(lineage[order]) | changes(vehicle)
    final = ends(new_pair)
    limit = np.roll(fix, -1)
    limit[final] = np.searchsorted(track.vehicle, vehicle[final], side="right")
    exit_fix = _first_beyond(fences, motion, epoch, slot, fix + 1, limit)

    begins = new_pair | np.roll(exit_fix != _NO_EXIT, 1)
    head, tail = np.flatnonzero(begins), np.flatnonzero(ends(begins))
    ended = exit_fix[tail] != _NO_EXIT
    last = np.where(ended, exit_fix[tail], limit[tail]) - 1
    return Stays(vehicle[head], slot[head], fix[head], last, ended, carried[head])


def _first_beyond(
    fences: FenceSet, motion: Motion, epoch: Ints, slot: Ints, start: Ints, limit: Ints
) -> Ints:
    """Distance to an edge is costly and the first fix outside is mostly far enough: look in growing steps."""
    track, found = motion.track, np.full(len(slot), _NO_EXIT)
    looking, step = np.flatnonzero(start < limit), 1
    while len(looking):
        gap, fix = expand(start[looking], np.minimum(limit[looking] - start[looking], step))
        at = fences.slot_at(slot[looking][gap], epoch[fix])
        beyond = ~fences.applies(at, track.time[fix], epoch[fix])
        margin_m = fences.terms["margin_m"][at] + motion.slack_m[fix]
        beyond |= fences.shapes.farther_than(margin_m, at, track.lat[fix], track.lon[fix])
        gap, fix = gap[beyond], fix[beyond]
        earliest = changes(gap)
        found[looking[gap[earliest]]] = fix[earliest]
        start[looking] += step
        looking, step = looking[(found[looking] == _NO_EXIT) & (start[looking] < limit[looking])], step * 4
    return found
