"""The fixes that the map and the speed charts are drawn from."""

from collections.abc import Iterator
from concurrent.futures import Executor
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fleetstream.report.tables import Tables, as_text
from fleetstream.report.vehicles import Reals


def thin_tracks(
    tables: Tables, fixes_per_vehicle: Reals, trips: pa.Table, limit: int, pool: Executor
) -> pa.Table:
    """About `limit` fixes, evenly spaced along each track, plus both ends of each track and each trip.

    They are in order of vehicle and time. `joined` says that a fix is in the same span as the one before.
    """
    count = len(fixes_per_vehicle)
    share = _share_kept(fixes_per_vehicle, limit)
    trip_ends = np.concatenate([trips[name].to_numpy() for name in ("start_time", "end_time")])
    trip_vehicles = np.tile(trips["vehicle"].to_numpy(), 2)
    trip_keys = trip_ends * count + trip_vehicles

    def thinned(part: Iterator[pa.Table]) -> list[pa.Table]:
        seen = np.zeros(count, np.int64)
        kept = []
        for batch in part:
            vehicle = batch["vehicle"].to_numpy()
            in_batch = np.bincount(vehicle, minlength=count)
            position = _positions(vehicle, seen, in_batch)
            seen += in_batch
            step = share[vehicle]
            keep = np.floor(position * step) > np.floor((position - 1) * step)
            keep |= position == fixes_per_vehicle[vehicle] - 1
            wanted = pa.array(trip_keys[in_batch[trip_vehicles] > 0])
            keep |= np.asarray(pc.is_in(batch["time"].to_numpy() * count + vehicle, wanted))
            kept.append(as_text(batch.take(np.flatnonzero(keep)), "span_id"))
        return kept

    parts = pool.map(thinned, tables.parts("fixes", "time", "lat", "lon", "speed_kmh", "span_id"))
    fixes = pa.concat_tables(chain.from_iterable(parts))
    fixes = fixes.take(np.argsort(fixes["vehicle"].to_numpy(), kind="stable"))
    joined = np.zeros(len(fixes), np.bool_)
    joined[1:] = pc.equal(fixes["span_id"][1:], fixes["span_id"][:-1]).to_numpy()
    return fixes.drop_columns("span_id").append_column("joined", pa.array(joined))


def _share_kept(fixes: Reals, limit: int) -> Reals:
    """Half the budget is split evenly and half by size, so a chatty vehicle starves no quiet one."""
    if fixes.sum() <= limit:
        return np.ones(len(fixes))
    share: Reals = np.minimum(1, limit / 2 * (1 / fixes.sum() + 1 / (len(fixes) * fixes)))
    return share


def _positions(
    vehicle: NDArray[np.int64], seen: NDArray[np.int64], in_batch: NDArray[np.intp]
) -> NDArray[np.int64]:
    """For each fix, how many of its vehicle came before it."""
    position = np.empty(len(vehicle), np.int64)
    position[np.argsort(vehicle, kind="stable")] = np.arange(len(vehicle))
    position += (seen - (np.cumsum(in_batch) - in_batch))[vehicle]
    return position
