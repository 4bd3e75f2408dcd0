"""The fixes within the correction horizon, kept so that the rules can be run again from any point.

Recent fixes are in memory. From time to time they are sealed into pages of state. For each of its vehicles
a page has a snapshot of the rule state from just before it, and the number of that vehicle's previous page.
So a correction reads only the pages that hold its vehicle, and only as far back as its fix is late.

Only an erasure changes a page. A correction spoils the snapshots after its fix, so it gives the vehicle
one from before the fix, which leads past them. The fixes since then stay where they are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from fleetstream.live import state
from fleetstream.live.encoder import Encoder
from fleetstream.live.fix_list import FixList, slots_in
from fleetstream.live.pages import NO_PAGE, PageHeader, Pages
from fleetstream.live.snapshots import FleetSnapshots, Snapshots
from fleetstream.live.state import Store
from fleetstream.live.vehicles import Vehicles
from fleetstream.rules.arrays import FOREVER, NEVER, Ints, Mask, changes, millis_of, taken
from fleetstream.rules.engine import Rules
from fleetstream.rules.rule_state import RuleState
from fleetstream.rules.spikes import is_unsettled

_PAGE_FIXES, _PAGE_VEHICLES = 8192, 512


@dataclass(frozen=True)
class Rewound:
    snapshots: Snapshots
    fixes: pa.Table  # every fix since the snapshots, perhaps with repeats and some from before
    page: Ints  # the page that each snapshot came from, if any
    pages_read: list[int]

    @property
    def from_pages(self) -> Mask:
        return np.not_equal(self.page, NO_PAGE)


def _header(slots: Ints, of_all: FleetSnapshots, last_page: Ints, last_newest: Ints) -> PageHeader:
    snapshots, last = of_all.take(slots), (last_page[slots], last_newest[slots])
    plain = state.rule_state_to_plain(snapshots.rule_state)
    return PageHeader(plain, slots, snapshots.newest, snapshots.page, *last)


class FixLog:
    def __init__(
        self, store: Store, rules: Rules, vehicles: Vehicles, encoder: Encoder, unshare: Callable[[], object]
    ) -> None:
        """`unshare` returns once nobody else reads the snapshots."""
        self.pages, self._rules, self._vehicles = Pages(store, encoder), rules, vehicles
        self.recent, self._unshare = FixList(), unshare
        self._snapshots = FleetSnapshots(rules, vehicles)
        # Each vehicle's last page, and its newest time when that was sealed.
        self._last_page: Ints = np.empty(0, np.int64)
        self._last_newest: Ints = np.empty(0, np.int64)
        self._moved: list[Ints] = []
        # The pages with fixes that the snapshots in memory need, and those of them that are not yet saved.
        self._borrowed: set[int] = set()
        self._newly_borrowed: set[int] = set()

    def is_empty(self) -> bool:
        return not len(self.pages) and not len(self.recent)

    def has_moved_snapshots(self) -> bool:
        return bool(self._moved)

    def rewind(self, slots: Ints, since: Ints) -> Rewound:
        """Goes back to snapshots from before `since`, or as far as is kept."""
        self._make_room()
        snapshots, fixes = self._snapshots.take(slots), [self.recent.of(slots)]
        next_page, next_newest = self._last_page[slots], self._last_newest[slots]
        source, read = np.full(len(slots), NO_PAGE), list[int]()
        while True:
            behind = ((snapshots.newest >= since) | is_unsettled(snapshots.rule_state.judged)) & (
                snapshots.page != NO_PAGE
            )
            reading = behind | (next_newest > snapshots.rule_state.judged["time"])
            number = int(next_page[reading].max(initial=NO_PAGE))
            if number == NO_PAGE:
                return Rewound(snapshots, pa.concat_tables(fixes), source, read)
            rows = np.flatnonzero(reading & (next_page == number))
            if not (page := self.pages.read(number)):
                next_page[rows] = NO_PAGE
                continue
            header, table = page
            read.append(number)
            all_ours = len(rows) == len(header.slots)
            fixes.append(table if all_ours else table.filter(np.isin(slots_in(table), slots[rows])))
            places = np.searchsorted(header.slots, slots[rows])
            next_page[rows], next_newest[rows] = header.last_page[places], header.last_newest[places]

            arrived = behind[rows] & (snapshots.page[rows] == number)
            if arrived.any():
                snapshots.put(rows[arrived], self._snapshots_of(header).take(places[arrived]))
                source[rows[arrived]] = number

    def move_snapshots(self, slots: Ints, snapshots: Snapshots, pages: list[int]) -> None:
        """The fixes that the snapshots have not judged are in `pages` or `recent`."""
        if len(slots):
            self._unshare()
            self._make_room()
            self._snapshots.put(slots, snapshots)
            self._moved.append(slots)
            self._newly_borrowed |= set(pages) - self._borrowed
            self._borrowed.update(pages)

    def begin_again(self, slots: Ints, snapshots: Snapshots, fixes: pa.Table) -> None:
        """These vehicles have only `fixes` from now on, and no pages."""
        self.move_snapshots(slots, snapshots, [])
        self._last_page[slots], self._last_newest[slots] = NO_PAGE, NEVER
        self.recent.remove(slots)
        self.recent.add(fixes)

    def sweep(self, count: int) -> int:
        """Rewrites some pages without the vehicles that are dead in them. Returns how many are left."""

        def blanked(plain: dict[str, Any], places: Ints) -> dict[str, Any]:
            rule_state = self._rule_state_of(plain)
            rule_state.put(places, self._rules.start(rule_state.vehicle_ids[places]))
            return state.rule_state_to_plain(rule_state)

        return self.pages.sweep(count, blanked)

    def give_first_owners(self) -> None:
        """To the snapshots of a state that had no owners, once its vehicles have theirs."""
        snapshots = self._snapshots.take(slots := np.arange(len(self._vehicles)))
        snapshots.rule_state.owner[:] = self._vehicles.rule_state.owner[slots]
        self._snapshots.put(slots, snapshots)

    def seal(self, held: pa.Table) -> None:
        """Afterwards each vehicle's snapshot is its rule state, and so need not be saved."""
        slot = slots_in(self.recent.all())
        slot, order = np.divmod(np.sort(slot * len(slot) + np.arange(len(slot))), max(len(slot), 1))
        firsts = np.flatnonzero(changes(slot))
        fullness = firsts / _PAGE_FIXES + np.arange(len(firsts)) / _PAGE_VEHICLES
        bounds = np.append(np.flatnonzero(changes(fullness.astype(np.int64))), len(firsts)).tolist()
        starts, newest = np.append(firsts, len(slot)), self._vehicles.notes["newest"]

        # The pages are made later, of what is here set aside for them.
        self._make_room()
        past = self._snapshots, self._last_page.copy(), self._last_newest.copy()
        fixes = cache(self.recent.all().combine_chunks)

        def page(slots: Ints, rows: Ints) -> tuple[PageHeader, pa.Table]:
            return _header(slots, *past), taken(fixes(), rows)

        for first, end in pairwise(bounds):
            slots, rows = slot[firsts[first:end]], order[starts[first] : starts[end]]
            witness = int(slots[0]), int(newest[slots[0]])
            self._last_page[slots] = self.pages.add(partial(page, slots, rows), witness)
        self.pages.lend(self._borrowed)
        self._borrowed, self._newly_borrowed = set(), set()
        self._take_snapshots()
        self.recent = FixList()
        self.recent.add(held)

    def forget(self, horizon_ms: int, heard_since_ms: int, late: pa.Table) -> None:
        """Deletes the pages that neither a fix within the horizon nor one of `late` could need.

        Only right after `seal`.
        """
        notes, oldest_late = self._vehicles.notes, np.full(len(self._vehicles), FOREVER)
        np.minimum.at(oldest_late, slots_in(late), millis_of(late["time"]))

        def needed(slots: Ints, times: Ints) -> Mask:
            within: Mask = notes["newest"][slots] - times <= horizon_ms
            present: Mask = notes["heard"][slots] >= heard_since_ms
            awaited: Mask = times >= oldest_late[slots]
            return within & present | awaited

        self.pages.forget(needed, notes["newest"])

    def changes(self, everything: bool = False) -> dict[str, Any] | None:
        """`everything` is asked for only right after `seal`."""
        moved, self._moved = self._moved, []
        saved: dict[str, Any] = {}
        if everything:
            saved = {"pages": self._last_page.tobytes()} | self.pages.to_plain()
        elif moved:
            slots = np.unique(np.concatenate(moved))
            saved["anchors"] = _header(slots, self._snapshots, self._last_page, self._last_newest).to_plain()
            saved["borrowed"], self._newly_borrowed = list(self._newly_borrowed), set()
        if recent := self.recent.changes(everything):
            saved["recent"] = recent
        return saved or None

    def load(self, saved: dict[str, Any]) -> None:
        self._make_room()
        if "pages" in saved:
            self._last_page[:] = np.frombuffer(saved["pages"], np.int64)
            self._take_snapshots()
            self.pages.load(saved)
        if "anchors" in saved:
            header = PageHeader.from_plain(saved["anchors"])
            self._snapshots.put(header.slots, self._snapshots_of(header))
            self._last_page[header.slots], self._last_newest[header.slots] = (
                header.last_page,
                header.last_newest,
            )
            self._borrowed.update(saved.get("borrowed", ()))
        self.recent.load(saved.get("recent", []))

    def _take_snapshots(self) -> None:
        slots = np.arange(len(self._vehicles))
        newest = self._last_newest[slots] = self._vehicles.notes["newest"][slots]
        sealed = Snapshots(self._vehicles.seal(), newest, self._last_page[slots])
        self._snapshots = FleetSnapshots(self._rules, self._vehicles, sealed)

    def _make_room(self) -> None:
        """For the vehicles that are new."""
        if (new := len(self._vehicles) - len(self._last_page)) > 0:
            self._last_page = np.append(self._last_page, np.full(new, NO_PAGE))
            self._last_newest = np.append(self._last_newest, np.full(new, NEVER))

    def _snapshots_of(self, header: PageHeader) -> Snapshots:
        return Snapshots(self._rule_state_of(header.rule_state), header.newest, header.snapshot_page)

    def _rule_state_of(self, plain: dict[str, Any]) -> RuleState:
        rule_state = state.rule_state_from_plain(plain, self._rules)
        if state.lacks_owners(plain):
            rule_state.owner[:] = [self._vehicles.timeline(name)[0][1] for name in rule_state.vehicle_ids]
        return rule_state
