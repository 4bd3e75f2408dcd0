"""An erasure in `up`, with every kind of store, one of them down, and a kill on the way."""

import json
import re
from datetime import UTC, datetime

import httpx
import pyarrow.parquet as pq
import pytest
import redis

from testbed.command import Running, eventually
from testbed.process import free_port
from testbed.receiver import SECRET, Receiver
from tests.support.commands import fleetstream, message, wait_for_a_new_checkpoint
from tests.support.live import history_tables
from tests.support.service import KEY, KEYS, Service, live_fix
from tests.support.settled import BRISK
from tests.support.sink_rows import unique
from tests.support.sockets import Client

pytestmark = pytest.mark.slow
GONE, TRIMMED, KEPT = "gone/van", "trimmed", "kept"
MARK = "a-private-errand"  # is in every fix that is erased, as its driver


def drive(vehicle_id, is_private):
    return [
        live_fix(vehicle_id, 1500 - 60 * n, 500 * n, town=(48, 11), driver_id=MARK if is_private(n) else "d")
        for n in range(24)
    ]


def files_with_mark(folder):
    def text(file):
        return (
            str(pq.ParquetFile(file).read().to_pylist()).encode()
            if file.suffix == ".parquet"
            else file.read_bytes()
        )

    while True:
        try:
            files = [*folder.glob("history/*/*/*.parquet"), *folder.glob("inbox*"), *folder.glob("redis/*/*")]
            return {file.relative_to(folder).parts[0][:5] for file in files if MARK.encode() in text(file)}
        except FileNotFoundError:  # merged meanwhile
            continue


def test_it_leaves_every_store_across_a_kill_and_nothing_else_does(tmp_path, moto_server, opensearch_server):
    folder, port, name, dynamodb = tmp_path / "fleet", free_port(), unique(), moto_server.client("dynamodb")
    rows = {GONE: drive(GONE, lambda _: True), TRIMMED: drive(TRIMMED, lambda n: 8 <= n < 14)}
    rows[KEPT] = drive(KEPT, lambda _: False)
    start, end = (datetime.fromtimestamp(rows[TRIMMED][n]["time"] / 1000, UTC).isoformat() for n in (8, 14))

    def items():
        tables = [table for table in dynamodb.list_tables()["TableNames"] if table.startswith(name)]
        return {table[len(name) + 1 :]: dynamodb.scan(TableName=table)["Items"] for table in tables}

    def documents():
        httpx.post(f"{opensearch_server.url}/{name}/_refresh", trust_env=False, timeout=60)
        return httpx.get(f"{opensearch_server.url}/{name}/_search", trust_env=False, timeout=60).text

    def send_all():
        bad = rows[GONE][3] | {"lat": 95}
        body = b"\n".join(map(message, [*(row for its in rows.values() for row in its), bad]))
        service.as_["north"].post("/ingest", content=body).raise_for_status()

    def assert_is_everywhere():
        assert files_with_mark(folder) >= {"histo", "redis"}
        assert len(items()["vehicle-fixes"]) == 72 and MARK in documents()

    def status(erasure):
        return service.as_["north"].get(f"/erasures/{erasure['id']}").raise_for_status().json()

    def assert_waits_for(*names):
        assert status(erasure)["waiting_for"] == list(names)

    def assert_is_told_of_the_kept():  # from the backlog of a bucket that no erasure need wait for
        assert KEPT in {event["vehicle_id"] for event in webhook.events}

    with Receiver() as webhook:
        webhook.status = 503
        settings = BRISK | {"api_key": KEY, "api.keys": json.dumps(list(KEYS.values()))}
        settings |= {"opensearch.url": opensearch_server.url, "opensearch.index": name}
        settings |= {"dynamodb.table_prefix": name, "aws.endpoint_url": moto_server.url}
        settings |= {"webhooks.urls": json.dumps([webhook.url]), "webhooks.secret": SECRET}
        arguments = "up", "--dir", folder, "--port", port, "--grpc-port", 0
        with Running(tmp_path / "log", *arguments, settings=settings) as up:
            up.wait_for("Ready at")
            service = Service(port, up)
            with Client(service.url, KEY) as client:
                client.subscribe("ad", wholeFleet=True, resumable=True)
                cursor = client.rows(1)[0]["cursor"]
            send_all()
            eventually(assert_is_everywhere)
            wait_for_a_new_checkpoint(folder)  # or the kill has the kept rows written again, as new revisions
            kept = {
                t: [r for r in found if r["vehicle_id"] == KEPT]
                for t, found in history_tables(folder / "history").items()
            }

            assert service.as_["south"].delete(f"/vehicles/{GONE}").status_code == 404
            reply = service.as_["north"].delete(f"/vehicles/{GONE}")
            assert reply.status_code == 202 and not (erasure := reply.json())["done"]
            assert service.admin.get(f"/vehicles/{GONE}/fixes").json()["items"] == []
            assert service.as_["south"].get(reply.headers["Location"][4:]).status_code == 404
            up.kill()
            said = fleetstream(
                "erase", TRIMMED, "--from", start, "--to", end, "--dir", folder, "--wait", 0
            ).stdout
            assert "Waiting for the job" in said

            up.start()
            up.wait_for("Ready at")
            eventually(lambda: assert_waits_for("webhook 1"))
            webhook.status = 204
            eventually(assert_waits_for)
            assert status(erasure)["done"]
            asked = "erase", "--status", re.search(r"Recorded as (\S+)\.", said)[1], "--dir", folder
            assert fleetstream(*asked).stdout.endswith("Erased.\n")
            assert files_with_mark(folder) == set()

            assert MARK not in str(items()) + documents()
            # The event of the next driver is from after the range. It is delivered, and then corrected.
            assert MARK not in str([event | {"previous_driver_id": None} for event in webhook.events])
            told = {event["vehicle_id"] for event in webhook.events if event["type"] == "VEHICLE_ERASED"}
            assert told == {GONE, TRIMMED}
            eventually(assert_is_told_of_the_kept)
            with redis.Redis.from_url((folder / "redis" / "url").read_text(), decode_responses=True) as store:
                assert set(store.hkeys("driver:loc:raw")) == {TRIMMED, KEPT}
            with Client(service.url, KEY) as client:
                answer = client.ask(
                    {"action": "subscribe", "dataClass": "ad", "wholeFleet": True, "since": cursor}
                )
                missed = client.rows(answer["missed"])
            assert MARK not in {row.get("driver_id") for row in missed}
            assert KEPT in {row.get("vehicle_id") for row in missed}

            send_all()
            service.send(live_fix(GONE, 0, town=(48, 11)))
            assert service.rows(GONE, "fixes", 1)[0]["owner_id"] == "north"
            assert [span["fixes"] for span in service.rows(TRIMMED, "spans", 2)] == [8, 10]
            spans = [item for item in items()["spans"] if item["deviceId"]["S"] == TRIMMED]
            assert sorted(item["fixes"]["N"] for item in spans) == ["10", "8"]
            history = history_tables(folder / "history")
            for table in ("fixes", "spans", "minutes", "segments"):
                assert [row for row in history[table] if row["vehicle_id"] == KEPT] == kept[table], table
            assert "histo" not in files_with_mark(folder)
            assert "Traceback" not in up.output()
