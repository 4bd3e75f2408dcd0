"""Against a stub that answers as Nominatim's `/reverse` is documented to."""

import json
import threading
import time
from itertools import pairwise

import pytest
from pydantic import SecretStr

from fleetstream.clients import geocoder
from fleetstream.clients.geocoder import Geocoder
from fleetstream.errors import UserError
from tests.support.geocoder import LICENCE, StubGeocoder

HERE, THERE = (45.81, 15.98), (45.82, 15.99)


@pytest.fixture
def stub():
    with StubGeocoder() as stub:
        yield stub


def client_of(stub, rate=1000):
    return Geocoder(SecretStr(f"{stub.url}/reverse?key=secret&accept-language=hr"), rate)


def test_a_place_is_asked_for_once_with_the_urls_own_parameters(stub):
    client = client_of(stub)
    for _ in range(2):
        found = client.addresses([HERE, (45.81002, 15.97998)], 30)
        assert found == (["Ilica 12, Zagreb"] * 2, 0, LICENCE, None)
    (asked,) = stub.asked
    own = {"key": "secret", "accept-language": "hr"}
    assert asked.query == own | {"format": "jsonv2", "lat": "45.8100", "lon": "15.9800"}
    assert asked.agent.startswith("fleetstream/")


@pytest.mark.parametrize(
    ("status", "answer", "name"),
    [
        (
            200,
            {"name": "Dolac", "address": {"road": "Opatovina", "city": "Zagreb"}},
            "Dolac, Opatovina, Zagreb",
        ),
        (200, {"name": "A3", "address": {"road": "A3", "village": "Rugvica"}}, "A3, Rugvica"),
        (200, {"name": "", "display_name": "Lika, Croatia", "address": []}, "Lika, Croatia"),
        (200, {"error": "Unable to geocode"}, None),
        (404, {"error": "Unable to geocode"}, None),
    ],
)
def test_names_are_short_and_nowhere_is_remembered_too(stub, status, answer, name):
    stub.reply, client = lambda: (status, json.dumps(answer).encode()), client_of(stub)
    assert [client.addresses([HERE], 30) for _ in range(2)] == [([name], 0, None, None)] * 2
    assert len(stub.asked) == 1


def test_a_slow_one_keeps_nobody_waiting_and_is_asked_no_faster_than_allowed(stub):
    gate, usual, client = threading.Event(), stub.reply, client_of(stub, rate=10)
    stub.reply = lambda: gate.wait(30) and usual()
    points = [HERE, THERE, (1, 2)]
    assert client.addresses(points, 0) == ([None] * 3, 3, None, None)
    gate.set()
    assert all(client.addresses(points, 30).names)
    assert len(stub.asked) == 3
    assert all(later.time - earlier.time >= 0.1 for earlier, later in pairwise(stub.asked))


@pytest.mark.parametrize(
    ("reply", "said"),
    [((429, b""), "answered 429"), ((200, b"<html>"), "not Nominatim's JSON"), (None, "does not answer")],
)
def test_one_that_fails_is_left_alone_for_a_while_and_then_asked_again(stub, monkeypatch, reply, said):
    monkeypatch.setattr(geocoder, "REST_AFTER_FAILURE_S", 0.4)
    usual, client = stub.reply, client_of(stub)
    stub.reply = lambda: reply
    if reply is None:
        stub.stop()
    found = client.addresses([HERE, THERE], 30)
    assert (found.names, found.pending) == ([None, None], 0)
    assert said in found.failure
    assert "secret" not in found.failure
    assert len(stub.asked) == (reply is not None)

    stub.reply = usual
    stub.start()
    time.sleep(0.4)
    assert client.addresses([HERE], 30) == (["Ilica 12, Zagreb"], 0, LICENCE, None)


def test_a_url_that_is_none_is_refused_by_name():
    with pytest.raises(UserError, match=r"api\.geocoder_url must look like"):
        Geocoder(SecretStr("nominatim"), 1)
