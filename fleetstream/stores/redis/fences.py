"""The fences that the live job watches, in Redis."""

from collections.abc import Iterator, Sequence

import pyarrow as pa

from fleetstream.clients.redis import Command, Nodes
from fleetstream.encoding.json_columns import joined, json_values, listed
from fleetstream.stores.redis import keys
from fleetstream.stores.redis.geo_scores import geo_scores

_PAGE, _CLAIM_S = 5000, 7 * 86_400


class StoredFences:
    """Each is a GeoJSON Feature, as `read_fence_message` takes it."""

    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes

    def get(self, fence_id: str) -> bytes | None:
        feature: bytes | None = self._nodes.call("HGET", keys.FENCES.name, fence_id)
        return feature

    def each(self, fence_ids: Sequence[str]) -> list[bytes | None]:
        return list(self._nodes.call("HMGET", keys.FENCES.name, *fence_ids))

    def page(self, after: str | None, count: int) -> tuple[list[bytes], str | None]:
        """In the order of their ids. Also gives the `after` of the next page, if there is one."""
        start = "-" if after is None else f"({after}"
        ids = self._nodes.call("ZRANGEBYLEX", keys.FENCE_IDS.name, start, "+", "LIMIT", 0, count + 1)
        features = self._nodes.call("HMGET", keys.FENCES.name, *ids[:count]) if ids else []
        return list(filter(None, features)), ids[count - 1].decode() if len(ids) > count else None

    def claim(self, fence_id: str, owner: str) -> bool:
        """Whether a free id is this owner's while its fence is on the way. An empty Redis cannot tell."""
        if not self._nodes.call("EXISTS", keys.FORMAT.name):
            return False
        self._nodes.call("SET", f"{keys.FENCE_CLAIM}{fence_id}", owner, "NX", "EX", _CLAIM_S)
        return self.is_claimed_by(fence_id, owner)

    def is_claimed_by(self, fence_id: str, owner: str) -> bool:
        return bool(self._nodes.call("GET", f"{keys.FENCE_CLAIM}{fence_id}") == owner.encode())

    def all(self) -> list[bytes]:
        features, after = self.page(None, _PAGE)
        while after is not None:
            more, after = self.page(after, _PAGE)
            features += more
        return features


def fence_commands(fences: pa.Table) -> Iterator[Command]:
    radius, vehicle_id = json_values(fences["radius_m"]).fill_null(""), fences["vehicle_id"].fill_null("")
    states = listed(joined(json_values(fences["state"]), ",", radius, ",", vehicle_id))
    columns = listed(fences["fence_id"]), states, geo_scores(fences).to_pylist(), listed(fences["feature"])
    known = (
        fences["state_is_known"].to_pylist()
        if "state_is_known" in fences.schema.names
        else [True] * len(fences)
    )
    for fence_id, state, score, feature, is_known in zip(*columns, known, strict=True):
        if state is None:
            yield from (("HDEL", key.name, fence_id) for key in (keys.FENCE_STATES, keys.FENCES))
            yield from (("ZREM", key.name, fence_id) for key in (keys.FENCE_CENTRES, keys.FENCE_IDS))
            continue
        yield "HSET" if is_known else "HSETNX", keys.FENCE_STATES.name, fence_id, state
        if score is None:
            yield "ZREM", keys.FENCE_CENTRES.name, fence_id
        else:
            yield "ZADD", keys.FENCE_CENTRES.name, score, fence_id
        if feature is not None:
            yield "HSET", keys.FENCES.name, fence_id, feature
            yield "ZADD", keys.FENCE_IDS.name, 0, fence_id
