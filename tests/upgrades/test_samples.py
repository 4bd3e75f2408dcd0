"""What each earlier release stored must open, whole. The scheduler's database has a sample of its own too."""

import json
import zipfile

import msgspec
import pyarrow as pa
import pytest

from fleetstream.errors import UserError
from fleetstream.live.outputs import WRITERS
from fleetstream.live.rows import versioned
from fleetstream.queries.ownership import Ownership
from fleetstream.rules.arrays import NEVER
from fleetstream.rules.owners import changes_in
from fleetstream.settings.load import load_settings
from fleetstream.sources.fences.files import load_fences
from fleetstream.stores.history.reader import current_rows
from fleetstream.stores.history.writer import write_rows
from testbed.command import Running, eventually
from testbed.memory_store import MemoryStore
from testbed.process import free_port
from tests.backfill.test_backfill import backfill
from tests.support.commands import fleetstream, message
from tests.support.fleets import NOW, START, fix, in_order
from tests.support.live import SCHEMAS, LiveRun, history_tables
from tests.support.service import KEY, Service
from tests.support.settled import assert_history_equals, assert_redis_equals, replay_of
from tests.upgrades.make_samples import SAMPLES


class Sample:
    def __init__(self, name, folder):
        with zipfile.ZipFile(SAMPLES / name) as archive:
            archive.extractall(folder)
        given = json.loads((folder / "input.json").read_text())
        self.settings, self.sent, self.rest = given["settings"], given["sent"], given["rest"]
        self.rules, file = load_settings(None, self.settings).rules, folder / "fences.json"
        self.fences = load_fences(file, None)[0] if file.exists() else []

    def replayed(self, rows):
        """An upgrade dates a vehicle's first owner at its last fix, and not its first."""
        return {
            name: found
            for name, found in replay_of(rows, self.rules, self.fences).items()
            if name != "owners"
        }


def restored(folder, sample, change=lambda entry: entry):
    stored = msgspec.msgpack.decode((folder / "state.msgpack").read_bytes())
    run = LiveRun(folder / "history", sample.rules, sample.fences, correction_horizon="36500d")
    store, run.now_ms, run.sent = MemoryStore(), stored["now_ms"], stored["sent"]
    store.lists, store.pages = {n: list(map(change, e)) for n, e in stored["lists"].items()}, stored["pages"]
    run.restore(store)
    return run


def assert_has_every_fix(history, sample):
    """Whichever rules judged them."""
    tables = history_tables(history, sample.rules)
    origins = {(row["source"], row["position"], row["point"]) for row in tables["fixes"] + tables["rejected"]}
    assert len(origins) == len(sample.sent + sample.rest)
    assert "too_late" not in {row["reason"] for row in tables["rejected"]}


def give_rejected_rows_their_text(run, rows):
    """A job keeps it, and a backfill reads it again. A bucket's sample was made with no decoder."""
    texts = {row["position"]: message(row).decode() for row in rows}
    rejected = current_rows(run.folder, "rejected", SCHEMAS["rejected"]).select(SCHEMAS["rejected"].names)
    raw = pa.array([texts[position] for position in rejected["position"].to_pylist()])
    rejected = rejected.set_column(rejected.schema.get_field_index("raw"), "raw", raw)
    write_rows(run.folder, {"rejected": versioned([(rejected, False)], (run.now_ms + 1) * WRITERS)})


@pytest.mark.parametrize("name", ["bucket-1.zip", "bucket-2.zip", "bucket-3.zip", "bucket-4.zip"])
def test_a_buckets_state_and_history_take_late_fixes(tmp_path, name):
    sample = Sample(name, tmp_path)
    run = restored(tmp_path, sample)
    run.send(*sample.rest)
    run.wait(45)
    run.flush()
    assert run.store.pages_read
    assert_has_every_fix(tmp_path / "history", sample)
    if name < "bucket-3.zip":
        give_rejected_rows_their_text(run, sample.sent + sample.rest)
        backfill(tmp_path / "history", "archive", 0, NOW, sample.rules, sample.fences)
    assert_history_equals(tmp_path / "history", sample.replayed(sample.sent + sample.rest), sample.rules)


def test_vehicles_keep_their_owners_and_a_backfill_gives_each_its_own_time(tmp_path):
    sample, names = Sample("owners-3.zip", tmp_path), ["quiet", "sold", "nobody's"]
    run, settings = (
        restored(tmp_path, sample),
        load_settings(None, {"history.path": str(tmp_path / "history")}),
    )
    run.send(*(fix(120, 800, 0, name) for name in names))
    newest = {row["vehicle_id"]: row["owner_id"] for row in run.tables()["latest"]}
    assert newest == {"quiet": "acme", "sold": "rival", "nobody's": None}

    def owners():
        return list(map(changes_in, Ownership(settings, None).timelines(names)))

    assert owners() == [[(NEVER, "acme")], [(NEVER, "rival")], [(NEVER, None)]]
    backfill(tmp_path / "history", "archive", 0, NOW, sample.rules, [])
    assert owners() == [[(NEVER, "acme")], [(NEVER, "acme"), (START + 60_000, "rival")], [(NEVER, None)]]


def test_state_of_a_newer_format_is_refused_by_name(tmp_path):
    with pytest.raises(UserError, match="state has format 99"):
        restored(tmp_path, Sample("bucket-1.zip", tmp_path), lambda entry: msgspec.msgpack.encode((99, {})))


@pytest.mark.slow
@pytest.mark.parametrize("name", [f"up-1-state-{version}.zip" for version in (1, 2, 3, 4)])
def test_an_up_folder_carries_on_from_its_savepoint(tmp_path, name):
    sample, port, fleet = Sample(name, tmp_path), free_port(), tmp_path / "fleet"
    arguments = "up", "--dir", fleet, "--port", port, "--grpc-port", 0
    stored = in_order("fixes", history_tables(fleet / "history", sample.rules)["fixes"])
    stored_latest = list({fix["vehicle_id"]: fix for fix in stored}.values())
    settings = sample.settings | {"api_key": KEY, "live.ttl": "36500d"}  # or all would go offline at once
    with Running(tmp_path / "log", *arguments, settings=settings) as up:
        up.wait_for("Ready at")
        service = Service(port, up)
        assert {f["id"] for f in service.admin.get("/fences").json()["features"]} == {
            f.id for f in sample.fences
        }
        assert_redis_equals((fleet / "redis" / "url").read_text(), {"latest": stored_latest})
        assert "drone" in fleetstream("scheduler", "query", "depot", "hospital", "--dir", fleet).stdout

        service.send(*sample.rest)
        replayed = sample.replayed(sample.sent + sample.rest)
        eventually(lambda: assert_has_every_fix(fleet / "history", sample))
        if name < "up-1-state-3.zip":
            backfill(fleet / "history", "archive", 0, NOW, sample.rules, sample.fences)
        eventually(lambda: assert_history_equals(fleet / "history", replayed, sample.rules))
        eventually(lambda: assert_redis_equals((fleet / "redis" / "url").read_text(), replayed))


def test_a_folder_of_a_newer_format_is_refused_by_name(tmp_path):
    (tmp_path / "fleetstream.json").write_text('{"format": 99}')
    assert "has format 99" in fleetstream("up", "--dir", tmp_path, "--port", 0, fails=True).stderr
