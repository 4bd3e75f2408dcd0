"""Where a map's streets come from."""

from typing import NamedTuple
from urllib.parse import urlsplit

from fleetstream.settings.api import ApiSettings


class Tiles(NamedTuple):
    url: str
    credit: str = ""
    is_openstreetmap: bool = False

    @property
    def hosts(self) -> str:
        """For a page's Content-Security-Policy."""
        parts = urlsplit(self.url)
        return f"{parts.scheme}://{parts.netloc.replace('{s}', '*')}"


OPENSTREETMAP = Tiles("https://tile.openstreetmap.org/{z}/{x}/{y}.png", is_openstreetmap=True)


def tiles_of(settings: ApiSettings) -> Tiles:
    return Tiles(settings.tile_url, settings.tile_credit) if settings.tile_url else OPENSTREETMAP
