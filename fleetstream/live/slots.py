"""Numbers ids in the order in which they first come.

A dict would need a Python string for each fix, which among a million vehicles costs as much as the rules.
"""

import secrets

import numpy as np
import pyarrow as pa

from fleetstream.rules.arrays import Column, Ints, bytes_and_bounds, with_room
from fleetstream.rules.compiled import kernel

_FREE, _UNKNOWN = -1, -1
_SLOT_BITS = 32
_SLOT, _HASH = 2**_SLOT_BITS - 1, 2**31 - 1


class Slots:
    def __init__(self) -> None:
        self._count = 0
        self._seed = secrets.randbits(62)  # so that nobody can choose ids that collide
        self._cells = np.full(2, _FREE)  # each has a hash and a slot, and at most half are taken
        self._text, self._bounds = np.empty(0, np.uint8), np.zeros(1, np.int64)  # the ids, by slot

    def __len__(self) -> int:
        return self._count

    def get(self, name: str) -> int | None:
        text = np.frombuffer(name.encode(errors="surrogatepass"), np.uint8)
        slot = int(self._found(text, np.array([0, len(text)]), adds=False)[0])
        return None if slot == _UNKNOWN else slot

    def give(self, names: pa.Array | pa.ChunkedArray) -> Ints:
        """The slot of each, which is the next one for a name that is new."""
        text, bounds = bytes_and_bounds(names if names.type == pa.string() else names.cast(pa.string()))
        self._make_room(self._count + len(names), self._bounds[self._count] + bounds[-1] - bounds[0])
        return self._found(text, bounds, adds=True)

    def _found(self, text: Column, bounds: Ints, adds: bool) -> Ints:
        found = np.empty(len(bounds) - 1, np.int64)
        known = self._cells, self._text, self._bounds, self._count
        self._count = _find_slots(text, bounds, self._seed, *known, adds, found)
        return found

    def _make_room(self, count: int, text_bytes: int) -> None:
        self._text, self._bounds = with_room(self._text, text_bytes), with_room(self._bounds, count + 1)
        if 2 * count > len(self._cells):
            cells = np.full(1 << (2 * count).bit_length(), _FREE)
            _move_cells(self._cells, cells)
            self._cells = cells


def warm_up_slots() -> None:
    Slots().give(pa.array(["a", "b"]))


@kernel
def _find_slots(
    text: Column,
    bounds: Ints,
    seed: int,
    cells: Ints,
    known_text: Column,
    known_bounds: Ints,
    count: int,
    adds: bool,
    found: Ints,
) -> int:
    # Hashes first: the loop that waits for memory is then short, and the processor overlaps its waits.
    for row in range(len(found)):
        mixed = seed
        for at in range(bounds[row], bounds[row + 1]):
            mixed = (mixed ^ text[at]) * 0x2545F4914F6CDD1D
            mixed ^= mixed >> 29
        found[row] = mixed * 0x2545F4914F6CDD1D >> 33 & _HASH
    last = len(cells) - 1
    for row in range(len(found)):
        hashed, start, size = found[row], bounds[row], bounds[row + 1] - bounds[row]
        place, slot = hashed & last, _UNKNOWN
        while slot == _UNKNOWN and cells[place] != _FREE:
            if cells[place] >> _SLOT_BITS == hashed:
                other = cells[place] & _SLOT
                is_same = known_bounds[other + 1] - known_bounds[other] == size
                for at in range(size if is_same else 0):
                    is_same &= known_text[known_bounds[other] + at] == text[start + at]
                slot = other if is_same else _UNKNOWN
            place = place + 1 & last
        if slot == _UNKNOWN and adds:
            slot, count = count, count + 1
            cells[place], known_bounds[count] = hashed << _SLOT_BITS | slot, known_bounds[slot] + size
            for at in range(size):
                known_text[known_bounds[slot] + at] = text[start + at]
        found[row] = slot
    return count


@kernel
def _move_cells(old: Ints, new: Ints) -> None:
    last = len(new) - 1
    for cell in old:
        if cell != _FREE:
            place = cell >> _SLOT_BITS & last
            while new[place] != _FREE:
                place = place + 1 & last
            new[place] = cell
