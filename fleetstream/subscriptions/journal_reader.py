"""The fan-out job's end of the journal: events for resumable subscriptions, each batch with a cursor."""

from collections.abc import Callable, Sequence

from fleetstream.subscriptions import journal
from fleetstream.subscriptions.backlog import Entry, rows_of
from fleetstream.subscriptions.caches import Route
from fleetstream.subscriptions.gateway_batches import Delivery, Row, gateway_of
from fleetstream.subscriptions.journal import GAP_ROW, Journal, cursor_row, follows, has_rows, in_order
from fleetstream.subscriptions.keyspace import Keyspace
from fleetstream.subscriptions.manager import now_ms
from fleetstream.subscriptions.routing import Router

Send = Callable[[list[Delivery], list[Row]], None]


class JournalReader:
    def __init__(self, keyspace: Keyspace, router: Router, send: Send) -> None:
        self._keyspace, self._router, self._send = keyspace, router, send
        self.cursor = "0-0"

    def take_over(self) -> None:
        """From whichever job last delivered."""
        self.cursor = (self._keyspace.redis.get(self._keyspace.key(journal.DELIVERED)) or b"0-0").decode()

    def tell_api_gateways_clients_of_gap(self) -> None:
        """Their rows waited in the memory of the last job, and their sockets have outlived it."""
        resumable = self._router.resumable(lambda _: True)
        self._tell([each for each in resumable if not gateway_of(each.connection_id)], GAP_ROW)

    def deliver(self, entry: Entry) -> None:
        if not follows(entry, self.cursor):
            self.tell_of_gap(entry, lambda route: not follows(entry, route.after or ""))
        if has_rows(entry):
            table, kept = rows_of([entry])
            deliveries, rows = self._router.route_kept(
                table, *journal.rows_and_labels(kept), lambda route: _is_for(route, entry), now_ms()
            )
            last = {delivery.subscription_id: delivery for delivery in deliveries}.values()
            marks = [delivery._replace(places=[len(rows)]) for delivery in last]
            self._send([*deliveries, *marks], [*rows, (None, 0, cursor_row(entry.id.decode()))])

    def tell_of_gap(self, entry: Entry, has_gap: Callable[[Route], bool] = lambda _: True) -> None:
        self._tell(self._router.resumable(lambda route: _is_for(route, entry) and has_gap(route)), GAP_ROW)

    def move_past(self, entry: Entry) -> None:
        self.cursor = entry.id.decode()
        self._keyspace.redis.set(self._keyspace.key(journal.DELIVERED), self.cursor, px=journal.KEEP_MS)

    def keep_cursors_fresh(self) -> None:
        """Or that of a subscription with few events would be older than the journal."""
        if self._router.resumable(lambda _: True):
            Journal(self._keyspace).keep_open()
            self._keyspace.redis.pexpire(self._keyspace.key(journal.DELIVERED), journal.KEEP_MS)
            behind = self._router.resumable(lambda route: in_order(route.after or "") < in_order(self.cursor))
            self._tell(behind, cursor_row(self.cursor))

    def _tell(self, subscriptions: Sequence[Delivery], row: bytes) -> None:
        self._send([subscription._replace(places=[0]) for subscription in subscriptions], [(None, 0, row)])


def _is_for(route: Route, entry: Entry) -> bool:
    """The subscription's answer brought those that are older."""
    return route.after is not None and in_order(route.after) < in_order(entry.id.decode())
