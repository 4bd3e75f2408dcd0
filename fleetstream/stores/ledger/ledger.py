"""The orders, and how far the live job has come with each. An order never changes and is never removed."""

import re
import secrets
import threading
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Self

import msgspec

from fleetstream.clients.retry import Unavailable
from fleetstream.errors import UserError
from fleetstream.live.orders import Erasure, Order
from fleetstream.settings.load import Settings
from fleetstream.stores.ledger.shelves import Shelves, shelves_of

FORMAT_VERSION = 1
_ORDER_ID = r"[0-9]{13}-[a-z]{1,20}-[0-9a-f]{16}"
_CLOCK_SKEW_MS, _READS_AT_ONCE = 3_600_000, 16
_PAUSE_PER_LISTING = 10  # so that a long ledger takes a tenth of the time at most


class Progress(msgspec.Struct, frozen=True):
    waiting_for: tuple[str, ...]
    done_ms: int | None = None


class _Versioned(msgspec.Struct):
    format: int
    record: msgspec.Raw


def new_order_id(kind: str, made_ms: int) -> str:
    return f"{made_ms:013}-{kind}-{secrets.token_hex(8)}"


class Ledger:
    """Any thread may use it. Each call may raise Unavailable."""

    def __init__(self, shelves: Shelves, with_reloads: bool = False) -> None:
        self._shelves, self._with_reloads = shelves, with_reloads
        self._orders: tuple[Order, ...] = ()
        self._ids: set[str] = set()
        self._listed_ms, self._listed_at, self._listing_s = 0, -float("inf"), 0.0
        self._lock = threading.Lock()

    @classmethod
    def of(cls, settings: Settings, with_reloads: bool = False) -> Self | None:
        shelves = shelves_of(settings)
        return cls(shelves, with_reloads) if shelves else None

    def add(self, order: Order) -> None:
        """It is durable on return."""
        self._shelves.put("orders", order.id, _encoded(order))
        with self._lock:
            self._learn([order])

    def orders(self, at_most_s_old: float = 0) -> Sequence[Order]:
        """In the order that they were learnt of, so a later answer only adds to an earlier one."""
        with self._lock:
            began, now_ms = time.monotonic(), time.time_ns() // 1_000_000
            pause_s = at_most_s_old and max(at_most_s_old, _PAUSE_PER_LISTING * self._listing_s)
            if began - self._listed_at >= pause_s:
                names = self._shelves.names("orders", f"{max(self._listed_ms - _CLOCK_SKEW_MS, 0):013}")
                listing_s = time.monotonic() - began
                if new := sorted(filter(self._is_wanted, set(names) - self._ids)):
                    with ThreadPoolExecutor(_READS_AT_ONCE) as pool:
                        self._learn([order for order in pool.map(self.order, new) if order])
                self._listed_ms, self._listed_at, self._listing_s = now_ms, began, listing_s
            return self._orders

    def orders_besides(self, known_ids: Iterable[str]) -> Sequence[Order]:
        self._ids.update(known_ids)
        return self.orders()

    def order(self, order_id: str) -> Order | None:
        record = self._shelves.get("orders", order_id)
        return msgspec.json.decode(_checked(order_id, record), type=Order) if record else None

    def erasure(self, erasure_id: str) -> Erasure | None:
        """The id may be any text."""
        order = self.order(erasure_id) if re.fullmatch(_ORDER_ID, erasure_id) else None
        return order if isinstance(order, Erasure) else None

    def progress(self, order_id: str) -> Progress | None:
        """None until the job has seen the order."""
        record = self._shelves.get("progress", order_id)
        return msgspec.json.decode(_checked(order_id, record), type=Progress) if record else None

    def report(self, order_id: str, progress: Progress) -> None:
        self._shelves.put("progress", order_id, _encoded(progress))

    def _is_wanted(self, name: str) -> bool:
        return bool(re.fullmatch(_ORDER_ID, name)) and (self._with_reloads or "-reload-" not in name)

    def _learn(self, orders: list[Order]) -> None:
        self._orders += tuple(order for order in orders if order.id not in self._ids)
        self._ids.update(order.id for order in orders)


def orders_now(settings: Settings) -> Sequence[Order]:
    """For a command, which does not wait."""
    try:
        return ledger.orders() if (ledger := Ledger.of(settings)) else ()
    except Unavailable as error:
        raise UserError(f"cannot read what has been erased: {error}") from None


def _encoded(record: object) -> bytes:
    return msgspec.json.encode({"format": FORMAT_VERSION, "record": record})


def _checked(name: str, record: bytes) -> msgspec.Raw:
    try:
        stored = msgspec.json.decode(record, type=_Versioned)
    except msgspec.DecodeError as error:
        raise UserError(f"the ledger's record {name} is damaged: {error}") from None
    if stored.format > FORMAT_VERSION:
        raise UserError(
            f"the ledger's record {name} has format {stored.format}; this reads up to {FORMAT_VERSION}"
        )
    return stored.record
