"""The events that a subscription has missed since a cursor."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from fleetstream.encoding.json_columns import listed
from fleetstream.rules.fence_names import with_own_names
from fleetstream.stores.messages import messages
from fleetstream.subscriptions.backlog import Entry, by_table, rows_of
from fleetstream.subscriptions.caches import Route
from fleetstream.subscriptions.journal import Journal, follows, has_rows, rows_and_labels
from fleetstream.subscriptions.keyspace import Keyspace
from fleetstream.subscriptions.matching import Matcher
from fleetstream.subscriptions.resources import Resource, key_for

_NOT_KEPT = "some events since that cursor may be missing: they are no longer kept, or were lost in a fault"
_TOO_MANY = "only the newest events since that cursor fit in subscriptions.max_backlog_bytes"


class Missed(NamedTuple):
    rows: list[tuple[str, list[bytes]]]  # by resource
    cursor: str  # after them
    why_incomplete: str | None


def missed_since(
    keyspace: Keyspace, cursor: str, route: Route, resources: Sequence[Resource], most_bytes: int
) -> Missed:
    journal, matcher = Journal(keyspace), Matcher(resources, keyspace)
    found: deque[tuple[str, bytes]] = deque()
    end, size, why = journal.end(), 0, None
    for page in journal.pages(cursor, end):
        for entry in page:
            why = why if follows(entry, cursor) else _NOT_KEPT
            cursor = entry.id.decode()
        for resource, text in _matching(page, route, matcher):
            found.append((resource, text))
            size += len(text)
        while size > most_bytes:
            size, why = size - len(found.popleft()[1]), _TOO_MANY
    by_resource: dict[str, list[bytes]] = {}
    for resource, text in found:
        by_resource.setdefault(key_for(route.owner, resource), []).append(text)
    return Missed(list(by_resource.items()), end, why if cursor == end else _NOT_KEPT)


def _matching(entries: list[Entry], route: Route, matcher: Matcher) -> Iterator[tuple[str, bytes]]:
    for group in by_table(list(filter(has_rows, entries))):
        table, kept = rows_of(group)
        if route.tables is not None and table not in route.tables:
            continue
        rows, labels = rows_and_labels(kept)
        if route.owner is not None:
            rows = with_own_names(rows)
        owners = listed(labels["owner_id"])
        # A row that matches several resources goes with the first.
        resource_of = {n: key for key, places in reversed(list(matcher.matches(labels))) for n in places}
        if places := sorted(n for n in resource_of if route.owner in (None, owners[n])):
            yield from zip(
                map(resource_of.__getitem__, places), messages(table, rows.take(places)), strict=True
            )
