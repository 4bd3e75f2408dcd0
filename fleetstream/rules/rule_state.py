"""All that the rules remember of a vehicle from one batch to the next."""

from dataclasses import dataclass
from typing import Self

from fleetstream.rules.arrays import Column, Ints, Records, copied, put, with_room


@dataclass(frozen=True)
class RuleState:
    """One row per vehicle, of a fixed size but for its open visits and its tenures."""

    vehicle_ids: Column
    judged: Records
    signals: Records
    driver: Column
    owner: Column
    tenures: Column  # its last few owners, each with its first time; None if it has never changed hands
    last_fix: Records
    place: Records
    span: Records
    minute: Records
    run: Records
    segment: Records
    trip: Records
    idling: Records
    overspeed: Records
    visits: Column

    def __len__(self) -> int:
        return len(self.vehicle_ids)

    def columns(self) -> dict[str, Column]:
        return dict(vars(self))

    def take(self, rows: Ints) -> Self:
        return type(self)(*[column.take(rows) for column in vars(self).values()])

    def grown(self, size: int) -> Self:
        """The new rows are not set."""
        return type(self)(*(with_room(column, size) for column in self.columns().values()))

    def copy(self) -> Self:
        return type(self)(*map(copied, vars(self).values()))

    def put(self, rows: Ints, other: Self) -> None:
        for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True):
            put(mine, rows, theirs)
