"""After a restore: takes back what the failed attempt wrote and this one did not.

Fixes that are read again come in other batches, so a row that stood for a moment before the crash, such
as a span that a late fix then extended, may never be made again. Nothing would retract it.
"""

import numpy as np
import pyarrow.compute as pc

from fleetstream.live.corrections import Corrections
from fleetstream.live.outbox import Outbox
from fleetstream.live.outputs import ROWS
from fleetstream.live.rows import find
from fleetstream.live.tracker import TOO_LATE
from fleetstream.live.vehicles import Vehicles
from fleetstream.rules.arrays import FOREVER, millis_of
from fleetstream.rules.engine import Tables

# Status events, fence changes and erasures stand as they were told.
REPAIRED = tuple(name for name in ROWS if name not in ("status_events", "fence_changes", "erasures"))
BACKFILLED = (*REPAIRED, "status_events")


def repair(suspects: Tables, vehicles: Vehicles, corrections: Corrections, outbox: Outbox) -> None:
    """`suspects` are the rows, retracted or not, whose last revision is from the failed attempt."""
    if "rejected" in suspects:
        rejected = suspects["rejected"]
        # Which fixes are too late depends on their order. Those that still are have been written again.
        too_late = pc.equal(rejected["reason"], TOO_LATE)
        outbox.add({"rejected": rejected.filter(too_late)}, retracted=True)
        suspects = suspects | {"rejected": rejected.filter(pc.equal(rejected["reason"], "spike"))}
    suspects = {name: rows for name, rows in suspects.items() if len(rows)}
    if not suspects:
        return

    slot = {name: vehicles.slots_of(rows["vehicle_id"]) for name, rows in suspects.items()}
    time = {
        name: millis_of(rows["time" if name == "rejected" else ROWS[name].time])
        for name, rows in suspects.items()
    }
    slots, vehicle = np.unique(np.concatenate(list(slot.values())), return_inverse=True)
    since = np.full(len(slots), FOREVER)
    np.minimum.at(since, vehicle, np.concatenate(list(time.values())))
    truth = corrections.recount(slots, since)

    for name, rows in suspects.items():
        match = find(name, rows, truth.tables[name])
        rewound = time[name] > truth.complete_after[np.searchsorted(slots, slot[name])]
        outbox.add({name: truth.tables[name].take(match[match >= 0])})
        # Those that the history shows as retracted too: the other sinks may not have heard before the crash.
        is_gone = (match < 0) & (rewound | rows["retracted"].to_numpy())
        outbox.add({name: rows.filter(is_gone)}, retracted=True)
