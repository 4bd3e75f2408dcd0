"""Brings the rule states of a restored bucket up to date.

A rule state is several times the size of a fix. So what a plain step does to a vehicle's rule state and
position is not saved until the next seal: its fixes are, and a restore works it out again from them.

A step is plain if its fixes came in order, and none was held or judged in doubt. Then it makes no difference
where the batches were cut. Any other step is saved in full.
"""

import numpy as np

from fleetstream.live.corrections import unjudged
from fleetstream.live.fix_list import slots_in, track_of
from fleetstream.live.fix_log import FixLog
from fleetstream.live.positions import Positions
from fleetstream.live.tracker import latest_with_slots
from fleetstream.live.vehicles import Vehicles
from fleetstream.live.waiting import HeldFixes
from fleetstream.rules.duplicates import without_redundant
from fleetstream.rules.engine import Rules
from fleetstream.rules.spikes import Hold

_FIXES_AT_ONCE = 200_000


def rerun_recent_fixes(
    rules: Rules, vehicles: Vehicles, log: FixLog, held: HeldFixes, positions: Positions
) -> None:
    """`rules` must be those that judged them. Their rows are not given out a second time."""
    slot = slots_in(log.recent.all())
    everyone, counts = np.unique(slot[~held.has(slot)], return_counts=True)
    share = np.cumsum(counts) // _FIXES_AT_ONCE
    for number in np.unique(share):
        slots = everyone[share == number]
        before = vehicles.rule_state.take(slots)
        fixes = without_redundant(unjudged(before, track_of(log.recent.of(slots), slots)))
        if len(fixes):
            step = rules.advance(before, fixes, Hold.NOTHING)
            vehicles.put_rule_state(slots, step.rule_state)
            positions.add(latest_with_slots(step, slots))
