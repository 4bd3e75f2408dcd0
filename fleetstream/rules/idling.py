"""Events for a vehicle that idles past a set time, and for the end of it."""

import numpy as np
import pyarrow as pa

from fleetstream.rules import ids, schema
from fleetstream.rules.arrays import NEVER, Column, Records
from fleetstream.rules.motion import Motion
from fleetstream.rules.places import IDLING
from fleetstream.rules.rollup import Groups
from fleetstream.rules.signals import ON
from fleetstream.rules.spells import Conditions, follow_spells


def idling_events(carried: Records, motion: Motion, vehicle_ids: Column, least_ms: int) -> pa.Table:
    """Updates `carried`."""
    idles, steps = motion.state == IDLING, motion.steps
    stays = (steps.since != NEVER) & (steps.distance_m == 0)
    unused = np.full(len(idles), np.nan)
    conditions = Conditions(
        idles, stays & (motion.ignition == ON), motion.starts_span | (idles & ~stays), unused, unused
    )
    began, ended = follow_spells(carried, motion, conditions, least_ms, until_next_fix=True)
    return _rows(vehicle_ids, (began, False), (ended, True))


def idling_ends(carried: Records, vehicle_ids: Column) -> pa.Table:
    """Of the spells that are open."""
    return _rows(vehicle_ids, (Groups(np.arange(len(carried)), carried).where(carried["announced"]), True))


def _rows(vehicle_ids: Column, *spells_and_ends: tuple[Groups, bool]) -> pa.Table:
    events = []
    for spells, is_end in spells_and_ends:
        details = spells.values[["start", "end", "lat", "lon"]].tolist()
        for vehicle, (start, end, lat, lon) in zip(spells.vehicle.tolist(), details, strict=True):
            told = (
                (end, "IDLING_END", lat, lon, (end - start) / 1000)
                if is_end
                else (start, "IDLING_START", lat, lon, None)
            )
            events.append((vehicle, start, is_end, told))
    rows = [
        (ids.event_id(kind, vehicle_ids[vehicle], time), vehicle_ids[vehicle], time, kind, *rest)
        for vehicle, _, _, (time, kind, *rest) in sorted(events)
    ]
    return schema.table_of(rows, schema.IDLING_EVENTS)
