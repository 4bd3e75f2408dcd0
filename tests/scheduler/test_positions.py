"""Vans that are not where their plans have them."""

import pytest

from fleetstream.scheduler.planning.plans import Load
from fleetstream.scheduler.requests import TaskSubmitter
from fleetstream.scheduler.storage.positions import read_positions
from fleetstream.scheduler.tasks.task import Cancel, Create, Request, Reroute
from fleetstream.scheduler.tasks.worker import Worker
from fleetstream.scheduler.telemetry.positions import record_positions
from tests.scheduler.audit import audit
from tests.scheduler.following import VANS, Following, wired_job
from tests.scheduler.world import at, network

pytestmark = pytest.mark.slow


@pytest.fixture
def follow(make_world, redis_server, redis_client, tmp_path):
    with wired_job(redis_server.url, tmp_path) as job:
        yield lambda vans=VANS, **more: Following(make_world(network(vans), **more), job, redis_client)


@pytest.mark.parametrize("change", [Cancel, Reroute])
def test_a_van_that_leaves_early_the_other_way_has_not_left_on_its_leg(follow, change):
    van = follow()
    van.report("09:47", 0, 0)
    assert van.leg() == "van BOARDING"
    van.report("09:48", -300, -600, -900)
    assert van.leg() == "van READY"
    assert van.world.do(change(van.booked)).rationale is None
    audit(van.world.store.network(), van.world.plans())


def test_a_van_that_is_back_from_its_errand_makes_its_leg(follow):
    van = follow()
    van.report("09:47", 0, 0, -300, -600, -600, -300, 0)
    van.report("10:00:30", 0, 300, 600)
    assert van.leg() == "van IN_FLIGHT 10:01"


def test_a_van_that_leaves_early_for_the_target_keeps_its_leg(follow):
    van = follow()
    van.report("09:47", 0, 0, 300, 600)
    assert van.leg() == "van IN_FLIGHT 09:48"
    van.report("09:50", 1200, 1800, 2400, 2800, every_s=60)
    assert van.leg() == "van FINISHED 09:48 09:53"


def test_a_van_that_is_too_far_away_loses_its_leg_while_there_is_still_time(follow, database):
    van = follow(database=database)
    van.report("09:24", -22_000)  # 37 minutes away
    assert van.leg() == "van READY"
    van.report("09:26", -22_000)
    assert van.leg() == "spare READY"
    assert van.world.told() == [
        "spare 09:55 D->A 10:00",
        "spare 10:00 A=>B 10:07",
        "spare 10:07 B->D 10:13:56",
    ]


def test_with_no_other_van_the_leg_waits_for_when_this_one_can_be_there(follow):
    van = follow(VANS[:1])
    van.report("09:50", -22_000)
    assert van.world.told()[0] == "van 10:27:01 A=>B 10:34:01"
    booked = van.world.plans()
    van.report("09:51", -21_400, -20_800, -20_200, every_s=60)
    assert van.world.plans() == booked


def test_an_offer_allows_for_the_way_back_and_stays_good_for_a_while(follow):
    van = follow()
    van.report("08:00", -6000)
    offer = next(one for one in van.world.query("A", "D", "08:03") if van.world.vehicle_of(one) == "van")
    assert van.world.told(offer)[0] == "van 08:10:21 A=>D 08:17:21"
    van.report("08:01", -6000)
    assert van.world.do(Create(offer, Load())).rationale is None


def test_a_van_that_is_overdue_at_its_origin_can_be_cancelled(follow):
    van = follow()
    van.report("09:50", 0, 0, 0, every_s=600)
    task = TaskSubmitter(van.world.store, van.queue).submit(Request(Cancel(van.booked), "ana"))
    Worker(van.queue, van.world.store).work()
    assert van.queue.get(task.id).outcome.result == van.booked


def test_a_van_that_stops_on_the_way_is_late_for_its_next_leg_before_it_is_overdue(follow):
    van = follow()
    van.world.book("B", "C", "10:07", "van")
    van.report("10:00:30", 0, 200)
    van.report("10:04", 200)
    assert [told for told in van.world.told() if "=>" in told][1].startswith("spare")


def test_a_tracker_that_sleeps_at_the_origin_and_wakes_down_the_road_has_left(follow):
    van = follow()
    van.report("08:00", 0)
    van.report("10:02:30", 900, 1200)
    assert van.leg() == "van IN_FLIGHT 10:02:30"


def test_an_old_position_is_forgotten(follow):
    van = follow()
    van.report("08:00", -2000)
    for clock, kept in (("09:59", 1), ("10:01", 0)):
        van.world.now = at(clock)
        record_positions(van.world.store, van.fleet)
        with van.world.store.connection() as connection:
            assert len(read_positions(connection, 0)) == kept
