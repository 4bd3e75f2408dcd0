"""What each call does. It returns the fields of its response."""

from collections.abc import Callable
from typing import Any

from fleetstream.scheduler.requests import TaskSubmitter, query
from fleetstream.scheduler.rpc import wire

Call = Callable[[Any, dict[str, str]], dict[str, Any]]  # given the request and the call's metadata


def calls(submitter: TaskSubmitter, is_ready: Callable[[], bool]) -> dict[str, Call]:
    def query_flight(message: Any, _: dict[str, str]) -> dict[str, Any]:
        asked, priority = wire.read_query(message), wire.read_priority(message)
        offers = query(submitter.store, *asked, kind=wire.checked_kind(message.kind))
        return {"itineraries": [wire.offer_fields(offer, asked[-1], priority) for offer in offers]}

    def submit(message: Any, metadata: dict[str, str]) -> dict[str, Any]:
        return wire.task_fields(submitter.submit(wire.read_request(message, metadata.get("idempotency-key"))))

    def change_priority(message: Any, _: dict[str, str]) -> dict[str, Any]:
        return wire.task_fields(
            submitter.queue.change_priority(wire.read_task_id(message), wire.read_priority(message))
        )

    return {
        "queryFlight": query_flight,
        "createItinerary": submit,
        "cancelItinerary": submit,
        "rerouteItinerary": submit,
        "changeTaskPriority": change_priority,
        "cancelTask": lambda message, _: wire.task_fields(submitter.queue.cancel(wire.read_task_id(message))),
        "getTaskStatus": lambda message, _: wire.task_fields(submitter.queue.get(wire.read_task_id(message))),
        "isReady": lambda *_: {"ready": is_ready()},
    }
