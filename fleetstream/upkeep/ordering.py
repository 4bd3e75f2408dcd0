"""Makes orders, for the API and the commands. Each call may raise Unavailable."""

import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise

from fleetstream.clients.retry import Unavailable
from fleetstream.errors import UserError
from fleetstream.live.orders import Assignment, Erasure, Range
from fleetstream.queries.ownership import Ownership
from fleetstream.rules.arrays import NEVER
from fleetstream.rules.owners import Timeline, changes_in, owner_at
from fleetstream.stores.ledger.ledger import Ledger, Progress, new_order_id

NOT_BEGUN = Progress(("the job",))


def ledger_of(ownership: Ownership) -> Ledger:
    if ownership.ledger is None:
        raise UserError("there is nowhere to record it: set history.path, dynamodb.table_prefix or redis.url")
    return ownership.ledger


def assign(ownership: Ownership, vehicle_id: str, owner: str | None, since_ms: int) -> Assignment:
    made_ms = _after_earlier_orders(ledger := ledger_of(ownership))
    ledger.add(order := Assignment(new_order_id("assignment", made_ms), made_ms, vehicle_id, since_ms, owner))
    return order


def erase(
    ownership: Ownership,
    vehicle_id: str,
    start_ms: int | None,
    end_ms: int | None,
    asked_by: str | None = None,
) -> Erasure | None:
    """It ends now at the latest. None if the owner that asks had the vehicle at no time in the range."""
    ledger, (timeline,) = ledger_of(ownership), ownership.timelines([vehicle_id])
    made_ms = _after_earlier_orders(ledger)
    start_ms, end_ms = (
        NEVER if start_ms is None else start_ms,
        made_ms if end_ms is None else min(end_ms, made_ms),
    )
    if end_ms <= start_ms:
        raise UserError("the range is empty: it must begin before it ends, and before now")
    ranges = tuple(_ranges(timeline, start_ms, end_ms))
    if not (ranges := tuple(each for each in ranges if asked_by in (None, each.owner))):
        return None
    ledger.add(order := Erasure(new_order_id("erasure", made_ms), made_ms, vehicle_id, ranges, asked_by))
    return order


def progress_once_begun(ownership: Ownership, order_id: str, most_s: float) -> Progress:
    """By then the job has told the stores of the present."""
    deadline, progress = time.monotonic() + most_s, None
    with suppress(Unavailable):  # the order stands all the same
        while not (progress := ledger_of(ownership).progress(order_id)) and time.monotonic() < deadline:
            time.sleep(0.05)
    return progress or NOT_BEGUN


def _ranges(timeline: Timeline, start_ms: int, end_ms: int) -> Iterator[Range]:
    """Each keeps the owners around it, since the rows that name them may go."""
    cuts = [since_ms for since_ms, _ in changes_in(timeline) if start_ms < since_ms < end_ms]
    for first_ms, until_ms in pairwise([start_ms, *cuts, end_ms]):
        before = owner_at(timeline, first_ms - 1) or "" if timeline and first_ms != NEVER else None
        yield Range(first_ms, until_ms, owner_at(timeline, until_ms), owner_at(timeline, first_ms), before)


def _after_earlier_orders(ledger: Ledger) -> int:
    """Orders count in the order of their times, and two may come within a millisecond."""
    return max([time.time_ns() // 1_000_000, *(order.made_ms + 1 for order in ledger.orders(1)[-1:])])
