"""What a backfill reads, worked out before the job starts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from fleetstream.backfill.archive import ArchiveSplit, plan_archive
from fleetstream.backfill.windows import Windows, find_windows
from fleetstream.errors import UserError
from fleetstream.health.notices import pass_on_notices
from fleetstream.live.inputs import sort_out
from fleetstream.live.orders import Order
from fleetstream.rules.arrays import NEVER, millis_of
from fleetstream.rules.durations import millis
from fleetstream.rules.engine import Tables
from fleetstream.settings.load import Settings
from fleetstream.sources.formats.messages import decode
from fleetstream.sources.formats.registry.client import registry_of
from fleetstream.stores.history.folder import HistoryFolder
from fleetstream.stores.ledger.ledger import orders_now

if TYPE_CHECKING:  # the live job uses this module too, and may lack a broker's client
    from fleetstream.sources.brokers.kafka_ranges import KafkaRange
    from fleetstream.sources.brokers.kinesis.ranges import ShardRange

Source = Literal["kafka", "kinesis", "archive"]
Split: TypeAlias = "ArchiveSplit | KafkaRange | ShardRange"


@dataclass(frozen=True)
class Backfill:
    """The range is of the fixes' own times, however late they arrived. Its end is left out."""

    settings: Settings
    start_ms: int
    end_ms: int
    started_ms: int
    windows: Windows
    orders: Sequence[Order]
    has_fences: bool = True

    def folder(self) -> HistoryFolder:
        return HistoryFolder(self.settings.history.path or "", self.settings.aws)

    def read(self, split: Split) -> Iterator[Tables]:
        if isinstance(split, ArchiveSplit):
            yield from split.read(self.folder(), self.windows)
            return
        pass_on_notices()
        for batch in split.read(self.settings):
            readings = decode(batch.records, self.settings.input, registry_of(self.settings.schema_registry))
            tables = sort_out(readings, batch.origins, self.settings.rules)
            for kind, rows in tables.items():
                time = millis_of(rows["time"])
                time = np.where(time == NEVER, millis_of(rows["arrival"]), time)
                yield {kind: rows.filter((time >= self.start_ms) & (time < self.end_ms))}


def plan_backfill(
    settings: Settings, source: Source, start_ms: int, end_ms: int, now_ms: int
) -> tuple[Backfill, list[Split]]:
    if not settings.history.path:
        raise UserError("a backfill repairs the history: give --history, or set history.path")
    if end_ms <= start_ms:
        raise UserError("--to must be later than --from")
    folder = HistoryFolder(settings.history.path, settings.aws)
    folder.check_format(create=source != "archive")
    if end_ms <= (start_ms := max(start_ms, settings.history.kept_from_ms(now_ms))):
        raise UserError("all of that range has expired: see history.keep")
    # A fix may arrive a little before its own time, and any time after it.
    arrived_from_ms = start_ms - millis(settings.rules.future_after)
    splits: list[Split] = []
    if source == "kafka":
        from fleetstream.sources.brokers.kafka_ranges import plan_kafka

        splits += plan_kafka(settings.kafka, arrived_from_ms)
    elif source == "kinesis":
        from fleetstream.sources.brokers.kinesis.ranges import plan_kinesis

        splits += plan_kinesis(settings, arrived_from_ms, now_ms)
    windows = find_windows(folder, start_ms)
    backfill = Backfill(settings, start_ms, end_ms, now_ms, windows, orders_now(settings))
    return backfill, splits + list(plan_archive(folder, windows))
