"""What each fix says, given those before it: its span, speed, state and distance."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from fleetstream.rules import arcs, ids
from fleetstream.rules.arrays import NEVER, Column, Ints, Mask, Reals, Records, blank, sizes
from fleetstream.rules.limits import Limits
from fleetstream.rules.places import IDLING, NO_STATE, STATIONARY, Steps, follow_places
from fleetstream.rules.points import Points
from fleetstream.rules.signals import OFF, ON, UNKNOWN, Ignition
from fleetstream.rules.track import Track

STATE_NAMES = pa.array([None, "moving", "stationary", "idling"], pa.string())

SPAN_ID = np.dtype("S36")
NO_FIX = blank(
    time=("i8", NEVER),
    lat=("f8", np.nan),
    lon=("f8", np.nan),
    heading=("f8", np.nan),
    state=("i1", NO_STATE),
    span_id=(SPAN_ID, b""),
)


@dataclass(frozen=True)
class Motion:
    """One value per fix of the track."""

    track: Track
    steps: Steps
    starts_span: Mask
    span_id: Column
    speed_kmh: Reals  # NaN where there is none
    speed_reported: Mask
    overruled_kmh: Reals
    top_kmh: Reals  # the speed, where it may count as a top speed
    state: Column
    ignition: Column
    blur_m: Reals
    slack_m: Reals  # how much further than its margin the fix must be from a fence to have left it
    # The step from the previous fix. Times are zero at a span's first, but for `off_ms`.
    distance_m: Reals
    unseen_m: Reals
    elapsed_ms: Ints
    still_ms: Ints
    idling_ms: Ints
    off_ms: Ints
    state_before: Column
    # The vehicle's previous fix, in this span or not.
    time_before: Ints
    lat_before: Reals
    lon_before: Reals
    blur_before: Reals
    speed_before: Reals
    # By vehicle: the speed of its last fix before these, if it took the first of them to bear it out.
    confirmed_kmh: Reals

    @property
    def ignition_known(self) -> Mask:
        return np.not_equal(self.ignition, UNKNOWN)

    def add_confirmed_top(self, carried_top: Reals) -> Mask:
        """Raises the top speeds of the rows that are open, and says whose."""
        np.fmax(carried_top, self.confirmed_kmh, out=carried_top)
        raised: Mask = ~np.isnan(self.confirmed_kmh)
        return raised


def stands_still(state: Column) -> Mask:
    return state >= STATIONARY


def follow_motion(
    track: Track, ignition: Ignition, vehicle_ids: Column, last_fix: Records, place: Records, limits: Limits
) -> Motion:
    """Updates `last_fix` and `place`."""
    points, carried_blur, carried_speed = (
        Points.of(track, limits),
        place["blur"].copy(),
        place["speed"].copy(),
    )
    steps, confirmed_kmh = follow_places(points, track.vehicle, ignition.value == OFF, place, limits)

    time_before = track.before(track.time, last_fix["time"])
    starts_span = track.time - time_before > limits.span_gap_ms
    elapsed_ms = np.where(starts_span, 0, track.time - time_before)
    state = np.where((steps.state == STATIONARY) & (ignition.value == ON), np.int8(IDLING), steps.state)
    state_before = np.where(starts_span, np.int8(NO_STATE), track.before(state, last_fix["state"]))
    stood = stands_still(state_before)  # a state lasts until the next fix

    heading = track.reals("heading")
    lat, lon, headings = (
        (track.before(values, last_fix[name]), values)
        for name, values in (("lat", track.lat), ("lon", track.lon), ("heading", heading))
    )
    if len(
        long := np.flatnonzero((elapsed_ms >= limits.arcs_from_ms) & (steps.distance_m > limits.radius_m))
    ):
        steps.distance_m[long] += arcs.extra_m(
            *(np.array([a[long], b[long]]) for a, b in (lat, lon, headings))
        )

    motion = Motion(
        track=track,
        steps=steps,
        starts_span=starts_span,
        span_id=_span_ids(track, starts_span, vehicle_ids, last_fix),
        speed_kmh=steps.speed_kmh,
        speed_reported=~(np.isnan(points.speed) | steps.overruled),
        overruled_kmh=np.where(steps.overruled, points.speed, np.nan),
        top_kmh=steps.top_kmh,
        state=state,
        ignition=ignition.value,
        blur_m=points.blur,
        slack_m=steps.slack_m + points.accuracy,
        distance_m=steps.distance_m,
        unseen_m=steps.unseen_m,
        elapsed_ms=elapsed_ms,
        still_ms=elapsed_ms * stood,
        idling_ms=ignition.on_ms * stood,
        off_ms=ignition.off_ms,
        state_before=state_before,
        time_before=time_before,
        lat_before=lat[0],
        lon_before=lon[0],
        blur_before=track.before(points.blur, carried_blur),
        speed_before=track.before(steps.speed_kmh, carried_speed),
        confirmed_kmh=confirmed_kmh,
    )
    newest = np.flatnonzero(track.last)
    columns = (track.time, track.lat, track.lon, heading, state, motion.span_id)
    for name, values in zip(NO_FIX.dtype.names or (), columns, strict=True):
        last_fix[name][track.vehicle[newest]] = values[newest]
    return motion


def _span_ids(track: Track, starts_span: Mask, vehicle_ids: Column, last_fix: Records) -> Column:
    heads = np.flatnonzero(starts_span | track.first)
    names: Column = last_fix["span_id"][track.vehicle[heads]]
    vehicles, times = vehicle_ids[track.vehicle[starts_span]], track.time[starts_span].tolist()
    if times:
        names[starts_span[heads]] = ids.span_ids(vehicles, times)
    return names if len(heads) == len(track) else np.repeat(names, sizes(heads, len(track)))
