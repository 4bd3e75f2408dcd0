"""What every sink of the live job promises.

`write` returns only when the batch is stored. While its service is down or throttling it waits and tries
again, on a thread of its own. It may be given the same batch again. A record that the service refuses for
what it is comes back as a refusal, and the rest of the batch is stored.
"""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, NamedTuple, Protocol

import pyarrow as pa

from fleetstream.live.outputs import Present

_FEW_ROWS = 10_000


class Refusal(NamedTuple):
    sink: str
    table: str  # a key of `ROWS`, or a field of `Present`
    row: pa.Table  # the one row, as the sink was given it
    detail: str


Write = Callable[[], list[Refusal]]


class Sink(Protocol):
    @property
    def name(self) -> str:
        """As the user knows it. It holds no secret."""

    def check(self) -> str:
        """Changes nothing. Says what it found, or raises UserError with what to mend."""

    def prepare(self) -> None:
        """Makes what is missing. Raises UserError, without waiting, if it cannot."""


class LiveStore(Sink, Protocol):
    def write(self, present: Present) -> list[Refusal]: ...

    def has_lost_writes(self) -> bool:
        """Whether it lacks any that it took before the last call. Raises Unavailable."""


class RowSink(Sink, Protocol):
    @property
    def tables(self) -> Collection[str]:
        """The keys of `ROWS` that it takes."""

    def write(self, rows: Mapping[str, pa.Table]) -> list[Refusal]:
        """Only its own tables, none of them empty, each with a key at most once."""


def write_of(sink: LiveStore | RowSink, batch: Any, rows: int) -> Write:
    """For the sink's thread. A sink may have `encoded`, which does now all of `write` that needs no service.

    Two threads that make small calls into Arrow hand the interpreter back and forth at each. That costs
    more than the calls do, so a small batch is better encoded by the caller.
    """
    if rows <= _FEW_ROWS and hasattr(sink, "encoded"):
        write: Write = sink.encoded(batch)
        return write
    return partial(sink.write, batch)
