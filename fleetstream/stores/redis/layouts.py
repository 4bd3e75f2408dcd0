"""How vehicles are spread over keys.

Each vehicle has one home: a group of keys in one cluster slot, which a script changes atomically.
"""

from binascii import crc_hqx
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from importlib.resources import files
from itertools import chain, islice, zip_longest
from typing import Any, NamedTuple

import msgspec

from fleetstream.clients.redis import Command, Nodes
from fleetstream.rules.geohash import Range
from fleetstream.stores.redis import keys

# Readers wait a few milliseconds at most for a chunk, and its commands fit Lua's stack of 8,000 values.
CHUNK = 500
# So that Redis need not idle until the writer has a core. Other clients still get a turn after each chunk.
_CHUNKS_AHEAD = 8
_IDS_IN_A_READ = 2000
Columns = dict[str, list[Any]]  # a column of nulls is empty


def script(name: str) -> bytes:
    """Scripts are sent whole. Beside a chunk that costs nothing, and no node can be without one."""
    return files(__package__).joinpath(f"{name}.lua").read_bytes()


class Home(NamedTuple):
    """In the order of `keys.OF_VEHICLES`. A field's name is part of its key."""

    location: str
    ttls: str
    raw: str
    status: str
    updated: str
    stamps: str  # the versions
    removed: str
    polar: str

    @classmethod
    def tagged(cls, tag: str) -> "Home":
        return cls(*(f"{{{tag}}}:{part}" for part in cls._fields))


class Layout:
    """As it stands, each home's `location` is a part of the geo index."""

    def __init__(self, nodes: Nodes, name: str, homes: Sequence[Home]) -> None:
        self.nodes, self.name, self.homes = nodes, name, homes
        self._script = script("vehicles")

    def by_home(self, vehicle_ids: Sequence[bytes]) -> dict[Home, Sequence[int]]:
        """Where in `vehicle_ids` each home's vehicles are. The hash is that of Redis Cluster."""
        homes, count = self.homes, len(self.homes)
        if count == 1:
            return {homes[0]: range(len(vehicle_ids))} if vehicle_ids else {}
        places = defaultdict(list)
        for place, vehicle_id in enumerate(vehicle_ids):
            places[crc_hqx(vehicle_id, 0) % count].append(place)
        return {homes[number]: found for number, found in places.items()}

    def in_commands(self, vehicle_ids: Sequence[bytes]) -> list[tuple[Home, list[bytes]]]:
        """The ids by home, as many together as one command should read."""
        return [
            (home, [vehicle_ids[place] for place in chunk])
            for home, places in self.by_home(vehicle_ids).items()
            for chunk in in_chunks(places, _IDS_IN_A_READ)
        ]

    def raws(self, vehicle_ids: Sequence[bytes]) -> dict[bytes, bytes]:
        parts = self.in_commands(vehicle_ids)
        replies = self.nodes.run([("HMGET", home.raw, *ids) for home, ids in parts])
        return {
            vehicle_id: raw
            for (_, ids), raws in zip(parts, replies, strict=True)
            for vehicle_id, raw in zip(ids, raws, strict=True)
            if raw
        }

    def write(self, action: str, options: bytes, columns: Columns) -> None:
        """Runs an action of vehicles.lua, on a few chunks for each home at a time."""
        for rounds in in_chunks(self._rounds(columns), _CHUNKS_AHEAD):
            chunks = chain.from_iterable(rounds)
            self.nodes.run([("EVAL", self._script, len(h), *h, action, options, rows) for h, rows in chunks])

    def read(self, ranges: Sequence[Range]) -> list[bytes]:
        """The vehicles with a geohash in these ranges: an id, its geohash, the next id and so on."""
        commands = [("ZRANGEBYSCORE", key, *hashes, "WITHSCORES") for key, hashes in self._parts(ranges)]
        return list(chain.from_iterable(self.nodes.run(commands)))

    def estimate(self, ranges: Sequence[Range]) -> list[float]:
        """About how many vehicles each range has. One home is a fair sample of them all."""
        counts = self.nodes.run([("ZCOUNT", self.homes[0].location, *hashes) for hashes in ranges])
        return [count * len(self.homes) for count in counts]

    def count_vehicles(self) -> int:
        """Expired ones too."""
        return sum(self.nodes.run([("HLEN", home.raw) for home in self.homes]))

    def index_copied(self, located: Sequence[tuple[bytes, float]]) -> list[Command]:
        """What else to write for vehicles and geohashes that are copied into their homes."""
        return []

    def all_keys(self) -> Iterable[str]:
        return chain.from_iterable(self.homes)

    def _parts(self, ranges: Sequence[Range]) -> list[tuple[str, Range]]:
        return [(home.location, hashes) for home in self.homes for hashes in ranges]

    def _rounds(self, columns: Columns) -> Iterator[list[tuple[Home, bytes]]]:
        if len(self.homes) == 1:
            shares = {self.homes[0]: columns}
        else:
            shares = {
                home: {name: values and [values[n] for n in places] for name, values in columns.items()}
                for home, places in self.by_home([text.encode() for text in columns["id"]]).items()
            }
        for chunks in zip_longest(*map(_chunks, shares.values())):
            yield [(home, chunk) for home, chunk in zip(shares, chunks, strict=True) if chunk]


def one_key(nodes: Nodes) -> Layout:
    home = Home(*(key.name for key in keys.OF_VEHICLES))
    if nodes.is_cluster:  # the usual names are in different slots, so only the geo set can keep its own
        home = Home.tagged(home.location)._replace(location=home.location)
    return Layout(nodes, "one-key", [home])


def sharded_homes(name: str, shards: int) -> list[Home]:
    return [Home.tagged(f"fleetstream:{name}:{number}") for number in range(shards)]


def in_chunks(items: Iterable[Any], size: int = CHUNK) -> Iterator[list[Any]]:
    rest = iter(items)
    while chunk := list(islice(rest, size)):
        yield chunk


def _chunks(columns: Columns) -> Iterator[bytes]:
    for start in range(0, len(columns["id"]), CHUNK):
        yield msgspec.msgpack.encode({name: cells[start : start + CHUNK] for name, cells in columns.items()})
