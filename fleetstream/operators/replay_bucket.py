"""One bucket of a replay: gathers its fixes, then writes its part of each table."""

from pathlib import Path
from typing import Any

from fleetstream.encoding.packing import Packed, unpack
from fleetstream.rules.engine import Rules
from fleetstream.rules.schema import REJECTED
from fleetstream.rules.whole import apply_rules
from fleetstream.sinks.tables import PartWriter
from fleetstream.sources.origins import FIX_BY_REFERENCE, Origins
from fleetstream.stores.time_slices import TimeSlicer


class ReplayBucket:
    def __init__(self, origins: Origins, directory: Path, started_ms: int, rules: Rules, bucket: int) -> None:
        self._origins, self._rules, self._started_ms = origins, rules, started_ms
        self._fixes, self._writer = TimeSlicer(FIX_BY_REFERENCE), PartWriter(directory, bucket, rules.schemas)

    def add(self, kind: str, packed: Packed) -> None:
        if kind == "fixes":
            self._fixes.add(unpack(packed, FIX_BY_REFERENCE))
        else:
            self._writer.write({kind: unpack(packed, REJECTED)})

    def finish(self) -> dict[str, Any]:
        for tables in apply_rules(
            self._rules, self._fixes.vehicle_ids(), self._fixes.slices(), self._started_ms
        ):
            if len(rejected := tables.get("rejected", ())):
                tables = tables | {"rejected": self._origins.spelt_out(rejected)}
            self._writer.write(tables)
        return self._writer.close()
