"""What the fan-out job hands to a gateway: the rows of one batch, and who gets which."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import msgspec

from fleetstream.subscriptions.caches import FORMAT_VERSION
from fleetstream.subscriptions.keyspace import OWN

# The vehicle and time of a position, which a newer one may replace, else None and 0; then its JSON.
Row = tuple[str | None, int, bytes]


class Delivery(NamedTuple):
    connection_id: str
    subscription_id: str
    resource: str
    places: list[int]  # in the batch's rows


class _Batch(msgspec.Struct, array_like=True, gc=False):
    """Each row and each selection is in it once, however many get it."""

    rows: dict[int, Row]
    selections: list[list[int]]
    deliveries: list[tuple[str, str, str, int]]


_decode = msgspec.msgpack.Decoder(_Batch).decode


def channel_of(gateway: str) -> str:
    return f"{OWN}parcels:{FORMAT_VERSION}:{gateway}"


def connection_id_at(gateway: str, number: int) -> str:
    return f"{gateway}.{number}"


def gateway_of(connection_id: str) -> str:
    """Empty for API Gateway, whose ids have no dot."""
    return connection_id.rpartition(".")[0]


def pack_for_gateway(deliveries: Sequence[Delivery], rows: Sequence[Row]) -> bytes:
    selections = {id(delivery.places): delivery.places for delivery in deliveries}
    numbers = {identity: number for number, identity in enumerate(selections)}
    batch = _Batch(
        {place: rows[place] for places in selections.values() for place in places},
        list(selections.values()),
        [(*delivery[:3], numbers[id(delivery.places)]) for delivery in deliveries],
    )
    return msgspec.msgpack.encode(batch)


def unpack_deliveries(packed: bytes) -> Iterator[tuple[str, str, str, list[Row], int]]:
    """A connection, its subscription, the resource, rows that others may share, and their size."""
    batch = _decode(packed)
    selections = [[batch.rows[place] for place in places] for places in batch.selections]
    sizes = list(map(size_of, selections))
    for connection_id, subscription_id, resource, number in batch.deliveries:
        yield connection_id, subscription_id, resource, selections[number], sizes[number]


def size_of(rows: Sequence[Row]) -> int:
    return sum([len(row[2]) for row in rows])
