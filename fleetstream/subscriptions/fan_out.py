"""The fan-out job's work: take rows, route them, and hand them to whichever gateway holds each connection."""

import logging
import time
import uuid
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from redis import RedisError

from fleetstream.clients.retry import Unavailable
from fleetstream.errors import UserError
from fleetstream.settings.load import Settings
from fleetstream.subscriptions import backlog, journal
from fleetstream.subscriptions.backlog import Backlog, Entry
from fleetstream.subscriptions.caches import Caches
from fleetstream.subscriptions.gateway_batches import Delivery, Row, channel_of, gateway_of, pack_for_gateway
from fleetstream.subscriptions.journal_reader import JournalReader
from fleetstream.subscriptions.keyspace import Keyspace
from fleetstream.subscriptions.lease import Lease, Subtask
from fleetstream.subscriptions.manager import now_ms
from fleetstream.subscriptions.routing import Router
from fleetstream.subscriptions.trouble import Trouble

_T = TypeVar("_T")
_FORGET_EVERY_S, _CURSORS_EVERY_S, _ENTRIES_IN_A_READ = 600, 30, 16
_log = logging.getLogger(__name__)


def check_fan_out(settings: Settings) -> None:
    """Raises UserError if the job could not run."""
    try:
        Keyspace(settings.redis).redis.ping()
    except RedisError as error:
        raise UserError(f"cannot use Redis, so check redis.url: {error}") from None
    FanOut(settings).close()


class FanOut:
    """One subtask. It delivers its lane of the backlog; the first also has the journal, and tidies up."""

    def __init__(self, settings: Settings, subtask: Subtask | None = None) -> None:
        self._subtask = subtask or Subtask(uuid.uuid4().hex)
        self._is_first = self._subtask.number == 0
        self._keyspace = keyspace = Keyspace(settings.redis)
        self._caches, self._lease = Caches(keyspace), Lease(keyspace, self._subtask)
        self._router, self._trouble = Router(settings.redis, self._caches), Trouble(_log)
        self._backlog = Backlog(keyspace)
        self._kept = JournalReader(keyspace, self._router, self._send)
        self.routed_rows = 0
        self._forgot_at = self._cursors_sent_at = time.monotonic()
        self._has_led = False
        self._relay = None
        if settings.subscriptions.api_gateway_url:
            from fleetstream.subscriptions.aws_relay import Relay

            self._relay = Relay(settings, self._caches)

    def work(self, seconds: float) -> None:
        """Waits for rows, and delivers them, for about so long."""
        deadline = time.monotonic() + seconds
        try:
            if self._lease.renew():
                self._begin_turn()
                streams = self._backlog.streams_of(self._subtask.number, self._subtask.parallelism)
                while streams and (left_s := deadline - time.monotonic()) > 0:
                    self._deliver_next(streams, round(left_s * 1000))
            else:
                self._has_led = False
        except (RedisError, Unavailable) as error:
            self._trouble.tell(f"the fan-out job is waiting for Redis: {error}")
        time.sleep(max(0, deadline - time.monotonic()))

    def close(self) -> None:
        if self._relay:
            self._relay.close()
        with suppress(RedisError):
            self._note_relaying()
            self._lease.give_up()

    def _begin_turn(self) -> None:
        if self._is_first:
            self._kept.take_over()
            if self._relay and not self._has_led:
                self._kept.tell_api_gateways_clients_of_gap()
            self._tidy()
        self._has_led = True
        self._note_relaying()
        if time.monotonic() - self._forgot_at > _FORGET_EVERY_S:
            self._router.sampler.forget_idle()
            self._forgot_at = time.monotonic()

    def _deliver_next(self, streams: list[str], wait_ms: int) -> None:
        after = dict.fromkeys(streams, "0")
        if self._is_first:
            after[self._keyspace.key(journal.STREAM)] = self._kept.cursor
        for key, found in self._keyspace.redis.xread(after, _ENTRIES_IN_A_READ, max(wait_ms, 1)) or ():
            entries = [Entry(*entry) for entry in found]
            if (stream := key.decode()) in streams:
                for group in backlog.by_table(entries):
                    self._backlog.remove(stream, group, delivered=self._succeeds(self._deliver_rows, group))
                continue
            for entry in entries:
                if not self._succeeds(self._kept.deliver, entry):
                    self._kept.tell_of_gap(entry)
                self._kept.move_past(entry)

    def _succeeds(self, deliver: Callable[[_T], None], what: _T) -> bool:
        try:
            deliver(what)
        except (RedisError, Unavailable):
            raise
        except Exception as error:  # another try would fail too, and would hold up the next
            self._trouble.tell(f"subscribers miss rows, which could not be delivered: {error!r}")
            return False
        return True

    def _deliver_rows(self, entries: list[Entry]) -> None:
        table, rows = backlog.rows_of(entries)
        self._send(*self._router.route(table, rows, now_ms()))
        self.routed_rows += len(rows)

    def _send(self, deliveries: list[Delivery], rows: list[Row]) -> None:
        by_gateway = defaultdict(list)
        for delivery in deliveries:
            by_gateway[gateway_of(delivery.connection_id)].append(delivery)
        for gateway, its_deliveries in by_gateway.items():
            if not self._hand_to(gateway, pack_for_gateway(its_deliveries, rows)):
                places = {place for delivery in its_deliveries for place in delivery.places}
                self._backlog.count_dropped("undeliverable", len(places))

    def _hand_to(self, gateway: str, packed: bytes) -> bool:
        if gateway:
            return self._keyspace.publish(channel_of(gateway), packed)
        if self._relay:
            self._relay.deliver(packed)
            self._note_relaying()
        else:
            self._trouble.tell("API Gateway's clients get nothing: set subscriptions.api_gateway_url")
        return bool(self._relay)

    def _note_relaying(self) -> None:
        if self._relay and self._has_led:
            self._lease.note_relaying(self._relay.count_rows())

    def _tidy(self) -> None:
        self._caches.sweep()
        for connection_id in self._caches.overdue(now_ms()):
            self._caches.disconnect(connection_id)
            if self._relay:
                self._relay.hang_up(connection_id)
        if self._relay:
            self._relay.keep_alive()
        if time.monotonic() - self._cursors_sent_at > _CURSORS_EVERY_S:
            self._kept.keep_cursors_fresh()
            self._cursors_sent_at = time.monotonic()
