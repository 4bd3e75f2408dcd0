"""Redis clients."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache, lru_cache
from typing import Any
from urllib.parse import urlsplit

from pydantic import SecretStr
from redis import Redis, RedisCluster, RedisError
from redis.cluster import LoadBalancingStrategy
from redis.crc import key_slot
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import ReadOnlyError, RedisClusterException, ResponseError

from fleetstream.clients.retry import Unavailable
from fleetstream.errors import UserError
from fleetstream.settings.stores import RedisSettings

Command = Sequence[Any]


def client(settings: RedisSettings, timeout_s: float = 10) -> Redis:
    """Of one server. It connects when first used."""
    return _server(settings.url, "redis.url", timeout_s)


def async_client(
    settings: RedisSettings, connect_timeout_s: float, node: tuple[str, int] | None = None
) -> Any:
    """Of the URL's server, or of another `node` of its cluster. Its reads have no time limit."""
    from redis.asyncio import Redis

    url = settings.url.get_secret_value() if settings.url else ""
    server = Redis.from_url(url, **_connection_options(url, connect_timeout_s) | {"socket_timeout": None})
    if node:
        server.connection_pool.connection_kwargs.update(host=node[0], port=node[1])
    return server


def is_cluster_node(server: Redis) -> bool:
    return bool(_description(server, "cluster").get("cluster_enabled"))


def _description(server: Redis, *section: str) -> dict[str, Any]:
    """INFO, or for a user whose ACL forbids it, what HELLO tells everyone."""
    try:
        return dict(server.info(*section))
    except ResponseError:
        said = server.execute_command("HELLO")
    said = said if isinstance(said, dict) else dict(zip(said[::2], said[1::2], strict=True))
    version, mode, role = (said.get(name, b"").decode() for name in (b"version", b"mode", b"role"))
    return {"redis_version": version, "redis_mode": mode, "role": role, "cluster_enabled": mode == "cluster"}


class Nodes:
    """One server or a whole cluster, whichever the URL leads to. A call that fails raises Unavailable."""

    def __init__(self, url: SecretStr | None, timeout_s: float = 10, replicas: bool = False) -> None:
        """With `replicas`, a cluster's reads go to its replicas."""
        self._url, self._timeout_s, self._replicas = url, timeout_s, replicas
        self._client: Any = None
        self._former: Any = None

    @property
    def is_cluster(self) -> bool:
        return isinstance(self._connected(), RedisCluster)

    def call(self, *command: Any) -> Any:
        return self.run([command])[0]

    def run(self, commands: Sequence[Command], atomic: bool = False) -> list[Any]:
        """One round trip to each node, all at once. A cluster cannot be `atomic` across keys, and is not."""
        redis = self._connected()
        try:
            if isinstance(redis, RedisCluster):
                return self._run_on_cluster(redis, commands)
            with redis.pipeline(transaction=atomic) as pipeline:
                for command in commands:
                    pipeline.execute_command(*command)
                return list(pipeline.execute())
        except (RedisError, RedisClusterException) as error:
            # After a failover the name leads elsewhere.
            self._former, self._client = redis, None
            raise _unavailable(error) from None

    def _run_on_cluster(self, cluster: Any, commands: Sequence[Command]) -> list[Any]:
        """Picks the nodes itself, since the library sends some reads to primaries whatever it is told."""
        with cluster.pipeline() as pipeline:
            for command in commands:
                slot = _slot(command[3 if command[0] == "EVAL" else 1])
                node = cluster.nodes_manager.get_node_from_slot(slot, False, cluster.load_balancing_strategy)
                pipeline.execute_command(*command, target_nodes=node)
            return list(pipeline.execute())

    def tag_of_each_primary(self) -> list[str]:
        """Hash tags that put a key on each, for as long as no slot is moved."""
        if not isinstance(cluster := self._connected(), RedisCluster):
            return ["0"]
        tags: dict[str, str] = {}
        for tag in map(str, range(32 * len(cluster.get_primaries()))):
            with suppress(RedisError, RedisClusterException):  # a slot that nobody serves
                tags.setdefault(cluster.nodes_manager.get_node_from_slot(_slot(tag)).name, tag)
        return list(tags.values())

    def primary_of(self, key: str) -> tuple[str, int]:
        """The host and port that a cluster says has it now."""
        if not isinstance(cluster := self._connected(), RedisCluster):
            raise Unavailable("Redis: redis.url no longer leads to a cluster")
        try:
            cluster.nodes_manager.initialize()
            node = cluster.nodes_manager.get_node_from_slot(_slot(key))
        except (RedisError, RedisClusterException) as error:
            self._former, self._client = cluster, None
            raise _unavailable(error) from None
        return node.host, int(node.port)

    def describe(self) -> dict[str, Any]:
        """INFO of the server that the URL names."""
        if self._url is None:
            raise Unavailable("redis.url is not set")
        setting = "redis.replica_url" if self._replicas else "redis.url"
        try:
            with _server(self._url, setting, self._timeout_s) as server:
                return _description(server)
        except RedisError as error:
            raise _unavailable(error) from None

    def _connected(self) -> Any:
        """Threads that come at once may each connect, so that none waits for another's timeout."""
        if (redis := self._client) is None:
            redis = self._client = self._connect()
        return redis

    def _connect(self) -> Any:
        try:
            if isinstance(cluster := self._former, RedisCluster):
                with suppress(RedisError, RedisClusterException):
                    cluster.nodes_manager.initialize()  # from any node that it knows: the URL's may be gone
                    return cluster
            if not self.describe().get("cluster_enabled") or self._url is None:
                return _server(self._url, "redis.url", self._timeout_s)
            return RedisCluster.from_url(
                self._url.get_secret_value(),
                **_connection_options(self._url.get_secret_value(), self._timeout_s),
                load_balancing_strategy=LoadBalancingStrategy.ROUND_ROBIN_REPLICAS
                if self._replicas
                else None,
            )
        except (RedisError, RedisClusterException) as error:
            raise _unavailable(error) from None


@lru_cache(maxsize=4096)
def _slot(key: str) -> int:
    return int(key_slot(key.encode()))


def _server(secret_url: SecretStr | None, setting: str, timeout_s: float) -> Redis:
    url = secret_url.get_secret_value() if secret_url else ""
    try:
        if urlsplit(url).hostname or url.startswith("unix://"):
            server = Redis.from_url(url, **_connection_options(url, timeout_s))
            pool = server.connection_pool
            pool.connection_class = _leaving_replicas(pool.connection_class)
            return server
    except ValueError:
        pass  # its message may quote a password
    raise UserError(f"{setting} must look like redis://[user:password@]host:6379, rediss://... or unix://...")


@cache
def _leaving_replicas(connection_class: Any) -> Any:
    """A failover leaves open connections on the demoted node, while the name leads to the new primary."""

    def read_response(self: Any, *arguments: Any, **options: Any) -> Any:
        try:
            return connection_class.read_response(self, *arguments, **options)
        except ResponseError as error:
            if not isinstance(error, ReadOnlyError) and "-READONLY" not in str(
                error
            ):  # from a script, in 6.2
                raise
            self.disconnect()
            raise RedisConnectionError("the server is a read-only replica") from None

    return type(connection_class.__name__, (connection_class,), {"read_response": read_response})


def _connection_options(url: str, timeout_s: float) -> dict[str, Any]:
    """Unless told to, redis-py takes a certificate that is for another host."""
    tls = {"ssl_check_hostname": True} if url.startswith("rediss://") else {}
    return {"socket_timeout": timeout_s, "socket_connect_timeout": timeout_s, **tls}


def _unavailable(error: Exception) -> Unavailable:
    # A pipeline's error quotes the command, whose values are not for a log or another caller.
    return Unavailable(f"Redis: {str(error).rpartition('of pipeline caused error: ')[2]}")
