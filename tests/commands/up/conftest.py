"""These tests share one `up`. Each keeps to vehicles and a town of its own."""

import base64
import json

import pytest

from testbed.command import Running
from testbed.http import HttpServer
from testbed.process import free_port
from tests.support.service import JWT_SECRET, KEY, KEYS, Service


@pytest.fixture(scope="package")
def webhook():
    def answer(_method, _path, _headers, body):
        server.bodies.append(json.loads(body))
        return 204, {}, b""

    with HttpServer(answer) as server:
        server.bodies = []
        yield server


@pytest.fixture(scope="package")
def service(tmp_path_factory, opensearch_server, webhook):
    folder, port = tmp_path_factory.mktemp("up"), free_port()
    settings = {
        "api_key": KEY,
        "api.keys": json.dumps(list(KEYS.values())),
        "api.jwt_secret": JWT_SECRET,
        "live.ttl": "1h",
        "opensearch.url": opensearch_server.url,
        "opensearch.index": "service",
        "webhooks.urls": json.dumps([webhook.url]),
        "webhooks.secret": base64.b64encode(bytes(32)).decode(),
        "webhooks.tables": json.dumps(["vehicle_events"]),
    }
    arguments = "up", "--dir", folder / "fleet", "--port", port, "--grpc-port", 0
    with Running(folder / "log", *arguments, settings=settings) as up:
        up.wait_for("Ready at")
        service = Service(port, up)
        service.redis_url = (folder / "fleet" / "redis" / "url").read_text()
        yield service
        assert "starts again" not in up.output()
        assert "subscribers miss" not in up.output()
        assert "Traceback" not in up.output()
