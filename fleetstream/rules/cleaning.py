"""The rules that judge a fix by its neighbours: duplicates and spikes."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.rules.arrays import NEVER, Ints, Mask, Reals, Records, changes, ends
from fleetstream.rules.geo import METRES_PER_DEGREE, haversine_m
from fleetstream.rules.schema import REPORTED
from fleetstream.rules.settings import RuleSettings
from fleetstream.rules.track import Track

# The last fix that was judged, spike or not: the next fix's neighbour.
JUDGED = np.dtype([("time", "i8"), ("lat", "f8"), ("lon", "f8"), ("jumped", "?")])
NONE_JUDGED = np.array((NEVER, 0, 0, False), JUDGED)

_COMPARED = [*REPORTED.names[2:], "source", "position", "point"]


def find_duplicates(track: Track) -> Mask:
    """Of fixes with one vehicle and time, all but the least."""
    new_time = track.first | changes(track.time)
    duplicate = ~(new_time & ends(new_time))
    tied = np.flatnonzero(duplicate)
    if len(tied):
        present = set(track.table.schema.names)
        keys = {name: track.table[name].take(track.row[tied]) for name in _COMPARED if name in present}
        keys["tags"] = pc.binary_join(keys["tags"], "\0")  # Arrow cannot sort lists
        keys = {"tie": np.cumsum(new_time[tied])} | keys
        order = pc.sort_indices(pa.table(keys), [(name, "ascending") for name in keys]).to_numpy()
        duplicate[tied[order[new_time[tied]]]] = False
    return duplicate


def find_spikes(track: Track, judged: Records, may_hold: Mask, settings: RuleSettings) -> tuple[Mask, Mask]:
    """The spikes, and the fixes held because only the next one can tell. Updates `judged`."""
    time, lat, lon = track.time, track.lat, track.lon
    from_time = track.before(time, judged["time"])
    from_lat, from_lon = track.before(lat, judged["lat"]), track.before(lon, judged["lon"])

    # No way is longer than along a meridian and then a parallel, so most steps need no measuring.
    at_most_m = (np.abs(lat - from_lat) + np.abs(lon - from_lon)) * (1.001 * METRES_PER_DEGREE)
    far = np.flatnonzero((at_most_m > settings.spike_distance_m) & (from_time != NEVER))
    step_m = haversine_m(from_lat[far], from_lon[far], lat[far], lon[far])
    jumps = np.zeros(len(track), dtype=bool)
    jumps[far] = (step_m > settings.spike_distance_m) & _too_fast(
        step_m, time[far] - from_time[far], settings
    )

    b = np.flatnonzero(jumps[:-1] & jumps[1:] & ~track.last[:-1])
    past_m = haversine_m(from_lat[b], from_lon[b], lat[b + 1], lon[b + 1])
    spike = np.zeros(len(track), dtype=bool)
    spike[b] = ~_too_fast(past_m, time[b + 1] - from_time[b], settings)

    held = jumps & track.last & may_hold[track.vehicle]
    newest = np.flatnonzero((track.last | np.roll(held, -1)) & ~held)
    for name, values in (("time", time), ("lat", lat), ("lon", lon), ("jumped", jumps & track.last)):
        judged[name][track.vehicle[newest]] = values[newest]
    judged["jumped"][track.vehicle[held]] = False
    return spike, held


def _too_fast(metres: Reals, elapsed_ms: Ints, settings: RuleSettings) -> Mask:
    return metres * 3600 > float(settings.spike_speed_kmh) * elapsed_ms
