"""Addresses from a server that speaks Nominatim's `/reverse`. One thread asks it, at the rate that is set."""

import threading
import time
from collections import OrderedDict
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, urlencode

import msgspec
import urllib3
from pydantic import SecretStr

from fleetstream.clients.http import basic_authentication, checked_url
from fleetstream.clients.retry import Unavailable

Point = tuple[float, float]  # latitude and longitude
_DECIMALS = 4  # about 11 m, so the stops at one door share a few answers
_MOST_CACHED, _MOST_WAITING, _MOST_BYTES, _MOST_CHARACTERS = 100_000, 1000, 2**20, 200
_TIMEOUT_S, REST_AFTER_FAILURE_S = 10, 60.0
_TOWNS = ("village", "town", "city", "municipality", "hamlet")


class Addresses(NamedTuple):
    names: list[str | None]  # for each point
    pending: int  # how many are still to be looked up
    credit: str | None
    failure: str | None


class _Answer(msgspec.Struct):
    name: str | None = None
    display_name: str | None = None
    address: Any = None
    licence: str | None = None


class Geocoder:
    def __init__(self, url: SecretStr, requests_per_s: float) -> None:
        self._url, self._pause_s = checked_url(url, "api.geocoder_url"), 1 / requests_per_s
        self._headers = {"user-agent": f"fleetstream/{version('fleetstream')}"}
        self._headers |= basic_authentication(self._url)
        self._pool = urllib3.connection_from_url(
            f"{self._url.scheme}://{self._url.netloc}", timeout=_TIMEOUT_S, retries=False
        )
        self._changed = threading.Condition()
        self._cached: OrderedDict[Point, str | None] = OrderedDict()
        self._waiting: dict[Point, None] = {}
        self._is_asking, self._resting_until = False, 0.0
        self._credit: str | None = None
        self._failure: str | None = None

    def addresses(self, points: Sequence[Point], wait_s: float) -> Addresses:
        """What is not known after `wait_s` is still looked up, for a later call."""
        keys = [(round(lat, _DECIMALS), round(lon, _DECIMALS)) for lat, lon in points]
        with self._changed:
            if time.monotonic() >= self._resting_until:
                self._failure = None
                self._want([key for key in keys if key not in self._cached])
                self._changed.wait_for(lambda: self._waiting.keys().isdisjoint(keys), wait_s)
            missing = sum(key not in self._cached for key in keys)
            for key in self._cached.keys() & keys:
                self._cached.move_to_end(key)
            names, failure = list(map(self._cached.get, keys)), self._failure if missing else None
            return Addresses(names, 0 if failure else missing, self._credit if any(names) else None, failure)

    def _want(self, keys: list[Point]) -> None:
        self._waiting |= dict.fromkeys(keys[: _MOST_WAITING - len(self._waiting)])
        if self._waiting and not self._is_asking:
            self._is_asking = True
            threading.Thread(target=self._ask_all, name="geocoder", daemon=True).start()

    def _ask_all(self) -> None:
        while (key := self._next()) is not None:
            try:
                self._keep(key, self._ask(*key))
            except Unavailable as error:
                self._rest(str(error))
            time.sleep(self._pause_s)

    def _next(self) -> Point | None:
        with self._changed:
            self._is_asking = bool(self._waiting)
            return next(iter(self._waiting), None)

    def _keep(self, key: Point, answer: _Answer) -> None:
        with self._changed:
            self._cached[key], self._credit = _short_name(answer), answer.licence or self._credit
            if len(self._cached) > _MOST_CACHED:
                self._cached.popitem(last=False)
            del self._waiting[key]
            self._changed.notify_all()

    def _rest(self, failure: str) -> None:
        with self._changed:
            self._failure, self._resting_until = failure, time.monotonic() + REST_AFTER_FAILURE_S
            self._waiting.clear()
            self._changed.notify_all()

    def _ask(self, lat: float, lon: float) -> _Answer:
        """Messages name no part of the URL, since any reader may see them."""
        query = {"format": "jsonv2"} | dict(parse_qsl(self._url.query))
        target = f"{self._url.path or '/'}?{urlencode(query | {'lat': f'{lat:.4f}', 'lon': f'{lon:.4f}'})}"
        try:
            reply = self._pool.urlopen(
                "GET", target, headers=self._headers, redirect=False, preload_content=False
            )
            with reply:
                body = reply.read(_MOST_BYTES)
            reply.release_conn()
        except (urllib3.exceptions.HTTPError, OSError):
            raise Unavailable("the geocoder does not answer") from None
        # Where there is no address, Nominatim gives 200 with an `error`, and some of its kin give 404.
        if reply.status != 200 and not (reply.status == 404 and b"Unable to geocode" in body):
            raise Unavailable(f"the geocoder answered {reply.status}: check api.geocoder_url")
        try:
            return msgspec.json.decode(body, type=_Answer)
        except (msgspec.DecodeError, ValueError, RecursionError):
            raise Unavailable(
                "the geocoder's answer is not Nominatim's JSON: check api.geocoder_url"
            ) from None


def _short_name(answer: _Answer) -> str | None:
    """`display_name` goes on to the county, the postcode and the country."""
    address = answer.address if isinstance(answer.address, dict) else {}
    parts = {name: part for name, part in address.items() if isinstance(part, str)}
    road = parts.get("road")
    street = road and " ".join(filter(None, (road, parts.get("house_number"))))
    spot = list(filter(None, (None if answer.name == road else answer.name, street)))
    town = next(filter(None, map(parts.get, _TOWNS)), None)
    name = ", ".join(dict.fromkeys(filter(None, (*spot, town)))) if spot else answer.display_name
    return name[:_MOST_CHARACTERS] if name else None
