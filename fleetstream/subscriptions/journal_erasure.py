"""Takes erased events out of the journal. Every entry keeps its id, so that no cursor meets a gap."""

from collections.abc import Iterator
from importlib.resources import files
from itertools import chain

from redis import Redis

from fleetstream.encoding.packing import pack
from fleetstream.live.erased import Erased
from fleetstream.subscriptions.backlog import rows_of
from fleetstream.subscriptions.journal import STREAM, Journal, has_rows


def erase_from_journal(redis: Redis, erased: Erased) -> None:
    script = redis.register_script(files(__package__).joinpath("journal_erasure.lua").read_bytes())
    # Another worker may have changed an entry meanwhile.
    while changes := list(_changes(redis, erased)):
        script([STREAM, f"{STREAM}-copy"], list(chain(*changes)))


def _changes(redis: Redis, erased: Erased) -> Iterator[tuple[bytes, bytes, bytes]]:
    """Each entry's id, and its rows as they are and as they should be."""
    for entry in filter(has_rows, chain.from_iterable(Journal(redis).pages("0-0", "+"))):
        table, rows = rows_of([entry])
        if len(kept := erased.without(table, rows)) < len(rows):
            yield entry.id, entry.fields[b"rows"], pack(kept) if len(kept) else b""
