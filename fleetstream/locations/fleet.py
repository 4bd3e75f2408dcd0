"""The fleet as the live stores hold it. A call raises Unavailable while a store that it needs is down."""

from collections.abc import Sequence

import msgspec

from fleetstream.clients.redis import Nodes
from fleetstream.locations.in_opensearch import InOpenSearch
from fleetstream.locations.in_redis import InRedis
from fleetstream.locations.matches import Filter, Match, read_vehicle
from fleetstream.rules.regions import Region
from fleetstream.settings.load import Settings
from fleetstream.stores.redis.fences import StoredFences
from fleetstream.stores.redis.keys import LAST_OWNERS

_CLAIM = """
local owners = {}
for place = 2, #ARGV do
  redis.call('HSETNX', KEYS[1], ARGV[place], ARGV[1])
  owners[place - 1] = redis.call('HGET', KEYS[1], ARGV[place])
end
return owners
"""


class _Dated(msgspec.Struct):
    timestamp: int | None = None


class Fleet:
    def __init__(self, settings: Settings) -> None:
        redis, nodes = settings.redis, Nodes(settings.redis.url)
        self._nodes, self.fences = nodes, StoredFences(nodes)
        # Owners and fences are never read from a replica, which may be behind.
        self._primary = self._redis = InRedis(nodes, redis)
        if redis.replica_url:
            self._redis = InRedis(Nodes(redis.replica_url, replicas=True), redis)
        self._polygons = InOpenSearch(settings.opensearch) if settings.opensearch.url else self._redis

    def by_id(self, vehicle_id: str, wanted: Filter, even_if_expired: bool = False) -> bytes | None:
        """Its RAW."""
        key = _key(vehicle_id)
        raw = (self._redis.raws([key]) if even_if_expired else dict(self._redis.live([key]))).get(key)
        return raw if (vehicle := read_vehicle(raw)) and wanted.passes(vehicle) else None

    def nearest(self, region: Region, wanted: Filter, count: int) -> list[Match]:
        return self._redis.nearest(region, wanted, count)

    def any_of(self, region: Region, wanted: Filter, count: int) -> list[Match]:
        """In no order."""
        return self._redis.any_of(region, wanted, count)

    def page(self, polygon: Region, wanted: Filter, start: int, count: int) -> list[Match]:
        """In the order of their ids."""
        return self._polygons.first_by_id(polygon, wanted, start + count)[start:]

    def claim(self, vehicle_ids: Sequence[str], owner: str) -> list[str]:
        """Gives those that are not the owner's to have. One that was never seen goes to the first to ask."""
        owners = dict(zip(vehicle_ids, self.known_owners(vehicle_ids), strict=True))
        if free := [vehicle_id for vehicle_id, found in owners.items() if found is None]:
            claimed = self._nodes.call("EVAL", _CLAIM, 1, LAST_OWNERS.name, owner, *map(_key, free))
            owners |= {vehicle_id: first.decode() for vehicle_id, first in zip(free, claimed, strict=True)}
        return [vehicle_id for vehicle_id, found in owners.items() if found != owner]

    def last_fix_ms(self, vehicle_id: str) -> int | None:
        raw = self._primary.raws([key := _key(vehicle_id)]).get(key)
        return msgspec.json.decode(raw, type=_Dated).timestamp if raw and read_vehicle(raw) else None

    def known_owners(self, vehicle_ids: Sequence[str]) -> list[str | None]:
        """Empty for a vehicle that has none, and None for one that was never seen."""
        keys = list(map(_key, vehicle_ids))
        raws = self._primary.raws(keys) if keys else {}
        owners = {key: vehicle.owner_id or "" for key, raw in raws.items() if (vehicle := read_vehicle(raw))}
        if gone := [key for key in keys if key not in owners]:
            kept = zip(gone, self._nodes.call("HMGET", LAST_OWNERS.name, *gone), strict=True)
            owners |= {key: owner.decode() for key, owner in kept if owner is not None}
        return list(map(owners.get, keys))


def _key(vehicle_id: str) -> bytes:
    return vehicle_id.encode(errors="surrogatepass")
