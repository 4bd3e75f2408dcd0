"""A subscriber that comes back gets the events that it missed, or hears that it cannot."""

from concurrent.futures import Future

import pytest

from fleetstream.live.erased import Erased, erasure_events
from fleetstream.live.orders import Erasure, Range
from fleetstream.subscriptions import backlog, fan_out, journal
from fleetstream.subscriptions.fan_out import FanOut
from fleetstream.subscriptions.keyspace import Keyspace
from fleetstream.subscriptions.publisher import Publisher
from fleetstream.subscriptions.routing import Router
from testbed.redis import RedisServer, wait_until
from tests.subscriptions.world import (
    KEY,
    close,
    come_back,
    dropped,
    first_cursor,
    fixes,
    gateway,
    happen,
    see,
    settings_for,
    token,
    until_cursor,
)
from tests.support.sink_rows import T0, fence_event, prepared, present, rows
from tests.support.sockets import Client

pytestmark = pytest.mark.slow


def deliver(job):
    def is_done():
        job.work(0.05)
        store = job._keyspace.redis
        return not store.xlen(backlog.STREAM) and store.get(journal.DELIVERED) == store.get(journal.HEAD)

    wait_until(is_done)


def test_each_event_comes_once_across_a_reconnection(settings, url, store):
    job = FanOut(settings)
    with Client(url, KEY) as client:
        client.subscribe("ad", wholeFleet=True, resumable=True)
        assert until_cursor(client)[0] == []
        happen(settings, "a", "b")
        deliver(job)
        events, cursor = until_cursor(client)
        assert events == ["a", "b"]
    wait_until(lambda: not store.keys("$connection-id-*"))
    happen(settings, "c")
    happen(settings, "d")
    with Client(url, KEY) as client:
        reply = client.ask({"action": "subscribe", "dataClass": "ad", "wholeFleet": True, "since": cursor})
        assert (reply["missed"], reply["complete"], until_cursor(client)[0]) == (2, True, ["c", "d"])
        happen(settings, "e")
        deliver(job)
        assert until_cursor(client)[0] == ["e"]


def test_one_that_is_not_resumable_sees_no_cursor_and_opens_no_journal(settings, url, store):
    with Client(url, KEY) as client:
        client.subscribe("ad", wholeFleet=True)
        happen(settings, "a")
        assert not store.keys("*journal*")
        first_cursor(url)
        happen(settings, "b")
        deliver(FanOut(settings))
        assert [row["event_id"] for row in client.rows(2)] == ["a", "b"]


def test_missed_events_are_those_of_its_resources_and_of_its_owner_at_the_time(own_redis, settings, url):
    north, south, store = token(owner="north"), token(owner="south"), prepared(redis={"url": own_redis.url})
    cursor = first_cursor(url)
    store.write(present(1, positions=[{"time": T0, "owner_id": "north"}]))
    happen(settings, "north's")
    store.write(present(2, positions=[{"time": T0 + 1, "owner_id": "south"}]))
    happen(settings, "south's")
    happen(settings, "another", vehicle_id="w")
    assert come_back(url, cursor, north) == (["north's"], True)
    assert come_back(url, cursor, south, resources={"deviceId": ["v", "w"]}) == (["south's"], True)
    assert come_back(url, cursor, resources={"deviceId": ["w"]}) == (["another"], True)
    assert come_back(url, cursor, wholeFleet=True, tables=["idling_events"]) == ([], True)


def test_the_journal_keeps_nothing_of_an_erased_fix_by_which_events_were_routed(settings, url, store):
    def kept():
        pages = journal.Journal(Keyspace(settings.redis)).pages("0-0", "+")
        entries = [entry for page in pages for entry in page if journal.has_rows(entry)]
        return [row for entry in entries for row in backlog.rows_of([entry])[1].to_pylist()]

    cursor, order = first_cursor(url), Erasure("order", T0 + 1, "v", (Range(0, T0 + 1, owner="north"),))
    position = {"time": T0, "as_of": T0, "lat": 12.345, "driver_id": "ann", "owner_id": "north"}
    prepared(redis={"url": settings.redis.url}).write(present(1, positions=[position]))
    see(publisher := Publisher(settings.redis), "erased")
    wait_until(kept)
    assert "ann" in str(kept()) and "12.345" in str(kept())
    store.delete("driver:loc:raw")
    publisher.see("erasures", erasure_events([order]), False)
    publisher.release()
    publisher.erase(Erased([order])).result(30)
    see(publisher, "later")
    close(publisher)
    assert [row["type"] for row in kept()] == ["VEHICLE_ERASED", "GEOFENCE_ENTER"]
    assert "ann" not in str(kept()) and "12.345" not in str(kept())
    assert come_back(url, cursor, token(owner_id="north"), resources={"deviceId": ["v"]}) == (
        erasure_events([order])["event_id"].to_pylist(),
        True,
    )


def test_the_journal_is_bounded_and_one_that_is_too_late_is_told(settings, url, store, monkeypatch):
    monkeypatch.setattr(journal, "MOST_BYTES", 20_000)
    cursor = first_cursor(url)
    for number in range(30):
        happen(settings, str(number))
    events, is_complete = come_back(url, cursor)
    assert not is_complete and 1 < len(events) < 30
    assert events == [str(number) for number in range(30 - len(events), 30)]
    assert store.xlen(journal.STREAM) == len(events)
    assert all(0 < store.ttl(key) <= 3600 for key in store.keys("*journal*"))


def test_more_than_the_backlog_allows_gives_the_newest(own_redis, settings):
    with gateway(settings_for(own_redis, max_backlog_bytes=200_000)) as (url, _):
        cursor = first_cursor(url)
        happen(settings, *(f"{number:04}" for number in range(3000)))
        events, is_complete = come_back(url, cursor)
    assert not is_complete and 100 < len(events) < 3000 and events[-1] == "2999"


def test_an_emptied_redis_and_a_failover_that_loses_the_newest_are_told(settings, url, store):
    first_cursor(url)
    happen(settings, "a")
    before = {key: store.dump(key) for key in (journal.STREAM, journal.HEAD)}
    happen(settings, "b")
    cursor = first_cursor(url)
    for key, value in before.items():
        store.restore(key, 60_000, value, replace=True)
    assert come_back(url, cursor) == ([], False)
    happen(settings, "c")
    assert come_back(url, cursor) == (["c"], False)
    store.delete(*store.keys("*journal*"))
    assert come_back(url, cursor) == ([], False)


def test_a_job_that_crashed_leaves_a_gap_and_one_that_was_stopped_does_not(settings, url, store):
    job = FanOut(settings)
    with Client(url, KEY) as client:
        client.subscribe("ad", wholeFleet=True, resumable=True)
        _, cursor = until_cursor(client)
        happen(settings, "a")
        crashed = Publisher(settings.redis)  # it is not closed before the next starts
        wait_until(lambda: store.scard(journal.WRITERS))
        deliver(job)
        assert until_cursor(client)[0] == ["a"]
        assert come_back(url, cursor) == (["a"], True)
        happen(settings, "b")
        deliver(job)
        assert until_cursor(client)[0] == ["gap", "b"]
    assert come_back(url, cursor) == (["a", "b"], False)
    close(crashed)


def test_events_wait_while_redis_is_down():
    with RedisServer() as server, gateway(settings := settings_for(server)) as (url, _):
        cursor, publisher = first_cursor(url), Publisher(settings.redis)
        wait_until(lambda: server.call("SCARD", journal.WRITERS))
        with server.stopped():
            see(publisher, "a")
            wait_until(lambda: publisher._journal.is_behind)
        wait_until(lambda: not publisher._journal.is_behind)
        assert come_back(url, cursor) == (["a"], True)
        close(publisher)


def test_events_wait_until_redis_can_say_whose_they_are(own_redis, settings, url):
    cursor, lacking = first_cursor(url), [True]
    see(publisher := Publisher(settings.redis, lacks_positions=lambda: bool(lacking)), "a")
    wait_until(lambda: publisher._journal.is_behind)
    prepared(redis={"url": own_redis.url}).write(present(1, positions=[{"time": T0, "owner_id": "north"}]))
    assert come_back(url, cursor) == ([], True)
    lacking.clear()
    close(publisher)
    assert come_back(url, cursor, token(owner="north")) == (["a"], True)


def test_a_retraction_does_not_overtake_an_event_that_waits_for_redis(settings, url):
    event = rows("fence_events", fence_event("a")).drop_columns(["revision", "retracted"])
    with Client(url, KEY) as client:
        client.subscribe("ad", wholeFleet=True)
        publisher, slow_write = Publisher(settings.redis), Future()
        for retracted, after in ((False, slow_write), (True, None)):
            publisher.see("fence_events", event, retracted)
            publisher.release(after)
        wait_until(lambda: not publisher._has_work.is_set() and publisher.wants("fence_events"))
        slow_write.set_result([])
        close(publisher)
        deliver(FanOut(settings))
        assert [row["retracted"] for row in client.rows(1)] == [True]


def test_a_quiet_subscription_is_sent_fresh_cursors(settings, url, store, monkeypatch):
    with Client(url, KEY) as client:
        client.subscribe("ad", resources={"deviceId": ["parked"]}, resumable=True)
        until_cursor(client)
        happen(settings, "of another vehicle")
        deliver(job := FanOut(settings))
        store.expire(journal.HEAD, 5)
        monkeypatch.setattr(fan_out, "_CURSORS_EVERY_S", 0)
        job.work(0)
        assert until_cursor(client) == ([], store.get(journal.HEAD))
        assert store.ttl(journal.HEAD) > 3000


def test_the_next_fan_out_job_delivers_what_a_crashed_one_had_in_hand(settings, url, monkeypatch):
    def crash(*_):
        raise SystemExit

    with Client(url, KEY) as plain, Client(url, KEY) as resumable:
        plain.subscribe("ad", wholeFleet=True)
        resumable.subscribe("ad", wholeFleet=True, resumable=True)
        until_cursor(resumable)
        happen(settings, "a")
        with monkeypatch.context() as patch, pytest.raises(SystemExit):
            patch.setattr(Router, "_route", crash)
            deliver(first := FanOut(settings))
        first.close()
        deliver(FanOut(settings))
        assert (plain.rows(1)[0]["event_id"], until_cursor(resumable)[0]) == ("a", ["a"])


def test_every_row_is_delivered_or_counted(settings, url, store, monkeypatch):
    def publish(count):
        publisher = Publisher(settings.redis)
        publisher.see("fixes", fixes(*({"vehicle_id": "v", "time": n} for n in range(count))), False)
        publisher.release()
        close(publisher)

    monkeypatch.setattr(backlog, "MOST_ENTRIES", 2)
    with Client(url, KEY) as client:
        client.subscribe(wholeFleet=True)
        publish(1)
        store.pexpire(backlog.STREAM, 1)
        wait_until(lambda: dropped(url) == {"expired": 1})
        for count in (2, 4, 8):
            publish(count)
        deliver(job := FanOut(settings))
        assert len(client.rows(12)) == 12
        publish(16)
        monkeypatch.setattr(Router, "route", lambda *_: 1 / 0)
        deliver(job)
        monkeypatch.setattr("fleetstream.subscriptions.waiting_rows._MOST_ROWS", -1)
        publisher = Publisher(settings.redis)
        wait_until(lambda: publisher.wants("fixes"))
        publisher.see("fixes", fixes(*[{"vehicle_id": "v"}] * 32), False)
        publisher.release()
        close(publisher)
    assert dropped(url) == {"expired": 1, "overflow": 2, "undeliverable": 16, "not_passed_on": 32}


@pytest.mark.parametrize(
    "fields",
    [
        {"since": "yesterday"},
        {"since": 5},
        {"since": "1-0\n"},
        {"resumable": 1},
        {"dataClass": "ts", "since": "1-0"},
    ],
)
def test_a_bad_request_names_its_field(url, fields):
    with Client(url, KEY) as client:
        reply = client.ask({"action": "subscribe", "dataClass": "ad", "wholeFleet": True} | fields)
    assert reply["status"] == 400 and reply["errorMessage"].startswith(list(fields)[-1])
