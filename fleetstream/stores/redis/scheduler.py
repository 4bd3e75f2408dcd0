"""Where the scheduler's keys are, and where the live job meets it: a stream of its own fences' events."""

import redis

from fleetstream.clients.redis import client, is_cluster_node
from fleetstream.clients.redis_slot import SlotClient
from fleetstream.settings.stores import RedisSettings

FENCE_PREFIX = "scheduler::"
KEY_PREFIX = "scheduler:"
FENCE_EVENTS = "scheduler:fence-events"


def scheduler_key(name: str, is_cluster: bool) -> str:
    """A step of a task changes several keys at once, so a cluster must keep them all in one slot."""
    return "{scheduler}:" + name.removeprefix(KEY_PREFIX) if is_cluster else name


def key_on(server: redis.Redis, name: str) -> str:
    return scheduler_key(name, isinstance(server, SlotClient))


def scheduler_client(settings: RedisSettings) -> redis.Redis:
    """It asks the server whether it is one of a cluster, and so may raise RedisError."""
    with client(settings) as server:
        is_cluster = is_cluster_node(server)
    return SlotClient(settings, scheduler_key(KEY_PREFIX, True)) if is_cluster else client(settings)
