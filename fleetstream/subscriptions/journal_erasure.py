"""Takes erased events out of the journal. Every entry keeps its id, so that no cursor meets a gap."""

from collections.abc import Iterator
from itertools import chain

from fleetstream.encoding.packing import pack
from fleetstream.live.erased import Erased
from fleetstream.subscriptions.backlog import rows_of
from fleetstream.subscriptions.journal import STREAM, Journal, has_rows
from fleetstream.subscriptions.keyspace import Keyspace
from fleetstream.subscriptions.labels import LABEL

# An erasure's own event was routed by the vehicle's last fix, which it may have erased.
_OF_A_FIX = [LABEL + name for name in ("driver_id", "span_id", "lat", "lon")]


def erase_from_journal(keyspace: Keyspace, erased: Erased) -> None:
    script = keyspace.script("journal_erasure.lua", STREAM, f"{STREAM}-copy")
    # Another worker may have changed an entry meanwhile.
    while changes := list(_changes(keyspace, erased)):
        script(*chain(*changes))


def _changes(keyspace: Keyspace, erased: Erased) -> Iterator[tuple[bytes, bytes, bytes]]:
    """Each entry's id, and its rows as they are and as they should be."""
    for entry in filter(has_rows, chain.from_iterable(Journal(keyspace).pages("0-0", "+"))):
        table, rows = rows_of([entry])
        if len(kept := erased.without(table, rows)) < len(rows):
            yield entry.id, entry.fields[b"rows"], pack(kept) if len(kept) else b""
        elif table == "erasures" and any(rows[name].null_count < len(rows) for name in _OF_A_FIX):
            yield entry.id, entry.fields[b"rows"], pack(rows.drop_columns(_OF_A_FIX))
