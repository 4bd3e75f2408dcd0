"""A crossing: the line between two fixes outside a fence passes through it."""

import numpy as np
import shapely

from fleetstream.rules.arrays import Column, Ints, Reals, expand
from fleetstream.rules.fence_events import FenceEvents, Place, Visit
from fleetstream.rules.fence_set import FenceSet
from fleetstream.rules.geo import nearest_turn
from fleetstream.rules.motion import Motion
from fleetstream.rules.rule_state import RuleState
from fleetstream.rules.visits import Stays


def find_crossings(
    fences: FenceSet, motion: Motion, epoch: Ints, rule_state: RuleState, stays: Stays, events: FenceEvents
) -> None:
    track = motion.track
    ends = [nearest_turn(motion.lon_before, track.lon), motion.lat_before, track.lon, track.lat]
    lines = np.column_stack(ends).reshape(-1, 2, 2)
    fix, slot = _candidates(fences, motion, epoch, rule_state.vehicle_ids, lines)
    fix, slot = fences.of_their_owners(fix, slot, track, rule_state.owner)

    # A step that begins, continues or ends a visit is no crossing, and neither is one too short to dwell.
    first: Ints = stays.first + (stays.carried >= 0)
    stay, member = expand(first, stays.last + stays.ended + 1 - first)
    lineage = fences.terms["lineage"]
    keep = ~np.isin(lineage[slot] * len(track) + fix, lineage[stays.slot[stay]] * len(track) + member)
    keep &= ~motion.starts_span[fix] & (fences.terms["dwell_ms"][slot] == 0)
    keep &= (motion.blur_m[fix] == 0) & (motion.blur_before[fix] == 0)
    keep &= fences.applies(slot, track.time[fix], epoch[fix])
    keep &= ~fences.shapes.hold(slot, motion.lat_before[fix], motion.lon_before[fix])
    fix, slot = fix[keep], slot[keep]

    crossed = fences.shapes.crossed_by(slot, lines[fix])
    for at, fence in zip(fix[crossed].tolist(), slot[crossed].tolist(), strict=True):
        place = Place(int(track.time[at]), float(track.lat[at]), float(track.lon[at]))
        events.cross(int(track.vehicle[at]), Visit.begun(fences, fence, place, initial=False))


def _candidates(
    fences: FenceSet, motion: Motion, epoch: Ints, vehicle_ids: Column, lines: Reals
) -> tuple[Ints, Ints]:
    own_fix, own_slot = fences.own_fences(motion.track, epoch, vehicle_ids)
    shared, _ = fences.shared_fences(epoch)
    steps = np.flatnonzero(~motion.starts_span)
    if not len(shared) or not len(steps):
        return own_fix, own_slot
    box = fences.shapes.outline.take(shared)
    turns = [
        shapely.box(box["west"] + turn, box["south"], box["east"] + turn, box["north"])
        for turn in (-360, 0, 360)
    ]
    step, found = shapely.STRtree(np.concatenate(turns)).query(shapely.linestrings(lines[steps]))
    step, found = np.divmod(np.unique(step * len(shared) + found % len(shared)), len(shared))
    return np.concatenate([own_fix, steps[step]]), np.concatenate([own_slot, shared[found]])
