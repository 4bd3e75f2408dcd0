"""What each earlier release stored must open, whole. The scheduler's database has a sample of its own too."""

import json
import zipfile

import msgspec
import pytest

from fleetstream.errors import UserError
from fleetstream.settings.load import load_settings
from fleetstream.sources.fence_files import load_fences
from tests.servers.process import free_port
from tests.support.commands import eventually, fleetstream
from tests.support.live import LiveRun, MemoryStore
from tests.support.running import Running, assert_history_equals, assert_redis_equals, replay_of
from tests.support.service import KEY, Service
from tests.upgrades.make_samples import SAMPLES


class Sample:
    def __init__(self, name, folder):
        with zipfile.ZipFile(SAMPLES / name) as archive:
            archive.extractall(folder)
        given = json.loads((folder / "input.json").read_text())
        self.settings, self.sent, self.rest = given["settings"], given["sent"], given["rest"]
        self.rules, (self.fences, _) = (
            load_settings(None, self.settings).rules,
            load_fences(folder / "fences.json", None),
        )

    def replayed(self, rows):
        return replay_of(rows, self.rules, self.fences)


def restored(folder, sample, change=lambda entry: entry):
    stored = msgspec.msgpack.decode((folder / "state.msgpack").read_bytes())
    run = LiveRun(folder / "history", sample.rules, sample.fences, correction_horizon="36500d")
    store, run.now_ms, run.sent = MemoryStore(), stored["now_ms"], stored["sent"]
    store.lists, store.pages = {n: list(map(change, e)) for n, e in stored["lists"].items()}, stored["pages"]
    run.restore(store)
    return run


@pytest.mark.parametrize("name", ["bucket-1.zip", "bucket-2.zip"])
def test_a_buckets_state_and_history_take_late_fixes(tmp_path, name):
    sample = Sample(name, tmp_path)
    run = restored(tmp_path, sample)
    run.send(*sample.rest)
    run.wait(45)
    run.flush()
    assert run.store.pages_read
    assert_history_equals(tmp_path / "history", sample.replayed(sample.sent + sample.rest), sample.rules)


def test_state_of_a_newer_format_is_refused_by_name(tmp_path):
    with pytest.raises(UserError, match="state has format 99"):
        restored(tmp_path, Sample("bucket-1.zip", tmp_path), lambda entry: msgspec.msgpack.encode((99, {})))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["up-1-state-1.zip", "up-1-state-2.zip"])
def test_an_up_folder_carries_on_from_its_savepoint(tmp_path, name):
    sample, port, fleet = Sample(name, tmp_path), free_port(), tmp_path / "fleet"
    arguments = "up", "--dir", fleet, "--port", port, "--grpc-port", 0
    with Running(tmp_path / "log", *arguments, settings=sample.settings | {"api_key": KEY}) as up:
        up.wait_for("Ready at")
        service = Service(port, up)
        assert {f["id"] for f in service.admin.get("/fences").json()["features"]} == {
            f.id for f in sample.fences
        }
        assert_redis_equals((fleet / "redis" / "url").read_text(), sample.replayed(sample.sent))
        assert "drone" in fleetstream("scheduler", "query", "depot", "hospital", "--dir", fleet).stdout

        service.send(*sample.rest)
        replayed = sample.replayed(sample.sent + sample.rest)
        eventually(lambda: assert_history_equals(fleet / "history", replayed, sample.rules))
        assert_redis_equals((fleet / "redis" / "url").read_text(), replayed)


def test_a_folder_of_a_newer_format_is_refused_by_name(tmp_path):
    (tmp_path / "fleetstream.json").write_text('{"format": 99}')
    assert "has format 99" in fleetstream("up", "--dir", tmp_path, "--port", 0, fails=True).stderr
