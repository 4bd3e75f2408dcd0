"""Delivery to API Gateway's clients, through its management API."""

import logging
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import msgspec
from redis import RedisError

from fleetstream.clients import aws
from fleetstream.errors import UserError
from fleetstream.settings.load import Settings
from fleetstream.subscriptions.aws_frames import KEEP_ALIVE, postable
from fleetstream.subscriptions.caches import Caches
from fleetstream.subscriptions.gateway_batches import unpack_deliveries
from fleetstream.subscriptions.mailbox import TOO_SLOW, Mailbox, Overflow
from fleetstream.subscriptions.manager import EXPIRED
from fleetstream.subscriptions.trouble import Trouble

_THREADS = 10  # as many connections as a boto3 client keeps
# API Gateway closes a socket that has been idle for 10 minutes. None is quiet for two of these, or
# three if the job starts again.
_KEEP_ALIVE_EVERY_S = 150
_log = logging.getLogger(__name__)


def management_client(settings: Settings) -> Any:
    if not (url := settings.subscriptions.api_gateway_url):
        raise UserError("set subscriptions.api_gateway_url, the https address of the websocket API's stage")
    return aws.client("apigatewaymanagementapi", settings.aws.model_copy(update={"endpoint_url": url}), 5)


def is_gone(error: Exception) -> bool:
    return aws.status_of(error) == 410


class Relay:
    """Posts on threads, one frame at a time for each connection, so that none holds up the job."""

    def __init__(self, settings: Settings, caches: Caches) -> None:
        self._api, self._caches, self._trouble = management_client(settings), caches, Trouble(_log)
        self._max_bytes = settings.subscriptions.max_backlog_bytes
        self._mailboxes: dict[str, Mailbox] = {}  # of the connections that are being posted to
        self._posting: dict[str, int] = {}  # the rows in the frame that each is being sent
        self._lock, self._threads = threading.Lock(), ThreadPoolExecutor(_THREADS, "relay")
        self._posted_to: set[str] = set()  # since the last `keep_alive`
        self._keep_alive_at = time.monotonic() + _KEEP_ALIVE_EVERY_S

    def deliver(self, packed: bytes) -> None:
        overflowed = set()
        with self._lock:
            for connection_id, subscription_id, resource, rows, size in unpack_deliveries(packed):
                if connection_id not in self._mailboxes:
                    mailbox = self._mailboxes[connection_id] = Mailbox(self._max_bytes)
                    self._threads.submit(self._post_next, connection_id, mailbox)
                try:
                    self._mailboxes[connection_id].put(
                        subscription_id, resource, rows, size, time.monotonic()
                    )
                except Overflow:
                    overflowed.add(connection_id)
        for connection_id in overflowed:
            self._caches.disconnect(connection_id)
            self.hang_up(connection_id, 408, TOO_SLOW)

    def count_rows(self) -> int:
        """Those that would be lost if this process ended now."""
        with self._lock:
            return sum(box.count_rows() + self._posting.get(name, 0) for name, box in self._mailboxes.items())

    def keep_alive(self) -> None:
        """To be called often. Now and then it posts to each connection that has had nothing."""
        if time.monotonic() < self._keep_alive_at:
            return
        connections = self._caches.at_api_gateway()
        self._keep_alive_at = time.monotonic() + _KEEP_ALIVE_EVERY_S
        posted_to, self._posted_to = self._posted_to, set()
        for connection_id in connections - posted_to:
            self._threads.submit(self._post_keep_alive, connection_id)

    def hang_up(self, connection_id: str, status: int = 401, reason: str = EXPIRED) -> None:
        """API Gateway closes with no reason of ours, so a last frame gives it."""
        with self._lock:
            self._mailboxes.pop(connection_id, None)
        self._threads.submit(self._close, connection_id, status, reason)

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)

    def _post_next(self, connection_id: str, mailbox: Mailbox) -> None:
        with self._lock:
            if self._mailboxes.get(connection_id) is not mailbox:
                return
            waiting = mailbox.count_rows()
            if (frame := mailbox.next_frame()) is None:
                del self._mailboxes[connection_id]
                return
            self._posting[connection_id] = waiting - mailbox.count_rows()
        try:
            self._post(connection_id, frame)
        except aws.AWS_ERRORS as error:
            with suppress(RedisError):  # its next rows come here again
                self._caches.disconnect(connection_id)
            with self._lock:
                self._mailboxes.pop(connection_id, None)
            if not is_gone(error):
                self._trouble.tell(f"closing a connection that API Gateway would not post to: {error}")
                self._close(connection_id, 503, "rows could not be delivered; connect again")
        else:
            self._threads.submit(self._post_next, connection_id, mailbox)  # after the others' turns

    def _post(self, connection_id: str, frame: bytes) -> None:
        self._posted_to.add(connection_id)
        try:
            for part in postable(frame):
                self._api.post_to_connection(ConnectionId=connection_id, Data=part)
        finally:
            self._posting.pop(connection_id, None)

    def _post_keep_alive(self, connection_id: str) -> None:
        """One that is gone is left to its deadline, since one that is just connecting seems gone too."""
        with suppress(*aws.AWS_ERRORS):
            self._api.post_to_connection(ConnectionId=connection_id, Data=KEEP_ALIVE)

    def _close(self, connection_id: str, status: int, reason: str) -> None:
        frame = msgspec.json.encode({"status": status, "requestId": None, "errorMessage": reason})
        with suppress(*aws.AWS_ERRORS):
            self._api.post_to_connection(ConnectionId=connection_id, Data=frame)
        with suppress(*aws.AWS_ERRORS):
            self._api.delete_connection(ConnectionId=connection_id)
