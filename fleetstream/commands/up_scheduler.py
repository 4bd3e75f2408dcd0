"""The scheduler as a part of `fleetstream up`."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from fleetstream.commands.scheduler_access import authorizer
from fleetstream.scheduler.service import running_scheduler
from fleetstream.settings.load import Settings
from fleetstream.settings.scheduler import GRPC_PORT
from fleetstream.sources.brokers.batches import Channel
from fleetstream.sources.brokers.inbox import Inbox


@contextmanager
def scheduler_beside_job(
    settings: Settings, state_path: Path, inbox: Inbox, host: str, grpc_port: int | None, api_key: str
) -> Iterator[int]:
    """Yields the gRPC port. Plans follow the fleet if the job's settings have `scheduler.follow_fleet`."""
    port = _usual_or_any_port(host) if grpc_port is None else grpc_port
    fences = partial(inbox.add, Channel.FENCES) if settings.scheduler.follow_fleet else None
    with running_scheduler(settings, state_path, host, port, fences, authorizer(settings, api_key)) as port:
        yield port


def _usual_or_any_port(host: str) -> int:
    try:
        with socket.create_server(
            (host, GRPC_PORT), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        ):
            return GRPC_PORT
    except OSError:
        return 0
