"""A page of the roster: searched, filtered and sorted."""

import base64
import re
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Collection
from functools import lru_cache
from typing import Literal, NamedTuple

import msgspec

from fleetstream.errors import UserError
from fleetstream.locations.matches import Filter
from fleetstream.locations.roster import STATES, Entry, Roll

Sort = Literal["id", "-id", "time", "-time", "speed", "-speed", "state", "-state", "driver", "-driver"]
_Key = tuple[float, str, str]  # ends in the id, so that no two are equal
_NOT_TYPED = re.compile(r"[\W_]+|(?<![0-9])0+(?=[0-9])")


class Search(NamedTuple):
    """What is empty lets any through."""

    words: str = ""
    states: Collection[str] = ()
    tag: str | None = None
    driver: str | None = None


class Listed(NamedTuple):
    entries: list[Entry]
    cursor: str | None  # of the next page
    counts: dict[str, int]  # by state, of those that pass all but `states`


def listed(roll: Roll, wanted: Filter, search: Search, sort: Sort, cursor: str | None, limit: int) -> Listed:
    """The cursor is a place in the order, so vehicles that come or go shift no later page."""
    name, is_descending = sort.removeprefix("-"), sort.startswith("-")
    key = _key(roll, name)
    if name not in roll.orders:
        roll.orders[name] = sorted(roll.entries, key=key)
    entries = _matching(roll.orders[name], wanted, search)
    counts = Counter(map(roll.state_of, entries))
    if search.states:
        entries = [entry for entry in entries if roll.state_of(entry) in search.states]
    if cursor is not None and is_descending:
        entries = entries[: bisect_left(entries, _place(cursor, sort), key=key)]
    elif cursor is not None:
        entries = entries[bisect_right(entries, _place(cursor, sort), key=key) :]
    if is_descending:
        entries.reverse()
    following = _cursor(sort, key(entries[limit - 1])) if len(entries) > limit else None
    return Listed(entries[:limit], following, {state: counts[state] for state in STATES})


def _matching(entries: list[Entry], wanted: Filter, search: Search) -> list[Entry]:
    entries = list(filter(wanted.passes, entries))
    if search.tag is not None:
        entries = [entry for entry in entries if search.tag in entry.tags]
    if search.driver is not None:
        entries = [entry for entry in entries if entry.driver_id == search.driver]
    if not (words := search.words.strip().lower()):
        return entries
    loose = _loosely(words)

    def has_words(text: str) -> bool:
        return words in text.lower() or (loose != "" and loose in _loosely(text))

    return [e for e in entries if any(map(has_words, (e.vehicle_id, e.driver_id or "", *e.tags)))]


@lru_cache(maxsize=2**18)
def _loosely(text: str) -> str:
    """So that `van 7` finds `VAN-007`."""
    return _NOT_TYPED.sub("", text.lower())


def _key(roll: Roll, name: str) -> Callable[[Entry], _Key]:
    def speed(entry: Entry) -> float:
        return -1 if entry.speed_kmh is None or entry.vehicle_id in roll.offline else entry.speed_kmh

    keys: dict[str, Callable[[Entry], _Key]] = {
        "id": lambda entry: (0, "", entry.vehicle_id),
        "time": lambda entry: (entry.timestamp, "", entry.vehicle_id),
        "speed": lambda entry: (speed(entry), "", entry.vehicle_id),
        "state": lambda entry: (STATES.index(roll.state_of(entry)), "", entry.vehicle_id),
        "driver": lambda entry: (int(entry.driver_id is None), entry.driver_id or "", entry.vehicle_id),
    }
    return keys[name]


def _cursor(sort: Sort, place: _Key) -> str:
    return base64.urlsafe_b64encode(msgspec.json.encode((sort, place))).decode()


def _place(cursor: str, sort: Sort) -> _Key:
    try:
        made_for, place = msgspec.json.decode(base64.urlsafe_b64decode(cursor), type=tuple[str, _Key])
    except (ValueError, msgspec.DecodeError):
        raise UserError("cursor: send the `next` of the page before") from None
    if made_for != sort:
        raise UserError("cursor: it belongs to another `sort`")
    return place
