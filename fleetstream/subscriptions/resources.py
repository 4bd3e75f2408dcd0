"""What can be subscribed to, and the key that names it."""

from typing import NamedTuple
from urllib.parse import unquote

from fleetstream.live.outputs import EVENTS
from fleetstream.rules.fence_names import own_name

TABLES = {"ts": ("fixes",), "ad": ("minutes", "transitions", *EVENTS)}
CLASS_OF = {table: data_class for data_class, tables in TABLES.items() for table in tables}
TYPES = ("device", "athlete", "user", "field", "period", "tag")
ALIASES = {"driver": "athlete", "fence": "field", "span": "period"}

_ANY = "*"
_ESCAPES = str.maketrans({"%": "%25", ":": "%3A", _ANY: "%2A"})


class Resource(NamedTuple):
    data_class: str
    type: str
    id: str | None  # None, for a `user`, is the whole fleet

    @property
    def key(self) -> str:
        """Has three parts whatever the id holds."""
        return f"{self.data_class}:{self.type}:{_ANY if self.id is None else self.id.translate(_ESCAPES)}"

    @classmethod
    def of_key(cls, key: str) -> "Resource":
        data_class, kind, name = key.split(":")
        return cls(data_class, kind, None if name == _ANY else unquote(name))


def key_for(owner: str | None, key: str) -> str:
    """With the owner's own name for a fence."""
    if owner is None or key[3:9] != "field:":
        return key
    resource = Resource.of_key(key)
    return resource._replace(id=own_name(resource.id or "", owner)).key
