"""Everything on one machine: the live job, Redis, the history, the API, the map and the scheduler."""

import os
import secrets
import threading
import time
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from fleetstream.api.app import create_app
from fleetstream.api.routes import all_routes
from fleetstream.api.server import http_address, listen, serving
from fleetstream.commands.configuration import load_live_settings
from fleetstream.commands.console import Console
from fleetstream.commands.mqtt_watch import MqttWatch
from fleetstream.commands.stopping import stop_requests, stopped
from fleetstream.commands.supervision import Supervisor
from fleetstream.commands.up_demo import simulated_fleet
from fleetstream.commands.up_mqtt import mqtt_into_inbox
from fleetstream.commands.up_scheduler import scheduler_beside_job
from fleetstream.errors import UserError
from fleetstream.operators.live_sources import from_inbox
from fleetstream.runtime.embedded.fanout import start_fan_out
from fleetstream.runtime.embedded.live import embedded_live_job
from fleetstream.runtime.embedded.redis import embedded_redis
from fleetstream.runtime.state_dir import INBOX, StateDir, open_state_dir
from fleetstream.settings.load import Settings
from fleetstream.sinks.destinations import prepare_sinks
from fleetstream.sources.brokers.batches import Channel
from fleetstream.sources.brokers.inbox import Inbox
from fleetstream.sources.rulebook import read_rulebook
from fleetstream.subscriptions.fan_out import check_fan_out
from fleetstream.upkeep.own_files import OwnFiles

_DRAIN_WAIT_S = 20


class Addresses(NamedTuple):
    host: str
    port: int
    grpc_port: int | None


def run_everything(
    directory: Path,
    at: Addresses,
    simulate: int | None,
    config: Path | None,
    flags: Mapping[str, object],
    console: Console,
) -> None:
    """Until it is stopped. `simulate` is the size of a made-up fleet to feed it."""
    settings = load_live_settings(config, flags)
    rulebook = read_rulebook(settings, console.say_warning)
    with ExitStack() as running:
        state = running.enter_context(open_state_dir(directory, "up", settings.live.buckets))
        listener = running.enter_context(listen(at.host, at.port))
        own_files = OwnFiles(state.path / INBOX, has_redis_log=not settings.redis.url)
        settings = load_live_settings(config, {**flags, **_own_stores(settings, state, running)})
        prepare_sinks(settings, console.say_warning if state.last_checkpoint() else None)

        inbox, ready = Inbox(state.path / INBOX), threading.Event()
        greeting = inbox.add(Channel.FLUSH, [])
        key, address = _api_key(state.path, console), http_address(listener)
        supervisor = Supervisor(console, settings.redis)
        mqtt = mqtt_into_inbox(settings, inbox) if settings.mqtt.url else None
        mqtt_watch = MqttWatch(mqtt, console) if mqtt else None
        app = create_app(
            settings,
            key,
            ready.is_set,
            all_routes(settings, rulebook, inbox.feed, state.path),
            lambda: supervisor.problems() + (mqtt.problems() if mqtt else []),
        )
        source = partial(from_inbox, path=state.path / INBOX, last_checkpoint=state.last_checkpoint)
        welcome = [f"Ready at {address}, with its data in {directory}. Ctrl-C stops it."]
        with ExitStack() as feeding:  # these end first, so that the job can take in the last of their input
            feeding.enter_context(serving(app, listener))
            if mqtt:
                feeding.enter_context(mqtt)
            scheduler = scheduler_beside_job(settings, state.path, inbox, at.host, at.grpc_port, key)
            welcome.append(f"The scheduler is at {at.host}:{feeding.enter_context(scheduler)}.")
            if simulate:
                feeding.enter_context(simulated_fleet(simulate, inbox, is_first_start=greeting == 1))
                welcome.append(f"The map: {_map_link(address, key)}")
            console.say_if_compiling()
            job = running.enter_context(
                embedded_live_job(state, settings, rulebook, source, settings.job.parallelism or 1, own_files)
            )
            stop = stop_requests()
            while not stop.wait(0.2):
                (ready.set if supervisor.look_at(job) and inbox.has_been_read(greeting) else ready.clear)()
                if mqtt_watch:
                    mqtt_watch.look()
                if ready.is_set() and welcome:
                    while welcome:
                        console.say(welcome.pop(0))
                    _start_fan_out(state, settings, console)
        _wait_until_read(inbox)
        console.say(stopped(with_savepoint=job.stop()))


def _own_stores(settings: Settings, state: StateDir, running: ExitStack) -> dict[str, object]:
    """Settings for the stores that the user named none of. Starts the Redis."""
    own: dict[str, object] = {
        "history.path": settings.history.path or str(state.path / "history"),
        "scheduler.follow_fleet": True,
    }
    if not settings.redis.url:
        own["redis.url"] = running.enter_context(embedded_redis(state.path / "redis"))
        state.note_processes()
    return own


def _start_fan_out(state: StateDir, settings: Settings, console: Console) -> None:
    """Only once the live job runs, so that it does not slow the start. Rows wait for it in Redis."""
    try:
        check_fan_out(settings)
        start_fan_out(state.scratch, settings)
    except UserError as error:
        console.say_warning(str(error))


def _wait_until_read(inbox: Inbox) -> None:
    farewell, deadline = inbox.add(Channel.FLUSH, []), time.monotonic() + _DRAIN_WAIT_S
    while not inbox.has_been_read(farewell) and time.monotonic() < deadline:
        time.sleep(0.05)


def _map_link(address: str, key: str) -> str:
    """A key that the user chose stays out of logs."""
    return f"{address}/" + ("" if os.environ.get("FLEETSTREAM_API_KEY") else f"#key={quote(key, safe='')}")


def _api_key(directory: Path, console: Console) -> str:
    if key := os.environ.get("FLEETSTREAM_API_KEY"):
        return key
    file = directory / "api-key"
    file.touch(mode=0o600)
    if not file.read_text().strip():
        file.write_text(secrets.token_urlsafe(24))
    console.say(f"FLEETSTREAM_API_KEY is not set, so the key is the one in {file}")
    return file.read_text().strip()
