"""Holds websockets, and hands each the rows that the fan-out job sends for it."""

import asyncio
import logging
import secrets
import time
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from functools import cached_property
from itertools import count
from typing import Any, TypeVar

from redis import RedisError
from starlette.websockets import WebSocket

from fleetstream.errors import UserError
from fleetstream.settings.load import Settings
from fleetstream.subscriptions.caches import LEASE_MS, Connection
from fleetstream.subscriptions.gateway_batches import channel_of, connection_id_at, unpack_deliveries
from fleetstream.subscriptions.manager import Answer, Manager, Subscriber
from fleetstream.subscriptions.session import NOT_OFFERED, TRY_AGAIN, Farewell, Session, close

_T = TypeVar("_T")
_BEAT_S, _THREADS = 2, 8
# A frame costs far more than a row. The more clients have rows, the longer these wait for others.
_LINGER_PER_CLIENT_S, _LONGEST_LINGER_S = 0.0002, 0.08
_LOST = "the gateway lost touch with Redis, so rows may be missing; connect again"
_log = logging.getLogger(__name__)


class Gateway:
    """It takes a name and a lease in Redis at its first connection, and new ones after any break."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._sessions: dict[str, Session] = {}
        self._lingering: set[Session] = set()
        self._numbers = count(1)
        self._name: str | None = None
        self._joining = asyncio.Lock()
        self._link: asyncio.Task[None] | None = None
        self._not_removed: set[str] = set()
        # Its own, so that a rush of requests holds up neither the lease nor the HTTP routes.
        self._threads = ThreadPoolExecutor(_THREADS, "subscriptions")

    @property
    def connections(self) -> int:
        return len(self._sessions)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        sweeper = asyncio.create_task(self._sweep())
        try:
            yield
        finally:
            tasks = [task for task in (sweeper, self._link) if task]
            name = self._name
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            if name:
                with suppress(RedisError):
                    await asyncio.to_thread(self._manager.caches.lease, name, 0)
                    await asyncio.to_thread(self._manager.caches.sweep)

    async def serve(self, socket: WebSocket, subscriber: Subscriber, protocol: str | None) -> None:
        """Accepts even what it then turns away, since a browser is told only the reason of a close."""
        farewell: Farewell | None
        try:
            farewell = await self._hold(socket, subscriber, protocol)
        except UserError as error:
            await socket.accept(protocol)
            farewell = NOT_OFFERED, str(error)
        except RedisError as error:
            await socket.accept(protocol)
            farewell = TRY_AGAIN, f"Redis cannot be used: {error}"
        if farewell:
            await close(socket, *farewell)

    @cached_property
    def _manager(self) -> Manager:
        return Manager(self._settings)

    async def _hold(self, socket: WebSocket, subscriber: Subscriber, protocol: str | None) -> Farewell | None:
        name, caches = await self._joined(), self._manager.caches
        connection = subscriber.connection(connection_id_at(name, next(self._numbers)), name)
        session = Session(socket, connection, self._settings.subscriptions.max_backlog_bytes)
        self._sessions[connection.id] = session
        try:
            if not await self._in_thread(caches.connect, connection):
                session.end(TRY_AGAIN, _LOST)
            await socket.accept(protocol)
            return await session.run(self._answer)
        finally:
            del self._sessions[connection.id]
            try:
                await self._in_thread(caches.disconnect, connection.id)
            except RedisError:
                self._not_removed.add(connection.id)

    async def _answer(self, connection: Connection, data: bytes) -> Answer:
        return await self._in_thread(self._manager.answer, connection, data)

    async def _in_thread(self, work: Callable[..., _T], *arguments: object) -> _T:
        return await asyncio.get_running_loop().run_in_executor(self._threads, work, *arguments)

    async def _joined(self) -> str:
        if self._name is None:
            # Before the lock, so that while Redis is down nobody waits for another's timeout.
            await asyncio.to_thread(lambda: self._manager.caches.keyspace.redis.ping())
        async with self._joining:
            if self._name is None:
                name, keyspace = secrets.token_hex(8), self._manager.caches.keyspace
                pubsub, subscribe = await asyncio.to_thread(keyspace.listener, channel_of(name))
                try:
                    await asyncio.to_thread(self._manager.caches.lease, name, is_first=True)
                    await pubsub.execute_command(*subscribe)
                    await _next_message(pubsub)  # confirms it
                except RedisError:
                    await pubsub.aclose()
                    raise
                self._name, self._link = name, asyncio.create_task(self._stay_linked(name, pubsub))
            return self._name

    async def _stay_linked(self, name: str, pubsub: Any) -> None:
        tasks = [asyncio.create_task(self._receive(pubsub)), asyncio.create_task(self._beat(name))]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            causes = [task.exception() for task in done]
            _log.warning("closing %d websockets: %s", len(self._sessions), causes[0])
        finally:
            self._name = None
            for task in tasks:
                task.cancel()
            for session in self._sessions.values():
                session.end(TRY_AGAIN, _LOST)
            await pubsub.aclose()

    async def _receive(self, pubsub: Any) -> None:
        while True:
            if packed := await _next_message(pubsub):
                now_s, is_waking = time.monotonic(), bool(self._lingering)
                for connection_id, subscription_id, resource, rows, size in unpack_deliveries(packed):
                    if session := self._sessions.get(connection_id):
                        session.put(subscription_id, resource, rows, size, now_s)
                        self._lingering.add(session)
                if self._lingering and not is_waking:
                    linger_s = min(len(self._lingering) * _LINGER_PER_CLIENT_S, _LONGEST_LINGER_S)
                    asyncio.get_running_loop().call_later(linger_s, self._wake)
                await asyncio.sleep(0)  # those that keep up are written to before more is put

    def _wake(self) -> None:
        while self._lingering:
            self._lingering.pop().wake()

    async def _beat(self, name: str) -> None:
        caches = self._manager.caches
        while await asyncio.to_thread(caches.lease, name):
            if not await asyncio.to_thread(caches.keyspace.publish, channel_of(name), b""):
                raise RedisError("the gateway's channel is on a node that no longer publishes")
            await asyncio.sleep(_BEAT_S)
        raise RedisError("the gateway's lease ran out")

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(_BEAT_S)
            with suppress(RedisError, UserError):
                caches = self._manager.caches
                await asyncio.to_thread(caches.sweep)
                for connection_id in list(self._not_removed):
                    await asyncio.to_thread(caches.disconnect, connection_id)
                    self._not_removed.remove(connection_id)


async def _next_message(pubsub: Any) -> Any:
    if (message := await pubsub.get_message(timeout=LEASE_MS / 1000)) is None:
        raise RedisError("Redis has fallen silent")
    return message["data"]
