"""What leaves a bucket when, into a real history and a real webhook."""

from contextlib import closing

import pytest

from fleetstream.operators.outlet import Outlet
from fleetstream.settings.load import load_settings
from fleetstream.sinks.destinations import Destinations
from fleetstream.stores.history.reader import written_since
from testbed.command import eventually
from testbed.receiver import SECRET, Receiver
from tests.support.fleets import circle, fix
from tests.support.live import LiveRun, history_tables


class Job(LiveRun):
    def __init__(self, path, is_of_up=False, **flags):
        super().__init__(path, fences=[circle("depot", 0, 0, 200)])
        self.all_settings, self.is_of_up = load_settings(None, {"history.path": str(path)} | flags), is_of_up
        self.start()

    def start(self):
        self.destinations = Destinations(self.all_settings)
        history = self.all_settings.history
        self.outlet = Outlet(
            self.bucket, self.destinations, None, history, self.is_of_up, lambda: self.now_ms
        )
        self.destinations.add(self.bucket)

    def batch(self, *rows):
        self.send(*rows)
        self.outlet.after_batch()

    def tick(self, seconds=1):
        self.now_ms += 1000 * seconds
        self.outlet.after_tick()

    def written_rows(self, *names):
        tables = history_tables(self.path)
        return [len(tables[name]) for name in names]

    def close(self):
        self.destinations.close()


def fleet(second, count, north_m=1000):
    return [fix(second, north_m, vehicle_id=f"van-{n}") for n in range(count)]


@pytest.fixture
def alerting(tmp_path):
    with (
        Receiver() as receiver,
        closing(Job(tmp_path, **{"webhooks.urls": [receiver.url], "webhooks.secret": SECRET})) as job,
    ):
        job.receiver = receiver
        job.told = lambda: {event["type"] for event in receiver.events}
        yield job


def enter_and_leave(job):
    job.batch(fix(0))
    job.batch(*(fix(10 * n, 100 * n) for n in range(1, 8)))

    def are_told():
        job.outlet.catch_up()  # the exit waits behind a write that is under way
        assert job.told() >= {"GEOFENCE_ENTER", "GEOFENCE_EXIT"}

    job.tick()
    eventually(are_told, 20)


def test_events_are_told_at_once_and_share_a_file_at_the_flush(alerting, tmp_path):
    enter_and_leave(alerting)
    assert alerting.written_rows("fence_events") == [0]
    alerting.tick(5)
    assert alerting.written_rows("fence_events") == [2]
    assert len(list(tmp_path.glob("fence_events/*/*"))) == 1
    assert not list(tmp_path.glob("_held/*"))


@pytest.mark.parametrize("tail", [b"", b"\x07", b"\xff\x00\x00\x00\x92\x05", bytes(4096)])
def test_events_that_were_told_before_a_crash_are_in_the_history_after_it(alerting, tmp_path, tail):
    enter_and_leave(alerting)
    [log] = tmp_path.glob("_held/*")
    log.write_bytes(log.read_bytes() + tail)
    with closing(alerting.destinations):
        alerting.start()
        assert alerting.written_rows("fence_events") == [2]
        assert not log.exists()


def test_alerts_that_were_not_waited_for_are_in_state_by_a_checkpoint_and_stay_in_order(alerting):
    alerting.receiver.status = 503
    for rows in ([fix(0)], [fix(10 * n, 100 * n) for n in range(1, 8)]):
        alerting.send(*rows)
        alerting.outlet.after_batch_with_no_save()
    alerting.outlet.catch_up()
    alerting.bucket.save(alerting.now_ms)
    alerting.close()
    alerting.restore(alerting.checkpoint())
    alerting.receiver.status = 204
    alerting.start()

    def are_told_in_order():
        alerting.tick()
        visit = [event["type"] for event in alerting.receiver.events if event["table"] == "fence_events"]
        assert visit == ["GEOFENCE_ENTER", "GEOFENCE_EXIT"]

    eventually(are_told_in_order, 20)


def test_a_job_that_ends_writes_the_events_that_it_held(alerting):
    enter_and_leave(alerting)
    alerting.close()
    assert alerting.written_rows("fence_events") == [2]


def test_a_large_flush_goes_a_table_after_each_batch_and_the_rest_at_the_next_tick(tmp_path):
    with closing(Job(tmp_path)) as job:
        job.batch(*fleet(0, 1000))
        job.tick(5)
        assert job.written_rows("fixes", "spans", "minutes") == [0, 0, 0]
        job.batch(*fleet(10, 1))
        assert job.written_rows("fixes", "spans", "minutes") == [1001, 0, 0]
        job.batch(*fleet(20, 1))
        assert job.written_rows("fixes", "spans", "minutes") == [1001, 1000, 0]
        job.tick()
        assert job.written_rows("fixes", "spans", "minutes") == [1001, 1000, 1000]


def test_a_flush_that_falls_due_before_the_last_has_ended_takes_every_table(tmp_path):
    with closing(Job(tmp_path)) as job:
        for second in (0, 10):
            job.batch(*fleet(second, 1200))
            job.tick(5)
        assert job.written_rows("fixes", "minutes", "segments") == [2400, 1200, 1200]


def test_resend_finds_the_events_that_wait_for_a_flush(alerting):
    enter_and_leave(alerting)
    [rows] = written_since(alerting.folder, "fence_events", 0)
    assert rows["type"].to_pylist() == ["GEOFENCE_ENTER", "GEOFENCE_EXIT"]
    assert not list(written_since(alerting.folder, "fence_events", rows["revision"][1].as_py() + 1))


def test_a_busy_bucket_writes_its_open_rows_within_30_s(tmp_path):
    with closing(Job(tmp_path, **{"history.flush_interval": "1s"})) as job:
        job.batch(*fleet(0, 6000))
        job.tick()
        assert job.written_rows("fixes", "spans") == [6000, 0]
        job.tick(29)
        assert job.written_rows("fixes", "spans") == [6000, 6000]


@pytest.mark.parametrize(
    ("flags", "vehicles", "after_a_second"),
    [({}, 10, 10), ({}, 600, 0), ({"history.flush_interval": "5s"}, 10, 0)],
)
def test_up_flushes_a_few_rows_each_second_unless_it_is_told_when(tmp_path, flags, vehicles, after_a_second):
    with closing(Job(tmp_path, is_of_up=True, **flags)) as job:
        job.batch(*fleet(0, vehicles))
        job.tick()
        assert job.written_rows("fixes") == [after_a_second]


def test_a_stall_does_not_move_the_beat_on_which_buckets_flush_in_turn(tmp_path):
    with closing(Job(tmp_path)) as job:
        job.tick(13)
        flushed_at = []
        for second in range(14, 26):
            job.batch(fix(second))
            job.tick()
            flushed_at += [second] * (job.written_rows("fixes") == [second - 13])
        assert flushed_at == [15, 20, 25]


@pytest.mark.parametrize(
    ("vehicles", "lag_ms", "written"), [(40_000, 60_000, 40_000), (40_000, 0, 0), (12_000, 60_000, 0)]
)
def test_many_rows_are_written_and_not_saved_at_a_checkpoint_if_the_job_is_behind(
    tmp_path, vehicles, lag_ms, written
):
    with closing(Job(tmp_path)) as job:
        job.send(*fleet(0, vehicles), lag_ms=lag_ms)
        job.bucket.settle(job.now_ms)
        job.outlet.before_checkpoint()
        assert job.written_rows("fixes") == [written]
        job.restore(job.checkpoint())
        assert job.bucket.has_rows_of(["fixes"]) == (not written)
