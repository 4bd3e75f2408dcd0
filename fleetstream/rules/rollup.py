"""Sums over stretches of a vehicle's fixes. Spans, minutes and transitions are all made this way."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import DTypeLike

from fleetstream.rules.arrays import Column, Ints, Mask, Records, changes, ends, put, sizes
from fleetstream.rules.track import Track

How = Literal["first", "last", "sum", "min", "max"]
_UFUNCS: dict[How, np.ufunc] = {"sum": np.add, "min": np.fmin, "max": np.fmax}


@dataclass(frozen=True)
class Groups:
    """Ordered by vehicle, then by time."""

    vehicle: Ints
    values: Records

    def __getitem__(self, name: str) -> Column:
        return self.values[name]

    def where(self, keep: Mask) -> "Groups":
        return Groups(self.vehicle[keep], self.values.compress(keep))

    def __len__(self) -> int:
        return len(self.vehicle)


def open_groups(carried: Records) -> Groups:
    return Groups(np.arange(len(carried)), carried).where(carried["fixes"] > 0)


class Rollup:
    """Each vehicle has one open group, which is closed by the first fix of its next."""

    def __init__(self, fields: Mapping[str, tuple[How, DTypeLike]]) -> None:
        self._how = {name: how for name, (how, _) in fields.items()}
        self.dtype = np.dtype([("fixes", "i8"), *((name, kind) for name, (_, kind) in fields.items())])

    def add(self, carried: Records, track: Track, opens: Mask, columns: Mapping[str, Column]) -> Groups:
        """Returns the groups that closed, and updates `carried`. `opens` marks each group's first fix."""
        if len(track) == len(carried) and track.first.all():
            return self._add_one_each(carried, opens, columns)
        begin = np.flatnonzero(opens | track.first)
        size = sizes(begin, len(track))
        vehicle = track.vehicle[begin]
        goes_on = np.flatnonzero(~opens[begin])
        earlier = carried.take(vehicle[goes_on])

        groups: Records = np.empty(len(begin), self.dtype)
        groups["fixes"] = size
        groups["fixes"][goes_on] += earlier["fixes"]
        for name, how in self._how.items():
            if how == "last":
                values = columns[name][begin + size - 1]
            elif how == "first":
                values = columns[name][begin]
                values[goes_on] = earlier[name]
            else:
                values = _UFUNCS[how].reduceat(columns[name], begin, dtype=self.dtype[name])
                values[goes_on] = _UFUNCS[how](values[goes_on], earlier[name])
            groups[name] = values

        interrupted = track.vehicle[track.first & opens]
        interrupted = interrupted[carried["fixes"][interrupted] > 0]
        stays_open = ends(changes(vehicle))
        closed = _merged(
            Groups(interrupted, carried.take(interrupted)), Groups(vehicle, groups).where(~stays_open)
        )
        put(carried, vehicle[stays_open], groups.compress(stays_open))
        return closed

    def _add_one_each(self, carried: Records, opens: Mask, columns: Mapping[str, Column]) -> Groups:
        """As in most live batches of a large fleet. It needs no sorting, and few copies."""
        fresh = opens.nonzero()[0]
        interrupted = fresh[carried["fixes"][fresh] > 0]
        closed = Groups(interrupted, carried.take(interrupted))
        carried["fixes"] += 1
        carried["fixes"][fresh] = 1
        for name, how in self._how.items():
            kept, values = carried[name], columns[name]
            if how == "last":
                kept[:] = values
                continue
            if how != "first":
                _UFUNCS[how](kept, values, out=kept)
            if len(fresh):
                kept[fresh] = values[fresh]
        return closed


def _merged(earlier: Groups, later: Groups) -> Groups:
    if not len(earlier) or not len(later):
        return earlier if len(earlier) else later
    vehicle = np.concatenate([earlier.vehicle, later.vehicle])
    values = np.frombuffer(earlier.values.tobytes() + later.values.tobytes(), later.values.dtype)
    order = np.argsort(vehicle, kind="stable")
    return Groups(vehicle[order], values.take(order))
