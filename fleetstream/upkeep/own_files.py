"""The files of `up` that keep what was deleted from them, until they are written anew."""

import time
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from pydantic import SecretStr

from fleetstream.sources.brokers.inbox import Inbox

_REWRITE_POLL_S = 0.05


class OwnFiles(NamedTuple):
    inbox: Path | None = None
    has_redis_log: bool = False


def scrub_inbox(path: Path, before_ms: int) -> bool:
    """False while it still has records from before: they go once a checkpoint has them."""
    with closing(Inbox(path)) as inbox:
        return inbox.has_dropped_all_before(before_ms)


def rewrite_redis_log(url: SecretStr) -> None:
    import redis

    def wait_for_rewrite() -> None:
        while any(map(client.info("persistence").get, ("aof_rewrite_in_progress", "aof_rewrite_scheduled"))):
            time.sleep(_REWRITE_POLL_S)

    with redis.Redis.from_url(url.get_secret_value()) as client:
        wait_for_rewrite()  # which may have begun too early
        try:
            client.bgrewriteaof()
        except redis.ResponseError as error:
            if "in progress" not in str(error):  # for another erasure, and late enough for this one
                raise
        wait_for_rewrite()
