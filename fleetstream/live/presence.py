"""Each vehicle's status, and whether it is still heard from."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.live import outputs
from fleetstream.live.erased import Erased
from fleetstream.live.fix_list import slots_in
from fleetstream.live.outbox import Outbox
from fleetstream.live.vehicles import Vehicles
from fleetstream.rules import ids, schema
from fleetstream.rules.arrays import NEVER, Ints, Mask, changes, ends, millis_of


class Presence:
    def __init__(self, vehicles: Vehicles, outbox: Outbox, ttl_ms: int, started_ms: int) -> None:
        self._vehicles, self._outbox, self._ttl_ms = vehicles, outbox, ttl_ms
        self._started_ms, self._excused_until_ms = started_ms, 0
        # Since the last `news`: the attributes that came with each changed status, and who fell silent.
        self._changed: dict[int, str | None] = {}
        self._silent: list[Ints] = []

    def report_statuses(self, rows: pa.Table, slot: Ints, are_messages: bool) -> None:
        """The status with the latest time stands. A status message is also an event, however late."""
        if rows["status"].null_count == len(rows):
            return
        notes, current = self._vehicles.notes, self._vehicles.status
        rows = rows.select(["vehicle_id", "time", "status", "attributes"]).append_column("slot", [slot])
        rows = rows.filter(rows["status"].is_valid())
        if are_messages:
            self._outbox.add({"status_events": status_events(rows)})
        rows = rows.sort_by([(name, "ascending") for name in ("slot", "time", "status")])
        rows = rows.filter(ends(changes(rows["slot"].to_numpy())))
        slot, time, status = rows["slot"].to_numpy(), millis_of(rows["time"]), rows["status"].to_numpy()
        newer = time > notes["status_time"][slot]
        tied = np.flatnonzero(time == notes["status_time"][slot])
        newer[tied] = status[tied] > current[slot[tied]]
        notes["status_time"][slot[newer]], current[slot[newer]] = time[newer], status[newer]
        attributes = rows["attributes"].to_numpy()[newer] if are_messages else [None] * int(newer.sum())
        self._changed.update(zip(slot[newer].tolist(), attributes, strict=True))
        self._vehicles.touch(slot[newer])

    def shows_presence(self, fixes: pa.Table, slot: Ints) -> Mask:
        """A late fix says nothing of where a vehicle is now, so it brings back none that is offline."""
        is_new: Mask = millis_of(fixes["time"]) > self._vehicles.rule_state.last_fix["time"][slot]
        is_offline: Mask = self._vehicles.notes["offline"][slot]
        return is_new | ~is_offline

    def hear(self, rows: pa.Table, slot: Ints, now_ms: int) -> None:
        notes = self._vehicles.notes
        before = notes["heard"][slot]
        notes["heard_after"][slot], notes["heard"][slot] = (
            np.where(before < self._started_ms, 0, now_ms - before),
            now_ms,
        )
        self._vehicles.touch(slot)
        if not len(back := np.flatnonzero(notes["offline"][slot])):
            return
        slots, first = np.unique(slot[back], return_index=True)
        notes["offline"][slots] = False
        arrivals = millis_of(rows["arrival"])[back[first]]
        statuses = [status or outputs.ONLINE for status in self._vehicles.statuses_at(slots, arrivals)]
        times = arrivals.tolist()
        vehicle_ids = self._vehicles.rule_state.vehicle_ids[slots]
        self._announce([(*row, None) for row in zip(vehicle_ids, times, statuses, strict=True)])
        for returned in slots[notes["status_time"][slots] != NEVER].tolist():
            self._changed.setdefault(returned, None)

    def erase(self, slots: Ints, erased: Erased) -> None:
        """A vehicle of which nothing is left has not been heard from, and so cannot fall silent."""
        notes, rule_state = self._vehicles.notes, self._vehicles.rule_state
        for slot in slots.tolist():
            self._changed.pop(slot, None)
            if erased.holds(rule_state.vehicle_ids[slot], notes["status_time"][slot]):
                notes["status_time"][slot], self._vehicles.status[slot] = NEVER, None
            if notes["status_time"][slot] != NEVER:
                self._changed[slot] = None
            elif rule_state.last_fix["time"][slot] == NEVER:
                notes["heard"][slot], notes["offline"][slot] = NEVER, False
            elif notes["heard"][slot] == NEVER:  # the history has given it back an earlier fix
                notes["heard"][slot], notes["offline"][slot] = rule_state.last_fix["time"][slot], True

    def excuse_silence(self, until_ms: int) -> None:
        """From then on each vehicle has a whole TTL in which to report."""
        self._excused_until_ms = until_ms

    def find_silent(self, clock_ms: int) -> None:
        if clock_ms - self._ttl_ms < self._excused_until_ms:
            return
        notes = self._vehicles.notes
        slots = np.flatnonzero(notes["heard"] < clock_ms - self._ttl_ms)
        slots = slots[~notes["offline"][slots]]
        if not len(slots := slots[notes["heard"][slots] != NEVER]):
            return
        notes["offline"][slots] = True
        self._vehicles.touch(slots)
        since, vehicle_ids = (
            notes["heard"][slots] + self._ttl_ms,
            self._vehicles.rule_state.vehicle_ids[slots],
        )
        self._announce(
            [(*row, outputs.OFFLINE, None) for row in zip(vehicle_ids, since.tolist(), strict=True)]
        )
        self._silent.append(slots)

    def news(self, latest: list[pa.Table], next_revision: Callable[[], int]) -> dict[str, pa.Table]:
        """The fields of `Present` that have rows. `latest` are new positions with slots, oldest first."""
        news, placed = {}, np.arange(0)
        changed, self._changed, fell_silent, self._silent = self._changed, {}, self._silent, []
        if latest and len(rows := pa.concat_tables(latest)):
            if len(latest) > 1:
                order = np.argsort(slot := slots_in(rows), kind="stable")
                rows = rows.take(order[ends(changes(slot[order]))])
            news["positions"], placed = self._positions(rows), slots_in(rows)
        only_status = np.setdiff1d(np.fromiter(changed, np.int64), placed) if changed else np.arange(0)
        if len(only_status):
            news["statuses"] = self._statuses(only_status, [changed[slot] for slot in only_status.tolist()])
        # Those that are offline are said to be so again, since a correction does not end a silence.
        slots, notes = np.concatenate([placed, only_status, *fell_silent]), self._vehicles.notes
        if len(silent := np.unique(slots[notes["offline"][slots]])):
            news["silent"] = self._silences(silent)
        if len(slots):
            notes["told_revision"][slots] = next_revision()
        return news

    def restate(self, slots: Ints, positions: pa.Table, with_silent_positions: bool) -> dict[str, pa.Table]:
        """The fields of `Present` that say all that is known of these vehicles.

        A row's revision is just below that of its vehicle's last change, so a store that has it keeps it.
        """
        notes, placed = self._vehicles.notes, slots_in(positions)
        silent = slots[notes["offline"][slots]]
        owners = positions["owner_id"].fill_null("").take(pc.index_in(silent, pa.array(placed)))
        if not with_silent_positions:
            slots, positions = np.setdiff1d(slots, silent), positions.filter(~notes["offline"][placed])
        only_status = np.setdiff1d(slots[notes["status_time"][slots] != NEVER], placed)

        def as_told(rows: pa.Table, of: Ints) -> pa.Table:
            return rows.append_column("revision", [np.maximum(notes["told_revision"][of] - 1, 0)])

        return {
            "positions": as_told(self._positions(positions), slots_in(positions)),
            "statuses": as_told(self._statuses(only_status, [None] * len(only_status)), only_status),
            "silent": self._silences(silent).append_column("owner_id", owners),
        }

    def _positions(self, rows: pa.Table) -> pa.Table:
        notes, slot = self._vehicles.notes, slots_in(rows)
        status = pa.array(self._vehicles.statuses_at(slot, millis_of(rows["time"])), pa.string())
        rows = rows.set_column(rows.schema.get_field_index("status"), "status", status)
        rows = rows.drop_columns("slot").append_column("status_time", _times(notes["status_time"][slot]))
        return rows.append_column("as_of", _times(notes["newest"][slot]))

    def _statuses(self, slots: Ints, attributes: list[str | None]) -> pa.Table:
        times = _times(self._vehicles.notes["status_time"][slots])
        statuses = self._vehicles.statuses_at(slots, self._vehicles.rule_state.last_fix["time"][slots])
        columns = [self._vehicles.ids(slots), statuses, times, attributes]
        return pa.table(columns, schema=outputs.STATUSES)

    def _silences(self, slots: Ints) -> pa.Table:
        notes = self._vehicles.notes
        rule_state = self._vehicles.rule_state  # a new owner may have no fix yet
        is_placed = (rule_state.last_fix["time"][slots] != NEVER) | rule_state.tenures[slots].astype(bool)
        as_of = np.where(is_placed, notes["newest"][slots], NEVER)
        times = notes["heard"][slots] + self._ttl_ms, as_of, notes["status_time"][slots]
        return pa.table([self._vehicles.ids(slots), *map(_times, times)], schema=outputs.SILENT)

    def _announce(self, statuses: list[tuple[str, int, str, str | None]]) -> None:
        self._outbox.add({"status_events": _events(statuses)})


def status_events(messages: pa.Table) -> pa.Table:
    """One for each status message that has a status."""
    rows = messages.filter(messages["status"].is_valid())
    vehicle_ids, statuses, more = (rows[name].to_pylist() for name in ("vehicle_id", "status", "attributes"))
    return _events(list(zip(vehicle_ids, millis_of(rows["time"]).tolist(), statuses, more, strict=True)))


def _events(statuses: list[tuple[str, int, str, str | None]]) -> pa.Table:
    rows = [
        (
            ids.event_id("status", vehicle_id, time, status),
            vehicle_id,
            time,
            outputs.STATUS_CHANGE,
            status,
            more,
        )
        for vehicle_id, time, status, more in statuses
    ]
    return schema.table_of(rows, outputs.STATUS_EVENTS)


def _times(millis: Ints) -> pa.Array:
    return pa.array(millis, mask=millis == NEVER).view(schema.TIME)
