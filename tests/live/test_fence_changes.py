"""Fences that are added, changed, deleted and that expire while the job runs."""

from dataclasses import replace

from tests.support.fleets import NOW, START, circle, fix, plain_rows
from tests.support.live import LiveRun

YARD = circle("yard", 0, 0, 100)
ORDER = circle("order::1", 0, 0, 100, vehicle_id="van")


def events(run):
    rows = sorted(run.tables()["fence_events"], key=lambda row: (row["time"], row["type"]))
    return [(row["reason"] or row["type"], (row["time"] - START) // 1000) for row in rows]


def states(run):
    return [row["state"] for present in run.presents for row in plain_rows(present.fences)]


def test_a_fence_applies_from_when_it_is_added_also_in_a_correction(tmp_path):
    run = LiveRun(tmp_path)
    run.send(fix(10), fix(20))
    run.change_fence("yard", YARD)
    run.send(fix(30))
    run.send(fix(0))
    run.wait(2)
    assert events(run) == [("GEOFENCE_ENTER", 30)]
    assert run.tables()["fence_events"][0]["initial"]


def test_deleting_a_fence_gives_one_exit_at_once(tmp_path):
    run = LiveRun(tmp_path)
    run.change_fence(ORDER.id, ORDER)
    run.send(fix(0), fix(10), fix(10, vehicle_id="other"))
    run.change_fence(ORDER.id)
    assert events(run) == [("GEOFENCE_ENTER", 0), ("deleted", 10)]
    run.send(fix(20))
    run.send(fix(5))
    run.wait(2)
    assert events(run) == [("GEOFENCE_ENTER", 0), ("deleted", 10)]
    assert len([row for name, row in run.written if name == "fence_events"]) == 2
    assert sorted(row["type"] for row in run.tables()["fence_changes"]) == [
        "GEOFENCE_DELETE",
        "GEOFENCE_START",
    ]
    assert states(run) == [0, 1, None]


def test_a_visit_goes_on_through_a_change_of_shape_and_a_restore(tmp_path):
    run = LiveRun(tmp_path)
    run.change_fence(ORDER.id, ORDER)
    run.send(fix(0))
    run.change_fence(ORDER.id, replace(ORDER, radius_m=500))
    run.restore(run.checkpoint())
    run.send(fix(60, 400))
    run.send(fix(120, 600))
    run.wait(12)
    assert events(run) == [("GEOFENCE_ENTER", 0), ("left", 120)]
    assert states(run) == [0, 1, 1, 2]


def test_a_fence_expires_on_a_silent_vehicle_and_a_backlog_corrects_that(tmp_path):
    expiry = (NOW - START) // 1000 + 60
    run = LiveRun(tmp_path, fences=[replace(YARD, valid_until_ms=START + expiry * 1000)])
    run.send(fix(expiry - 60))
    run.wait(55)
    assert events(run) == [("GEOFENCE_ENTER", expiry - 60)]
    run.wait(10)
    assert events(run)[1:] == [("expired", expiry)]
    run.send(fix(expiry - 30, 500))
    assert events(run)[1:] == [("left", expiry - 30)]


def test_a_visit_that_a_put_off_correction_opens_in_an_expired_fence_ends(tmp_path):
    run = LiveRun(tmp_path, fences=[replace(YARD, valid_until_ms=START + 500_000)])
    run.send(fix(60, 110))  # within the margin, so it neither begins a visit nor ends one
    run.send(fix(0))
    for _ in range(40):
        run.now_ms += 1000
        run.bucket.tick(run.now_ms, with_corrections=False)
    run.wait(2)
    assert events(run) == [("GEOFENCE_ENTER", 0), ("expired", 500)]


def test_so_does_one_that_the_late_fix_of_an_offline_vehicle_opens(tmp_path):
    run = LiveRun(tmp_path, fences=[replace(YARD, valid_until_ms=START + 500_000)], ttl="40s")
    run.send(fix(60, 110))
    run.wait(60)
    run.send(fix(0))
    run.wait(3)
    assert events(run) == [("GEOFENCE_ENTER", 0), ("expired", 500)]


def test_and_one_that_a_late_fix_opens_in_a_fence_that_has_been_deleted(tmp_path):
    run = LiveRun(tmp_path, fences=[YARD])
    run.send(fix(60, 110))
    run.change_fence("yard")
    run.send(fix(0))
    run.wait(2)
    assert events(run) == [("GEOFENCE_ENTER", 0), ("deleted", 60)]


def test_and_one_that_a_held_jump_opens_there(tmp_path):
    run = LiveRun(tmp_path, fences=[YARD])
    run.send(fix(40, 5000), fix(50, 5000))
    run.send(fix(60), fix(70), fix(80))
    run.change_fence("yard")
    assert events(run) == []
    run.wait(35)
    assert events(run) == [("GEOFENCE_ENTER", 60), ("deleted", 80)]


def test_an_edited_fence_file_is_applied_at_a_restore_and_an_unedited_one_is_not(tmp_path):
    gate = circle("gate", 0, 0, 50)
    run = LiveRun(tmp_path, fences=[YARD, gate])
    run.send(fix(0))
    run.change_fence("gate")
    run.config = replace(run.config, file_fences=[gate, circle("new", 0, 0, 70)])
    run.restore(run.checkpoint())
    run.send(fix(10))
    found = sorted((row["fence_id"], row["reason"] or "") for row in run.tables()["fence_events"])
    assert found == [("gate", ""), ("gate", "deleted"), ("new", ""), ("yard", ""), ("yard", "deleted")]


def test_deleted_fences_leave_the_state(tmp_path):
    run = LiveRun(tmp_path, correction_horizon="20s")
    run.change_fence("yard", YARD)
    for order in range(50):
        run.change_fence(f"o{order}", replace(ORDER, id=f"o{order}"))
        run.send(fix(order))
        run.change_fence(f"o{order}")
    run.wait(120)
    run.flush()
    assert sum(map(len, run.store.lists["fences"])) < 300
    run.restore(run.checkpoint())
    run.send(fix(100, 500))
    assert len(events(run)) == 102
    assert events(run)[-1] == ("left", 100)
