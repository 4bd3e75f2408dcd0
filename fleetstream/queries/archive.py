"""What the queries need of a store of history."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import pyarrow as pa


class Archive(Protocol):
    """Gives current rows. A range includes its start and not its end, and goes by what dates a row."""

    def rows(self, table: str, vehicle_id: str, start_ms: int, end_ms: int) -> Iterator[pa.Table]:
        """In parts, each later than the one before, and read only when it is asked for."""

    def span_before(self, vehicle_id: str, time_ms: int) -> pa.Table:
        """The vehicle's last span that starts before a time, if it has one."""

    def spans_named(self, span_ids: Sequence[str]) -> pa.Table: ...

    def fleet_rows(
        self, table: str, columns: Sequence[str], start_ms: int, end_ms: int
    ) -> Iterator[pa.Table]:
        """Some columns of all vehicles' rows, in parts."""
