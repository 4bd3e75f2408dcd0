"""One bucket of a replay: gathers its fixes, then writes its part of each table."""

from pathlib import Path
from typing import Any

from fleetstream.encoding.packing import Packed, unpack
from fleetstream.rules.engine import Rules
from fleetstream.rules.schema import FIX, REJECTED
from fleetstream.rules.whole import apply_rules
from fleetstream.sinks.tables import PartWriter
from fleetstream.stores.time_slices import TimeSlicer


class ReplayBucket:
    def __init__(self, directory: Path, started_ms: int, rules: Rules, bucket: int) -> None:
        self._rules, self._started_ms = rules, started_ms
        self._fixes, self._writer = TimeSlicer(FIX), PartWriter(directory, bucket, rules.schemas)

    def add(self, kind: str, packed: Packed) -> None:
        if kind == "fixes":
            self._fixes.add(unpack(packed, FIX))
        else:
            self._writer.write({kind: unpack(packed, REJECTED)})

    def finish(self) -> dict[str, Any]:
        for tables in apply_rules(
            self._rules, self._fixes.vehicle_ids(), self._fixes.slices(), self._started_ms
        ):
            self._writer.write(tables)
        return self._writer.close()
