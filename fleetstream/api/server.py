"""Serves the routes on a thread, beside whatever else the command does."""

import gc
import resource
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import uvicorn
from fastapi import FastAPI

from fleetstream.errors import UserError
from fleetstream.settings.subscriptions import LARGEST_FRAME_BYTES

# So that the system neither queues megabytes of old positions for a slow client, nor waits for it for ever.
_TCP_OPTIONS = {"TCP_NODELAY": 1, "TCP_NOTSENT_LOWAT": 128 * 1024, "TCP_USER_TIMEOUT": 120_000}


def listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        raise UserError(f"cannot listen on {host}:{port}: {error.strerror}") from None
    for name, value in _TCP_OPTIONS.items():
        if hasattr(socket, name):
            listener.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
    return listener


@contextmanager
def serving(app: FastAPI, listener: socket.socket) -> Iterator[None]:
    """On leaving, requests that have begun are finished and no others are taken."""
    config = uvicorn.Config(
        app,
        loop="uvloop",  # asyncio's own gives up the GIL for each frame that it writes
        log_config=None,
        access_log=False,
        timeout_graceful_shutdown=10,
        ws_max_size=LARGEST_FRAME_BYTES,
        ws_per_message_deflate=False,  # it would compress the same rows anew for each client
    )
    server = uvicorn.Server(config)
    _allow_many_sockets()
    _keep_collections_short()
    thread = threading.Thread(target=server.run, args=[[listener]], name="http", daemon=True)
    thread.start()
    try:
        yield
    finally:
        server.should_exit = True
        thread.join()


def _keep_collections_short() -> None:
    """Every client waits while Python looks for cycles: about half a second, if it walks 2,000 connections.

    So rows in transit set off no collection, and what outlives two is left to the rare full ones.
    """
    gc.set_threshold(50_000, 0, 30)


def _allow_many_sockets() -> None:
    """The usual limit of 1,024 open files is too few for websockets."""
    allowed, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(allowed, min(65_536, most % 2**63)), most))


def http_address(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
