"""Whether a token may send these readings."""

import time

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.api.access import Caller, Forbidden
from fleetstream.live.row_owners import owners_of_rows
from fleetstream.queries.ownership import Ownership
from fleetstream.rules.owners import owner_at
from fleetstream.rules.schema import TIME
from fleetstream.rules.screening import mend_week_rollover


def check_sender(readings: pa.Table, caller: Caller, ownership: Ownership) -> pa.Table:
    """Returns the readings of its own vehicles that are from a time when those were another's.

    Rows that are set aside count too, since they can be sent again.
    """
    if caller.owner is None and caller.vehicle is None:
        return readings[:0]
    now_ms = time.time_ns() // 1_000_000
    named = readings.filter(readings["vehicle_id"].is_valid())
    vehicle_ids = sorted(pc.unique(named["vehicle_id"]).to_pylist())
    if caller.vehicle is not None and (others := set(vehicle_ids) - {caller.vehicle}):
        raise Forbidden(
            f"this key sends only fixes of the vehicle {caller.vehicle!r}, not of {min(others)!r}"
        )
    if caller.owner is None and named["owner_id"].null_count == len(named):
        return named[:0]

    if caller.owner is None:
        timelines = dict(zip(vehicle_ids, ownership.timelines(vehicle_ids), strict=True))
    elif len(misnamed := named.filter(pc.not_equal(named["owner_id"], caller.owner))):
        vehicle_id = misnamed["vehicle_id"][0].as_py()
        raise Forbidden(f"this token sends only fixes with owner_id {caller.owner!r}: see {vehicle_id!r}")
    else:
        timelines = dict(zip(vehicle_ids, ownership.claim(vehicle_ids, caller.owner), strict=True))
    times = mend_week_rollover(named, np.full(len(named), now_ms))["time"].fill_null(pa.scalar(now_ms, TIME))
    dated = pa.table({"vehicle_id": named["vehicle_id"], "time": times})
    owners = owners_of_rows("fixes", dated, lambda names: [timelines[name] for name in names])
    if caller.owner is None:
        if len(named.filter(pc.not_equal(named["owner_id"], owners))):
            raise Forbidden(f"this key cannot give the vehicle {caller.vehicle!r} to another owner")
        return named[:0]
    foreign = named.filter(pc.not_equal(owners, caller.owner).fill_null(True))
    for vehicle_id in pc.unique(foreign["vehicle_id"]).to_pylist():
        if owner_at(timelines[vehicle_id], now_ms) != caller.owner:
            raise Forbidden(f"the vehicle {vehicle_id!r} does not belong to {caller.owner!r}")
    return foreign
