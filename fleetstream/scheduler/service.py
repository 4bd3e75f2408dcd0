"""The whole scheduler, wired together."""

import gc
import logging
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path

import redis

from fleetstream.clients.redis import Nodes
from fleetstream.locations.in_redis import InRedis
from fleetstream.scheduler.loading import load_network
from fleetstream.scheduler.loops import Loop, running
from fleetstream.scheduler.network_file import read_network_file
from fleetstream.scheduler.requests import TaskSubmitter
from fleetstream.scheduler.rpc.server import Authorize, RpcServer
from fleetstream.scheduler.storage.database import open_configured_database
from fleetstream.scheduler.storage.store import Store
from fleetstream.scheduler.streams.broker import Message, Writer
from fleetstream.scheduler.streams.configured import task_stream
from fleetstream.scheduler.streams.intake import DEAD_LETTERS, REQUESTS, Intake
from fleetstream.scheduler.streams.redis import RedisReader, trim
from fleetstream.scheduler.tasks.queue import RESULTS, TaskQueue, connect
from fleetstream.scheduler.tasks.worker import Worker
from fleetstream.scheduler.telemetry.actual_times import record_actual_times
from fleetstream.scheduler.telemetry.fences import ChangeFences, send_fences
from fleetstream.scheduler.telemetry.late import raise_reroutes
from fleetstream.scheduler.telemetry.positions import forget_erased, record_positions
from fleetstream.settings.load import Settings
from fleetstream.stores.ledger.ledger import Ledger

_log = logging.getLogger(__name__)


@contextmanager
def running_scheduler(
    settings: Settings,
    directory: Path | None,
    host: str,
    port: int,
    change_fences: ChangeFences | None,
    authorize: Authorize,
) -> Iterator[int]:
    """Yields its gRPC port. `change_fences` returns once the live job is sure to get the messages."""
    own = settings.scheduler
    with ExitStack() as stack:
        client = stack.enter_context(connect(settings.redis))
        queue = TaskQueue(client, own)
        queue.check_format()
        engine = open_configured_database(own, directory)
        stack.callback(engine.dispose)
        # A copy of the schedule each, so that queries and changes do not wait for one another.
        submitter, store = TaskSubmitter(Store(engine, own), queue), Store(engine, own)
        if own.network_file:
            for warning in load_network(store, read_network_file(own.network_file)):
                _log.warning("%s", warning)
        reader, writer = task_stream(settings, client)
        stack.enter_context(closing(reader))
        server, worker = RpcServer(submitter, authorize), Worker(queue, store)

        def work() -> None:
            if not worker.work():
                queue.wait(0.25)

        def check_health() -> None:
            server.check_health()

        loops = [
            Loop("worker", work),
            Loop("task stream", partial(reader.read, Intake(submitter, client).take)),
            Loop("actual times", partial(record_actual_times, store, client), pause_s=0.2),
            Loop("watch for late vehicles", partial(raise_reroutes, store, queue), pause_s=2),
            Loop("health check", check_health, pause_s=1),
            Loop("trimming", partial(_trim_streams, client, is_relayed=writer is not None), pause_s=60),
        ]
        if change_fences:
            loops.append(Loop("fences", partial(send_fences, store, change_fences), pause_s=0.2))
            fleet = InRedis(Nodes(settings.redis.url), settings.redis)
            loops.append(Loop("positions", partial(record_positions, store, fleet), pause_s=1))
            if ledger := Ledger.of(settings):
                loops.append(Loop("erasures", partial(forget_erased, store, ledger), pause_s=5))
        if writer:
            for source, target in ((RESULTS, own.stream.results), (DEAD_LETTERS, own.stream.dead_letters)):
                relay = partial(RedisReader(client, source).read, partial(_relay, writer, target))
                loops.append(Loop(f"relay to {target}", relay))
        for copy in (submitter.store, store):
            with copy.reading():  # now, so that the first caller does not wait for every plan to be read
                pass
        port = stack.enter_context(server.serving(host, port))
        # A full collection that walks every library and plan takes longer than a query does.
        gc.freeze()
        stack.callback(gc.unfreeze)
        stack.enter_context(running(loops))
        yield port


def _relay(writer: Writer, stream: str, messages: list[Message]) -> None:
    writer.write(stream, [message.body for message in messages])


def _trim_streams(client: redis.Redis, is_relayed: bool) -> None:
    trim(client, REQUESTS, only_if_read=True)
    trim(client, RESULTS, only_if_read=is_relayed)
