"""State from before format 4 has no owners. Each vehicle gets the last one that its fixes named."""

import numpy as np
import pyarrow as pa

from fleetstream.live.fix_list import slots_in
from fleetstream.live.fix_log import FixLog
from fleetstream.live.positions import Positions
from fleetstream.live.vehicles import Vehicles
from fleetstream.rules import schema
from fleetstream.rules.arrays import changes, ends


def give_first_owners(vehicles: Vehicles, log: FixLog, positions: Positions) -> pa.Table:
    """Returns rows of `owners`. A vehicle's first such row also stands for all its time before."""
    columns = [*schema.OWNERS.names, "slot"]
    latest = positions.of(np.arange(len(vehicles)))
    unnamed = np.sort(slots_in(latest.filter(latest["owner_id"].is_null())))
    named = pa.concat_tables([log.recent.of(unnamed).select(columns), latest.select(columns)])
    named = named.filter(named["owner_id"].is_valid()).sort_by([("slot", "ascending"), ("time", "ascending")])
    named = named.filter(ends(changes(slots_in(named))))
    vehicles.give_owners(slots_in(named), named["owner_id"].to_numpy())
    log.give_first_owners()
    nobodys = latest.filter(~np.isin(slots_in(latest), slots_in(named))).select(
        columns
    )  # and not free to take
    return pa.concat_tables([named, nobodys]).drop_columns("slot")
