"""A client for keys that all lie in one slot of a Redis cluster."""

import threading
from typing import Any

from redis import ConnectionError as RedisConnectionError
from redis import Redis, ResponseError

from fleetstream.clients.redis import Nodes, client
from fleetstream.clients.retry import Unavailable
from fleetstream.settings.stores import RedisSettings


class SlotClient(Redis):  # type: ignore[misc]
    """Each connection goes to the primary that has the slot then.

    Unlike the library's client of a cluster, it never repeats a command that may have run.
    """

    def __init__(self, settings: RedisSettings, key: str) -> None:
        pool, nodes, one_at_a_time = client(settings).connection_pool, Nodes(settings.url), threading.Lock()
        plain: Any = pool.connection_class

        def connect(connection: Any) -> Any:
            try:
                with one_at_a_time:
                    connection.host, connection.port = nodes.primary_of(key)
            except Unavailable as error:
                raise RedisConnectionError(str(error).removeprefix("Redis: ")) from None
            return plain._connect(connection)

        pool.connection_class = type(plain.__name__, (plain,), {"_connect": connect})
        super().__init__(connection_pool=pool)
        self.auto_close_connection_pool = True

    def execute_command(self, *command: Any, **options: Any) -> Any:
        try:
            return super().execute_command(*command, **options)
        except ResponseError as error:
            if not str(error).startswith("MOVED"):
                raise
        self.connection_pool.disconnect(inuse_connections=False)
        return super().execute_command(*command, **options)
