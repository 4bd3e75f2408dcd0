"""Puts events on an EventBridge bus."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import msgspec
import pyarrow as pa

from fleetstream.clients import aws
from fleetstream.encoding.json_columns import millis
from fleetstream.live.outputs import EVENTS
from fleetstream.settings.stores import AwsSettings
from fleetstream.sinks.contract import Refusal
from fleetstream.sinks.delivery import Failure, Outgoing, Sender, all_failed, refusals
from fleetstream.sinks.events import events
from fleetstream.stores.raw import read_members

_FENCES, _VEHICLES = "com.aws.proto.geofencing", "com.aws.proto.driver"
# For each table: its source, and the names under which existing rules expect its columns.
_SHAPES = {
    "fence_events": (_FENCES, {"id": "fence_id", "driverId": "vehicle_id", "radius": "radius_m"}),
    "fence_changes": (
        _FENCES,
        {"id": "fence_id", "driverId": "vehicle_id", "radius": "radius_m", "long": "lon"},
    ),
    "status_events": (_VEHICLES, {"driverId": "vehicle_id"}),
    "vehicle_events": (_VEHICLES, {"driverId": "vehicle_id"}),
    "idling_events": (_VEHICLES, {"driverId": "vehicle_id"}),
    "erasures": (_VEHICLES, {"driverId": "vehicle_id"}),
}
_MAX_COUNT, _MAX_BYTES = 10, 256_000
_PERMANENT = ("MalformedDetail", "InvalidArgument", "ValidationException")


class EventBridgeSink:
    name = "EventBridge"
    tables = EVENTS

    def __init__(self, bus: str, settings: AwsSettings) -> None:
        self._bus, self._settings = bus, settings

    def check(self) -> str:
        """PutEvents would accept events for a bus that does not exist, and drop them."""
        with aws.explained(f"the EventBridge bus {self._bus}", "create it, or mend its name or aws.region"):
            aws.client("events", self._settings, timeout_s=5, attempts=1).describe_event_bus(Name=self._bus)
        return f"bus {self._bus}"

    def prepare(self) -> None:
        self.check()

    def write(self, rows: Mapping[str, pa.Table]) -> list[Refusal]:
        times = {table: millis(rows[table]["time"]).to_pylist() for table in rows}
        outgoing = (
            self._outgoing(table, row, event, times[table][row]) for table, row, event in events(rows)
        )
        sender = Sender(self.name, partial(_send, self._client), _MAX_COUNT, _MAX_BYTES, calls_at_once=8)
        return refusals(self.name, rows, sender.deliver(outgoing))

    def _outgoing(self, table: str, row: int, event: dict[str, Any], time_ms: int) -> Outgoing:
        source, aliases = _SHAPES[table]
        detail = {**event, **{alias: event[name] for alias, name in aliases.items()}, "timestamp": time_ms}
        if table == "status_events":  # the status message, with its own fields beside ours
            attributes = detail.pop("attributes")
            detail = ({} if bytes(attributes) == b"null" else read_members(attributes)) | detail
            if not event["retracted"]:
                detail["type"] = "STATUS_CHANGE"
        text = msgspec.json.encode(detail)
        entry = {"Source": source, "DetailType": event["type"], "Detail": text.decode()}
        size = len(source) + len(event["type"]) + len(text)
        return Outgoing(table, row, entry | {"EventBusName": self._bus}, size)

    @cached_property
    def _client(self) -> Any:
        return aws.client("events", self._settings, attempts=1)


def _send(client: Any, batch: list[Outgoing]) -> list[Failure]:
    try:
        reply = client.put_events(Entries=[item.content for item in batch])
    except aws.AWS_ERRORS as error:
        return all_failed(batch, error, aws.blames_content(error))
    return [
        Failure(item, f"{code}: {result.get('ErrorMessage')}", code in _PERMANENT)
        for item, result in zip(batch, reply["Entries"], strict=True)
        if (code := result.get("ErrorCode"))
    ]
