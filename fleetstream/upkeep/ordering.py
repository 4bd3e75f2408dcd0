"""Makes orders, for the API and the commands. Each call may raise Unavailable."""

import time
from contextlib import suppress
from itertools import groupby

from fleetstream.clients.retry import Unavailable
from fleetstream.errors import UserError
from fleetstream.live.orders import Assignment, Erasure, Range
from fleetstream.queries.ownership import Ownership
from fleetstream.rules.arrays import FOREVER, NEVER
from fleetstream.rules.owners import Timeline, owner_at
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
    allowed = [(NEVER, FOREVER)] if asked_by is None else _tenures_of(timeline, asked_by)
    clipped = [(max(start_ms, since_ms), min(end_ms, until_ms)) for since_ms, until_ms in allowed]
    if not (ranges := tuple(Range(a, b, owner_at(timeline, b)) for a, b in clipped if a < b)):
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


def _tenures_of(timeline: Timeline, owner: str) -> list[tuple[int, int]]:
    changes = [next(alike) for _, alike in groupby(timeline, key=lambda tenure: tenure[1])]
    ends = [since_ms for since_ms, _ in changes[1:]] + [FOREVER]
    return [
        (since_ms, end_ms) for (since_ms, its), end_ms in zip(changes, ends, strict=False) if its == owner
    ]


def _after_earlier_orders(ledger: Ledger) -> int:
    """Orders count in the order of their times, and two may come within a millisecond."""
    return max([time.time_ns() // 1_000_000, *(order.made_ms + 1 for order in ledger.orders(1)[-1:])])
