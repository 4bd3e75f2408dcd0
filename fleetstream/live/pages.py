"""Sealed fixes in the store, and for how long each page is kept."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from fleetstream.encoding.packing import pack, unpack
from fleetstream.live import state
from fleetstream.live.encoder import Encoder, Encoding, begin_all, count_done
from fleetstream.live.fix_list import SLOTTED, slots_in
from fleetstream.live.state import Store
from fleetstream.rules.arrays import Ints, Mask, millis_of

NO_PAGE = -1


@dataclass(frozen=True)
class PageHeader:
    """Where some vehicles stood, in the order of their slots."""

    rule_state: dict[str, Any]  # plain: reading it is dear, and most pages are read only for their fixes
    slots: Ints
    newest: Ints
    snapshot_page: Ints
    last_page: Ints  # the one before that has fixes of the vehicle
    last_newest: Ints  # the vehicle's newest time when that one was sealed

    def to_plain(self) -> dict[str, Any]:
        numbers = self.slots, self.newest, self.snapshot_page, self.last_page, self.last_newest
        return {"carry": self.rule_state, "numbers": np.stack(numbers).tobytes()}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "PageHeader":
        count = len(plain["carry"]["vehicle_ids"])
        slots, newest, page, *last = np.frombuffer(plain["numbers"], np.int64).reshape(-1, count)
        # In format 1 a page had a copy of every fix since its snapshots.
        return cls(plain["carry"], slots, newest, page, *(last or (page, newest)))


def _to_plain(header: PageHeader, fixes: pa.Table) -> dict[str, Any]:
    return {"anchors": header.to_plain(), "fixes": pack(fixes, compress=False)}


class Pages:
    """A page is current while a fix within the horizon could need it.

    After that its fixes stay for as long as a later page may have a snapshot from before them.
    """

    def __init__(self, store: Store, encoder: Encoder) -> None:
        self._store, self._encoder = store, encoder
        self._next = 0
        # For each current page, a vehicle that may still need it, and that vehicle's newest time in it.
        self._witnesses: dict[int, tuple[int, int]] = {}
        self._last_borrower: dict[int, int] = {}
        self._unwritten: dict[int, Encoding] = {}
        self._forgotten: list[int] = []
        # Not saved: an erasure that a crash cuts short begins again.
        self._dead_below: dict[int, int] = {}  # by slot, the first page that may still be of use to it
        self._unswept: set[int] = set()

    def __len__(self) -> int:
        return len(self._witnesses)

    def add(self, make: Callable[[], tuple[PageHeader, pa.Table]], witness: tuple[int, int]) -> int:
        """`witness` is one of its vehicles, with its newest time. The page waits to be written."""
        number, self._next = self._next, self._next + 1
        self._unwritten[number] = self._encoder.later(lambda: _to_plain(*make()))
        self._witnesses[number] = witness
        return number

    def unwritten(self) -> int:
        return len(self._unwritten)

    def encodings(self) -> list[Encoding]:
        """Of the pages that are unwritten."""
        return list(self._unwritten.values())

    def write_ready(self, most: int) -> None:
        self._write(islice(self._unwritten, count_done(self._unwritten.values(), most)))

    def write_all(self) -> None:
        begin_all(self.encodings())
        self._write(self._unwritten)

    def mark_dead(self, slots: Ints) -> None:
        """What the pages so far have of these vehicles."""
        self._dead_below |= dict.fromkeys(slots.tolist(), self._next)
        self._unswept |= self._witnesses.keys() | self._last_borrower.keys()

    def sweep(self, count: int, blanked: Callable[[dict[str, Any], Ints], dict[str, Any]]) -> int:
        for number in list(islice((n for n in self._unswept if n not in self._unwritten), count)):
            self._unswept.remove(number)
            if page := self.read(number):
                header, fixes = page
                dead = [slot for slot, below in self._dead_below.items() if number < below]
                if len(places := np.flatnonzero(np.isin(header.slots, dead))):
                    header = replace(header, rule_state=blanked(header.rule_state, places))
                    alive = fixes.filter(~np.isin(slots_in(fixes), dead))
                    self._store.put_page(number, state.encode(_to_plain(header, alive)))
        if not self._unswept:
            self._dead_below.clear()
        return len(self._unswept)

    def delete_forgotten(self) -> None:
        """Once all are written, and no journal names these."""
        while self._forgotten:
            self._store.delete_page(self._forgotten.pop())

    def delete_unnamed(self) -> None:
        """After a restore: those of a seal that was not finished, which no erasure would find."""
        number = self._next
        while self._store.page(number):
            self._store.delete_page(number)
            number += 1

    def read(self, number: int) -> tuple[PageHeader, pa.Table] | None:
        if number in self._unwritten:
            stored: bytes | None = self._unwritten[number].result()
        else:
            is_kept = number in self._witnesses or number in self._last_borrower
            stored = self._store.page(number) if is_kept else None
        if not stored:
            return None
        page = state.decode(stored)
        return PageHeader.from_plain(page["anchors"]), unpack(page["fixes"], SLOTTED)

    def lend(self, numbers: Iterable[int]) -> None:
        """To the pages that were last added."""
        self._last_borrower |= dict.fromkeys(numbers, self._next - 1)

    def forget(self, needed: Callable[[Ints, Ints], Mask], newest: Ints) -> None:
        """`needed` says whether vehicles still need their fixes of some times."""
        numbers = np.fromiter(self._witnesses, np.int64)
        witnesses = np.array(list(self._witnesses.values()), np.int64).reshape(-1, 2)
        for number in numbers[~needed(witnesses[:, 0], witnesses[:, 1])].tolist():
            slots, times = self._newest_in(number)
            if len(rows := np.flatnonzero(needed(slots, times))):
                row = rows[np.argmin(newest[slots[rows]] - times[rows])]
                self._witnesses[number] = int(slots[row]), int(times[row])
            else:
                del self._witnesses[number]
                self._last_borrower.setdefault(number, number)

        current = np.sort(np.fromiter(self._witnesses, np.int64))
        lent, borrowers = np.array(list(self._last_borrower.items()), np.int64).reshape(-1, 2).T
        none_current = np.searchsorted(current, lent) == np.searchsorted(current, borrowers, "right")
        for number in lent[none_current].tolist():
            self._forgotten.append(number)
            del self._last_borrower[number]

    def to_plain(self) -> dict[str, Any]:
        return {
            "next_page": self._next,
            "witnesses": dict(self._witnesses),
            "borrowers": dict(self._last_borrower),
        }

    def load(self, saved: dict[str, Any]) -> None:
        self._next, self._witnesses = saved["next_page"], saved["witnesses"]
        self._last_borrower = saved.get("borrowers", {})

    def _write(self, numbers: Iterable[int]) -> None:
        for number in list(numbers):
            self._store.put_page(number, self._unwritten.pop(number).result())

    def _newest_in(self, number: int) -> tuple[Ints, Ints]:
        """The page's vehicles, and their newest times when it was sealed. It may have only late fixes."""
        if not (page := self.read(number)):
            raise LookupError(f"page {number} is missing from the job's state")
        header, fixes = page
        times = header.last_newest.copy()
        np.maximum.at(times, np.searchsorted(header.slots, slots_in(fixes)), millis_of(fixes["time"]))
        return header.slots, times
