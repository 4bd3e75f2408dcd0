"""The rows of the `fixes` table: what a device said, and what the rules made of it."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.rules import schema
from fleetstream.rules.arrays import Ints, column_at, fixed_text_array, real_array
from fleetstream.rules.motion import STATE_NAMES, Motion

_ALL = slice(None)


def tagged_fixes(motion: Motion, which: Ints | slice = _ALL) -> pa.Table:
    track = motion.track
    derived = {
        "speed_kmh": real_array(motion.speed_kmh[which]),
        "state": STATE_NAMES.take(motion.state[which]),
        "span_id": fixed_text_array(motion.span_id[which]),
        "distance_m": motion.distance_m[which],
        "speed_reported": motion.speed_reported[which],
        "overruled_speed_kmh": real_array(motion.overruled_kmh[which]),
    }
    rows = pa.array(track.row[which])
    received = "point" in track.table.schema.names
    kept = schema.RECEIVED_FIXES if received else schema.FIXES
    columns = [
        derived[name] if name in derived else column_at(track.table[name], rows) for name in kept.names
    ]
    return pa.table(columns, schema=kept)


def retagged(old: Motion, new: Motion) -> tuple[pa.Table, pa.Table]:
    """Of two runs over one table: the fixes that only `old` kept, and those that `new` added or changed."""
    place = np.full(len(new.track.table), -1)
    place[old.track.row] = np.arange(len(old.track))
    in_both = np.flatnonzero(place[new.track.row] >= 0)
    before = place[new.track.row[in_both]]

    speed, old_speed = new.speed_kmh[in_both], old.speed_kmh[before]
    same = (speed == old_speed) | (np.isnan(speed) & np.isnan(old_speed))
    for name in ("state", "span_id", "distance_m", "speed_reported"):
        same &= getattr(new, name)[in_both] == getattr(old, name)[before]
    if not new.track.table["owner_id"].equals(old.track.table["owner_id"]):
        rows = new.track.row[in_both]
        ours, theirs = (run.track.table["owner_id"].take(rows).fill_null("") for run in (new, old))
        same &= pc.equal(ours, theirs).to_numpy()
    dropped, changed = np.ones(len(old.track), bool), np.ones(len(new.track), bool)
    dropped[before], changed[in_both[same]] = False, False
    return tagged_fixes(old, np.flatnonzero(dropped)), tagged_fixes(new, np.flatnonzero(changed))
