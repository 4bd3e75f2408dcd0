"""The live map at `/`. It holds no data, so it needs no key."""

from datetime import timedelta

from fleetstream.report.bundle import asset, bundled
from fleetstream.report.tiles import tiles_of
from fleetstream.settings.api import ApiSettings

_SHARED = ("data", "format", "dom", "tracks", "stops", "streets", "chart", "alerts", "trips")
_OWN = (
    *("service", "link", "press", "search", "follow", "rows", "fleet", "vehicles", "vehicle_list"),
    *("fences", "sketches", "handles", "fence_editor", "events", "timeline", "playback", "journey", "main"),
)


def map_page(settings: ApiSettings, ttl: timedelta) -> str:
    scripts = [
        *(asset(f"{name}.js") for name in _SHARED),
        *(asset(f"{name}.js", __package__) for name in _OWN),
    ]
    tiles = tiles_of(settings)
    return bundled(
        asset("live.html", __package__),
        asset("page.css") + asset("live.css", __package__),
        scripts,
        {"tiles": tiles._asdict(), "ttl_s": ttl.total_seconds()},
        tile_hosts=tiles.hosts,
    )
