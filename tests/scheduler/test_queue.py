import json
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from fleetstream.errors import UserError
from fleetstream.scheduler.errors import Invalid, NotFound, TooLate
from fleetstream.scheduler.planning.plans import Priority
from fleetstream.scheduler.requests import TaskSubmitter
from fleetstream.scheduler.tasks import actions
from fleetstream.scheduler.tasks.queue import TaskQueue
from fleetstream.scheduler.tasks.task import Cancel, Create, Outcome, Rationale, Request, TaskStatus
from fleetstream.scheduler.tasks.worker import Worker
from tests.scheduler.world import at

pytestmark = pytest.mark.slow
CANCEL = Cancel(str(uuid.uuid4()))


@pytest.fixture
def world(make_world):
    return make_world()


@pytest.fixture
def queue(world, redis_client):
    return TaskQueue(redis_client, world.settings, lambda: world.now)


def add(queue, priority="LOW", deadline="10:00", key=None, user="ana", change=CANCEL):
    return queue.add(Request(change, user, Priority(priority), key), at(deadline)).id


def drained(queue):
    return [claim.task_id for claim in iter(queue.claim, None)]


def results(redis_client):
    return [json.loads(fields[b"message"]) for _, fields in redis_client.xrange("scheduler:results")]


def test_strict_priority_then_the_earliest_deadline_then_the_first_to_come(queue):
    low, late, soon = add(queue, "LOW", "08:01"), add(queue, "HIGH", "12:00"), add(queue, "HIGH", "11:00")
    medium = [add(queue, "MEDIUM", "09:00") for _ in range(12)]
    emergency = add(queue, "EMERGENCY", "23:00")
    assert drained(queue) == [emergency, soon, late, *medium, low]


def test_the_keys_of_a_task_and_how_long_they_stay(queue, redis_client):
    task_id = add(queue, "MEDIUM")
    key = f"scheduler:tasks:{task_id}"
    fields = redis_client.hmget(key, "type", "status", "status_rationale", "itinerary_id")
    assert fields == [b"CANCEL_ITINERARY", b"QUEUED", None, CANCEL.itinerary_id.encode()]
    assert redis_client.zrange("scheduler:medium", 0, -1, withscores=True) == [(b"1", at("10:00"))]
    assert (redis_client.hget("scheduler:tasks", "counter"), redis_client.ttl(key)) == (b"1", -1)
    queue.finish(queue.claim().task_id, Outcome(Rationale.ID_NOT_FOUND))
    assert redis_client.hmget(key, "status", "status_rationale") == [b"REJECTED", b"ID_NOT_FOUND"]
    assert 3500 < redis_client.ttl(key) <= 3600


def test_a_task_past_its_deadline_is_rejected_as_expired(world, queue):
    request = Request(Create(world.query("A", "B", "10:00")[0], expiry_s=at("08:30")), "ana")
    task = TaskSubmitter(world.store, queue).submit(request)
    world.now = at("08:30:01")
    Worker(queue, world.store).work()
    assert (queue.get(task.id).outcome.rationale, world.plans()) == (Rationale.EXPIRED, [])


def test_a_key_makes_one_task_for_each_user(queue, redis_client):
    first = add(queue, key="k")
    assert add(queue, key="k") == first
    assert drained(queue) == [first]
    assert add(queue, key="k", user="bo") != first
    with pytest.raises(Invalid, match="used for another request, task 1"):
        add(queue, key="k", change=Cancel(str(uuid.uuid4())))
    redis_client.delete("scheduler:tasks:1")
    assert queue.add(Request(CANCEL, "ana", idempotency_key="k"), 0).status is TaskStatus.NOT_FOUND


def test_a_cancelled_task_is_never_done(queue, redis_client):
    task_id = add(queue)
    assert queue.cancel(task_id).outcome.rationale is Rationale.CLIENT_CANCELLED
    assert drained(queue) == []
    assert [result["status_rationale"] for result in results(redis_client)] == ["CLIENT_CANCELLED"]
    with pytest.raises(TooLate, match="already REJECTED"):
        queue.cancel(task_id)
    with pytest.raises(NotFound):
        queue.cancel(99)


def test_a_cancel_that_races_the_worker_has_one_winner(queue):
    def cancels(task_id):
        try:
            return bool(queue.cancel(task_id))
        except TooLate:
            return False

    with ThreadPoolExecutor(2) as pool:
        for _ in range(200):
            task_id = add(queue)
            claimed, cancelled = pool.submit(queue.claim), pool.submit(cancels, task_id)
            assert bool(claimed.result()) != cancelled.result()


def test_a_change_of_priority_rejects_the_old_task_and_queues_a_copy(queue):
    other, old = add(queue, "HIGH"), add(queue, "LOW")
    new = queue.change_priority(old, Priority.EMERGENCY)
    assert queue.get(old).outcome == (Rationale.PRIORITY_CHANGE, str(new.id), None)
    claim = queue.claim()
    assert (claim.task_id, claim.expiry_s) == (new.id, at("10:00"))
    assert claim.request == Request(CANCEL, "ana", Priority.EMERGENCY)
    assert drained(queue) == [other]
    for task_id in (old, new.id):
        with pytest.raises(TooLate):
            queue.change_priority(task_id, Priority.LOW)


def test_a_task_committed_by_a_worker_that_died_is_complete_even_past_its_deadline(
    world, queue, redis_client
):
    task_id = add(queue, change=Create(world.query("A", "B", "10:00")[0]))
    claim = queue.claim()
    outcome = Worker(queue, world.store).settle(claim)
    assert queue.claim() is None
    world.now = at("11:00")
    add(queue, "HIGH")
    queue.finish(queue.claim().task_id, Outcome())  # which also queues the first again
    with pytest.raises(TooLate, match="already started"):
        queue.cancel(task_id)
    assert Worker(queue, world.new_store()).work()
    queue.finish(claim.task_id, outcome)  # it was not dead after all
    assert (queue.get(task_id).outcome, len(world.plans())) == (outcome, 2)
    assert [result["task_id"] for result in results(redis_client)] == [2, 1]


def test_tasks_that_are_gone_unreadable_or_faulty_do_not_stop_the_worker(
    world, queue, redis_client, monkeypatch
):
    gone, unreadable = add(queue), add(queue)
    faulty = add(queue, change=Create(world.query("A", "B", "10:00")[0]))
    redis_client.delete(f"scheduler:tasks:{gone}")
    redis_client.hset(f"scheduler:tasks:{unreadable}", "change", "{")
    monkeypatch.setattr(actions, "add_itinerary", lambda *_: 1 / 0)
    worker = Worker(queue, world.store)
    assert [worker.work() for _ in range(3)] == [True, True, False]
    assert queue.get(unreadable).outcome.rationale is Rationale.INVALID_ACTION
    assert (queue.get(faulty).outcome.rationale, world.plans()) == (Rationale.INTERNAL, [])
    assert world.told(world.query("A", "B", "10:00")[0])[0] == "v1 10:00 A=>B 10:07"


def test_a_reroute_that_was_queued_before_there_were_kinds_is_done(world, queue, redis_client):
    task_id, booked = add(queue), world.book("A", "B", "10:00")
    change = {"type": "REROUTE", "itinerary_id": booked, "target": "D"}
    redis_client.hset(f"scheduler:tasks:{task_id}", mapping={"type": "REROUTE", "change": json.dumps(change)})
    Worker(queue, world.store).work()
    assert world.told()[0] == "v1 10:00 A=>D 10:07"


def test_keys_of_a_later_release_are_refused(queue, redis_client):
    redis_client.hset("scheduler:tasks", "format", 2)
    with pytest.raises(UserError, match="has format 2"):
        queue.check_format()
