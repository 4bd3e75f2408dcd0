"""A transition is a change of state. It also sums up its run: the fixes until the next change."""

import numpy as np
import pyarrow as pa

from fleetstream.rules import schema
from fleetstream.rules.arrays import Records, changes, ends, fixed_text_array, time_array, to_millionths
from fleetstream.rules.motion import SPAN_ID, STATE_NAMES, Motion
from fleetstream.rules.places import NO_STATE
from fleetstream.rules.rollup import Groups, Rollup

ROLLUP = Rollup(
    {
        "span_id": ("first", SPAN_ID),
        "state": ("first", "i1"),
        "time": ("first", "i8"),
        "lat": ("first", "f8"),
        "lon": ("first", "f8"),
        "last_time": ("last", "i8"),
        "end_time": ("last", "i8"),
        "distance": ("sum", "f8"),
        "first_step": ("first", "f8"),
        "speed_sum": ("sum", "f8"),
        "first_speed": ("first", "f8"),
        "last_speed": ("last", "f8"),
        "max_speed": ("max", "f8"),
    }
)


def follow_runs(carried: Records, motion: Motion) -> Groups:
    track, speed = motion.track, np.where(np.isnan(motion.speed_kmh), 0, motion.speed_kmh)
    distance = to_millionths(motion.distance_m)
    columns = {
        "span_id": motion.span_id,
        "state": motion.state,
        "time": track.time,
        "lat": track.lat,
        "lon": track.lon,
        "last_time": track.time,
        "end_time": track.time,
        "distance": distance,
        "first_step": distance,
        "speed_sum": to_millionths(speed),
        "first_speed": speed,
        "last_speed": speed,
        "max_speed": motion.top_kmh,
    }
    motion.add_confirmed_top(carried["max_speed"])
    closed = ROLLUP.add(carried, track, motion.starts_span | (motion.state != motion.state_before), columns)

    if not len(closed):
        return closed

    # A state lasts until the span's next fix, which is the first of the next run.
    newest = ends(changes(closed.vehicle))
    following = np.minimum(np.arange(1, len(closed) + 1), len(closed) - 1)
    next_time, next_span = closed["time"][following], closed["span_id"][following]
    next_time[newest] = carried["time"][closed.vehicle[newest]]
    next_span[newest] = carried["span_id"][closed.vehicle[newest]]
    np.copyto(closed["end_time"], next_time, where=next_span == closed["span_id"])
    return closed


def transition_rows(runs: Groups, vehicle_ids: pa.Array) -> pa.Table:
    runs = runs.where(runs["state"] != NO_STATE)
    columns = {
        "span_id": fixed_text_array(runs["span_id"]),
        "vehicle_id": vehicle_ids.take(runs.vehicle),
        "time": time_array(runs["time"]),
        "state": STATE_NAMES.take(runs["state"]),
        "lat": runs["lat"],
        "lon": runs["lon"],
        "last_time": time_array(runs["last_time"]),
        "end_time": time_array(runs["end_time"]),
        "fixes": runs["fixes"],
        "distance_m": runs["distance"] / 1e6,
        "first_step_m": runs["first_step"] / 1e6,
        "speed_sum_kmh": runs["speed_sum"] / 1e6,
        "first_speed_kmh": runs["first_speed"],
        "last_speed_kmh": runs["last_speed"],
        "max_speed_kmh": np.fmax(runs["max_speed"], 0),
    }
    return pa.table(columns, schema.TRANSITIONS)
