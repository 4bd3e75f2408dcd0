"""Keeps what a bucket has in memory in the store, so that a restore can rebuild it.

Each save appends what changed to a journal. Now and then the bucket is sealed: its recent fixes move into
pages, what has aged out is dropped, and the journal is compacted.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Protocol

from fleetstream.errors import UserError
from fleetstream.live import state
from fleetstream.live.clock import StreamClock
from fleetstream.live.encoder import Encoding, begin_all
from fleetstream.live.fence_registry import FenceRegistry
from fleetstream.live.fix_log import FixLog
from fleetstream.live.journal import Journal, Slices
from fleetstream.live.revisions import Revisions
from fleetstream.live.settings import LiveSettings
from fleetstream.live.tracker import Tracker
from fleetstream.live.vehicles import Vehicles
from fleetstream.rules.durations import millis
from fleetstream.rules.settings import RuleSettings

_SEAL_FIXES, _SEAL_FIXES_OF_MANY, _SEAL_ENTRIES, _SEAL_EVERY_MS = 50_000, 300_000, 2000, 600_000
_PAGES_PER_SAVE, _JOURNAL_BYTES_AT_ONCE = 4, 1_000_000


class Journaled(Protocol):
    def changes(self, everything: bool = False) -> Any:
        """What changed since the last call, if anything, for `load`."""

    def load(self, saved: Any) -> None: ...


class Saver:
    def __init__(
        self,
        journal: Journal,
        settings: LiveSettings,
        bucket: int,
        parts: Mapping[str, Journaled],
        *,
        vehicles: Vehicles,
        log: FixLog,
        tracker: Tracker,
        registry: FenceRegistry,
        revisions: Revisions,
        clock: StreamClock,
        rules: RuleSettings,
        now_ms: int,
    ) -> None:
        """`parts` go by the names that they are stored under, in the order in which they are loaded."""
        self._journal, self._parts, self._buckets = journal, parts, settings.buckets
        self._vehicles, self._log, self._tracker, self._registry = vehicles, log, tracker, registry
        self._revisions, self._clock = revisions, clock
        self._horizon_ms = millis(settings.correction_horizon)
        self._sealed_ms = now_ms
        # Buckets fill at one pace. Each seals early once, by a share of its own, so that they take turns.
        self._seal_at_fullness = (bucket + 1) / settings.buckets
        self._saved_header: dict[str, Any] = {}
        self._must_seal = self._old_journal_lacks_changes = False
        self._fences_to_forget: tuple[int, int] | None = None  # retired before a time, and by an epoch
        self._rules = rules
        self.stored_rules: RuleSettings | None = None  # those that judged the fixes in the journal

    def restore(self, now_ms: int) -> bool:
        """Returns whether there was anything to restore."""
        for entry in self._journal.read():
            if entry["buckets"] != self._buckets:
                raise UserError(
                    f"live.buckets must stay {entry['buckets']}, as it was when this state was made"
                )
            for name, part in self._parts.items():
                if name in entry:
                    part.load(entry[name])
            self._revisions.load(entry)
            if "rules" in entry:
                self.stored_rules = state.settings_from_plain(entry["rules"])
        self._log.pages.delete_unnamed()
        return len(self._journal) > 0

    def seal(self, now_ms: int) -> None:
        if self._journal.is_compacting:
            self._finish_seal()
        self._begin_seal(now_ms)
        self._finish_seal()
        self._journal.write()
        self._must_seal = False

    def seal_at_next_save(self) -> None:
        self._must_seal = True

    def save(self, now_ms: int) -> None:
        self._bring_up_to_date(now_ms)
        self._journal.write()

    def _bring_up_to_date(self, now_ms: int) -> None:
        if self._must_seal:
            self.seal(now_ms)
            return
        if self._journal.is_compacting:
            # A seal is spread over several saves, so that no fix waits for it. That cannot go on once a
            # correction has moved a snapshot, which may point into an unwritten page.
            self._continue_seal(self._log.has_moved_snapshots() or self._old_journal_lacks_changes, now_ms)
        self._append_changes()
        if not self._journal.is_compacting and self._seal_is_due(now_ms):
            self._begin_seal(now_ms)
            if self._log.pages.unwritten() <= _PAGES_PER_SAVE and not self.is_making_pages():
                self._finish_seal()

    def save_ahead(self, now_ms: int) -> None:
        """So that the next `save` is short. While the job is behind, a seal would mostly come first."""
        if self._must_seal or not self._clock.is_behind(now_ms):
            self._bring_up_to_date(now_ms)
        elif self._journal.is_compacting:
            self._continue_seal(False, now_ms)
        elif self._seal_is_due(now_ms):
            self._begin_seal(now_ms)
            self._old_journal_lacks_changes = True
        self._write_some_entries(now_ms)

    def write_some(self, now_ms: int) -> None:
        """Of a seal that is under way. A job that is behind has no use for a short delay."""
        self._write_some_pages(now_ms)
        self._write_some_entries(now_ms)

    def _write_some_entries(self, now_ms: int) -> None:
        self._journal.write(math.inf if self._clock.is_behind(now_ms) else _JOURNAL_BYTES_AT_ONCE)

    def _write_some_pages(self, now_ms: int) -> None:
        pages = self._log.pages
        pages.write_ready(pages.unwritten() if self._clock.is_behind(now_ms) else _PAGES_PER_SAVE)
        self._make_some_pages(now_ms)

    def is_making_pages(self) -> bool:
        return bool(self._unmade())

    def _make_some_pages(self, now_ms: int) -> None:
        """All at once would take the cores from the fixes. But corrections wait for them."""
        is_urgent = self._clock.is_behind(now_ms) or len(self._tracker.late.fixes)
        begin_all(self._unmade()[: None if is_urgent else _PAGES_PER_SAVE])

    def _unmade(self) -> list[Encoding]:
        return [
            each for each in self._log.pages.encodings() + self._journal.encodings() if not each.is_done()
        ]

    def _append_changes(self) -> None:
        changes, header = self._changes(), self._header()
        if self.stored_rules is None:
            changes |= self._plain_rules()
        if changes or header != self._saved_header:
            self._journal.append(changes | header)
            self._saved_header = header

    def _seal_is_due(self, now_ms: int) -> bool:
        # A seal saves every vehicle twice, which weighs as much as eight of its fixes.
        vehicles = len(self._vehicles)
        most_fixes = max(_SEAL_FIXES, min(12 * vehicles, _SEAL_FIXES_OF_MANY), 8 * vehicles)
        fullness = max(len(self._log.recent) / most_fixes, len(self._journal) / _SEAL_ENTRIES)
        something_ages = not self._log.is_empty() or self._registry.has_retired()
        is_old = now_ms - self._sealed_ms >= min(_SEAL_EVERY_MS, self._horizon_ms)
        return fullness >= self._seal_at_fullness or (something_ages and is_old)

    def _begin_seal(self, now_ms: int) -> None:
        self._log.seal(self._tracker.held.fixes.all())
        if (clock_ms := self._clock.read(now_ms)) is not None:
            self._fences_to_forget = clock_ms - 2 * self._horizon_ms, self._registry.epoch
        heard_since_ms = 0 if clock_ms is None else clock_ms - self._horizon_ms
        self._log.forget(self._horizon_ms, heard_since_ms, self._tracker.late.fixes.all())
        self._journal.begin_compaction(self._entries_of_everything())
        self._sealed_ms, self._seal_at_fullness = now_ms, 1
        self._make_some_pages(now_ms)

    def _entries_of_everything(self) -> list[Callable[[], object]]:
        """The slices come first, since other parts count on having all the vehicles."""
        parts, header = self._changes(everything=True), self._header()
        sliced = {name: its_own for name, its_own in parts.items() if isinstance(its_own, Slices)}
        rest = {name: parts[name] for name in parts if name not in sliced} | header | self._plain_rules()

        def entry(name: str, make: Callable[[], object]) -> object:
            return {name: make()} | header

        return [*(partial(entry, name, make) for name in sliced for make in sliced[name]), lambda: rest]

    def _continue_seal(self, in_one_go: bool, now_ms: int) -> None:
        self._write_some_pages(now_ms)
        if in_one_go or (not self._log.pages.unwritten() and not self.is_making_pages()):
            self._finish_seal()

    def _finish_seal(self) -> None:
        self._log.pages.write_all()
        self._journal.finish_compaction()
        self._old_journal_lacks_changes = False
        self._log.pages.delete_forgotten()
        if self._fences_to_forget:  # only now, since a restore would have run the old journal's fixes by them
            self._registry.forget_retired(*self._fences_to_forget)
            self._fences_to_forget = None

    def _changes(self, everything: bool = False) -> dict[str, Any]:
        return {name: changes for name, part in self._parts.items() if (changes := part.changes(everything))}

    def _plain_rules(self) -> dict[str, Any]:
        self.stored_rules = self._rules
        return {"rules": state.settings_to_plain(self._rules)}

    def _header(self) -> dict[str, Any]:
        """What every entry has."""
        return self._revisions.to_plain() | {"buckets": self._buckets}
