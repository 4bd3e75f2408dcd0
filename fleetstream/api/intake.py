"""What every ingest route does with its records: names them, checks who sent them, and stores them."""

import time
import zlib
from collections import Counter
from contextlib import suppress
from typing import NamedTuple

import msgspec
import pyarrow as pa
import pyarrow.compute as pc
from fastapi import HTTPException
from pydantic import BaseModel

from fleetstream.api.access import Caller, Forbidden
from fleetstream.api.feed import BROKER_RECORD_BYTES, Feed, TooLarge
from fleetstream.api.senders import check_sender
from fleetstream.clients.retry import giving_up_after
from fleetstream.live.inputs import sort_out
from fleetstream.queries.ownership import Ownership
from fleetstream.rules.schema import TIME
from fleetstream.settings.load import Settings
from fleetstream.sources import limits
from fleetstream.sources.brokers.batches import Channel
from fleetstream.sources.formats.labels import Labeller
from fleetstream.sources.formats.messages import decode
from fleetstream.sources.formats.registry.client import registry_of

_BAD_JSON = (msgspec.DecodeError, ValueError, RecursionError)
_REGISTRY_PATIENCE_S = 3


class Receipt(BaseModel):
    fixes: int
    statuses: int
    rejected: dict[str, int]  # by reason; duplicates and spikes are found later


class Origin(NamedTuple):
    """What a route knows of who sent its records."""

    is_device: bool
    vehicle: str | None = None  # of the points that name none
    overrules: bool = False  # and of those that do


class Intake:
    def __init__(self, feed: Feed, settings: Settings) -> None:
        self._feed, self._settings = feed, settings

    def store(self, records: list[bytes], caller: Caller, ownership: Ownership, origin: Origin) -> Receipt:
        """A device sends a refused message again and again, and nothing after it.

        So what it sends is never refused for its content, but stored, to be set aside by the job.
        """
        if len(records) > limits.POINTS:
            raise HTTPException(413, f"the body has over {limits.POINTS:,} records; send it in parts")
        registry = registry_of(self._settings.schema_registry)
        labeller = Labeller(self._settings.input, registry)

        def is_devices(record: bytes) -> bool:
            return origin.is_device or labeller.is_from_known_sender(record)

        def labelled(record: bytes) -> list[bytes]:
            return labeller.labelled(record, origin.vehicle or caller.vehicle, caller.owner, origin.overrules)

        with giving_up_after(_REGISTRY_PATIENCE_S):
            if origin.vehicle or caller.vehicle or caller.owner:
                records = [part for record in records for part in labelled(record)]
            readings = decode(pa.array(records, pa.binary()), self._settings.input, registry)
        count, now = len(records), pa.scalar(time.time_ns() // 1_000_000, TIME)
        origins = pa.table({"source": pa.nulls(count, pa.string()), "position": pa.nulls(count, pa.int64())})
        tables = sort_out(
            readings, origins.append_column("arrival", pa.repeat(now, count)), self._settings.rules
        )
        reasons = Counter(tables["rejected"]["reason"].to_pylist())
        if len(readings) and reasons["unreadable"] == len(readings) and not is_devices(records[0]):
            detail = tables["rejected"]["detail"][0].as_py()
            raise HTTPException(400, f"nothing in the body can be read: {detail}")
        if len(foreign := check_sender(readings, caller, ownership)):
            if not is_devices(records[0]):
                vehicle_id = foreign["vehicle_id"][0].as_py()
                raise Forbidden(
                    f"the vehicle {vehicle_id!r} did not belong to {caller.owner!r} at a fix's time"
                )
            records = _with_set_aside(records, readings, foreign)
        try:
            self._send(records if len(readings) else [])
        except TooLarge:
            if not is_devices(records[0]):
                raise
            self._send([part for record in records for part in labeller.within(record, BROKER_RECORD_BYTES)])
        return Receipt(fixes=len(tables["fixes"]), statuses=len(tables.get("statuses", ())), rejected=reasons)

    def _send(self, records: list[bytes]) -> None:
        if records:
            # The job takes a vehicle's fixes in any order, so the keys need only spread them.
            self._feed(Channel.TELEMETRY, [(str(zlib.crc32(record)), record) for record in records])


def _with_set_aside(records: list[bytes], readings: pa.Table, foreign: pa.Table) -> list[bytes]:
    """In their place goes a fix that is out of range, with the vehicle and time by which it can be erased."""
    spoilt = pc.unique(foreign["position"])
    points = readings.filter(pc.is_in(readings["position"], spoilt)).select(["vehicle_id", "time", "raw"])
    why = {"lat": 999, "lon": 999, "set_aside": "the vehicle was not the sender's at this time"}
    stand_ins = (why | {"record": point.pop("raw")} | point for point in points.to_pylist())
    gone = set(spoilt.to_pylist())
    return [*(r for nth, r in enumerate(records) if nth not in gone), *map(msgspec.json.encode, stand_ins)]


def records_in(body: bytes) -> list[bytes]:
    """Each message by itself where that is plain to see, so that a bad one is set aside alone."""
    with suppress(*_BAD_JSON):
        return [bytes(item) for item in msgspec.json.decode(body, type=list[msgspec.Raw])]
    lines = (
        [line for line in map(bytes.strip, body.splitlines()) if line] if body.lstrip()[:1] == b"{" else []
    )
    # The lines of indented JSON are not messages.
    return lines if lines and lines[0].endswith(b"}") and all(line[:1] == b"{" for line in lines) else [body]
