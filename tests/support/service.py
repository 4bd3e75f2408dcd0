"""A running `fleetstream up`, as its callers see it."""

import time
from urllib.parse import quote

import httpx

from testbed.command import eventually
from tests.support.commands import message
from tests.support.fleets import fix

KEY = "may-do-everything"
JWT_SECRET = "signs-the-tokens-of-these-tests-only"
KEYS = {
    "reader": {"key": "reader-0123456789", "scopes": ["read"]},
    "north": {"key": "north-0123456789", "scopes": ["admin"], "owner": "north"},
    "south": {"key": "south-0123456789", "scopes": ["admin"], "owner": "south"},
}


def live_fix(vehicle_id, seconds_ago, north_m=0, east_m=0, *, town, **fields):
    return fix(0, north_m, east_m, vehicle_id, town, **fields) | {
        "time": round((time.time() - seconds_ago) * 1000)
    }


def stored_fence(client, fence_id):
    """Waits for it, since a change is answered after 2 s whether or not the job has made it."""

    def found():
        reply = client.get(f"/fences/{quote(fence_id, safe='')}")
        assert reply.status_code == 200
        return reply.json()

    return eventually(found)


class Service:
    def __init__(self, port, process):
        self.url, self.process = f"http://127.0.0.1:{port}", process
        self.anyone = httpx.Client(trust_env=False, timeout=60)
        self.admin = self._client(KEY)
        self.as_ = {name: self._client(entry["key"]) for name, entry in KEYS.items()}

    def _client(self, key):
        return httpx.Client(
            base_url=f"{self.url}/api", headers={"X-API-Key": key}, trust_env=False, timeout=60
        )

    def send(self, *rows):
        self.admin.post("/ingest", content=b"\n".join(map(message, rows))).raise_for_status()

    def rows(self, vehicle_id, table, count):
        """Waits for so many."""

        def found():
            items = self.admin.get(f"/vehicles/{vehicle_id}/{table}").raise_for_status().json()["items"]
            assert len(items) == count
            return items

        return eventually(found)
