"""Where the live job keeps its history."""

from datetime import timedelta
from typing import Annotated

from pydantic import Field

from fleetstream.rules.arrays import NEVER
from fleetstream.rules.durations import Duration, millis
from fleetstream.rules.settings import Section


class HistorySettings(Section):
    path: str | None = None  # a folder, or s3://bucket/prefix
    keep: Annotated[Duration, Field(gt=timedelta(0))] | None = None  # None is for ever
    flush_interval: Duration = timedelta(seconds=5)

    def kept_from_ms(self, now_ms: int) -> int:
        return now_ms - millis(self.keep) if self.keep else NEVER
