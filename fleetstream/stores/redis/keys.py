"""The keys that have fixed names. layouts.py names those of shards."""

from typing import NamedTuple

FORMAT_VERSION = 1


class Key(NamedTuple):
    name: str
    type: str


LOCATIONS = Key("driver:loc:location", "zset")
TTLS = Key("driver:loc:ttls", "zset")
RAW = Key("driver:loc:raw", "hash")
STATUS = Key("driver:stat:status", "hash")
UPDATED = Key("driver:stat:updated", "hash")
FENCE_CENTRES = Key("geofence:location", "zset")
FENCE_STATES = Key("geofence:location:status", "hash")
# Our own. vehicles.lua describes them.
VERSIONS = Key("fleetstream:stamps", "hash")
REMOVED = Key("fleetstream:removed", "zset")
POLAR = Key("fleetstream:polar", "set")
FORMAT = Key("fleetstream:format", "string")
LAYOUT = Key("fleetstream:layout", "string")
MOVER = Key("fleetstream:mover", "string")
FENCES = Key("{fleetstream}:fences", "hash")
FENCE_IDS = Key("{fleetstream}:fence-ids", "zset")
LAST_OWNERS = Key("{fleetstream}:last-owners", "hash")  # of removed vehicles, and claims; empty for none
FENCE_CLAIM = "{fleetstream}:fence-claim:"  # and a fence's id

# In the order that vehicles.lua takes them.
OF_VEHICLES = (LOCATIONS, TTLS, RAW, STATUS, UPDATED, VERSIONS, REMOVED, POLAR)
ALL = (*OF_VEHICLES, FENCE_CENTRES, FENCE_STATES, FENCES, FENCE_IDS, LAST_OWNERS, FORMAT, LAYOUT, MOVER)
