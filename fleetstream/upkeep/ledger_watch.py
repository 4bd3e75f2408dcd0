"""Keeps reading the ledger, and writes there how far the orders have come."""

from collections.abc import Sequence
from concurrent.futures import Future
from functools import partial

from fleetstream.clients.retry import until_done
from fleetstream.live.orders import Order
from fleetstream.stores.ledger.ledger import Ledger, Progress
from fleetstream.upkeep.chores import Chores

_NAME, _FRESH_S = "the ledger", 0.2


class LedgerWatch:
    def __init__(self, ledger: Ledger, must_wait: bool) -> None:
        """The job waits for the history alone. With another store, it applies orders once it has them."""
        self._ledger, self._chores = ledger, Chores(_NAME)
        self._orders = until_done("the history", ledger.orders) if must_wait else ()
        self._reading = self._read()

    def orders(self) -> Sequence[Order]:
        """A later answer only adds to an earlier one."""
        if self._reading.done():
            self._orders, self._reading = self._reading.result(), self._read()
        return self._orders

    def done_among(self, order_ids: Sequence[str]) -> Future[set[str]]:
        def is_done(order_id: str) -> bool:
            return bool((progress := self._ledger.progress(order_id)) and progress.done_ms)

        return self._chores.submit(lambda: set(filter(is_done, order_ids)))

    def report(self, order_id: str, progress: Progress) -> Future[None]:
        return self._chores.submit(partial(self._ledger.report, order_id, progress))

    def close(self) -> None:
        self._chores.close()

    def _read(self) -> Future[Sequence[Order]]:
        return self._chores.submit(partial(self._ledger.orders, _FRESH_S))
