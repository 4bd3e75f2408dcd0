"""Every route that needs a token."""

from pathlib import Path

from fastapi import APIRouter

from fleetstream.api.feed import Feed
from fleetstream.api.fence_routes import fence_routes
from fleetstream.api.history_routes import history_routes
from fleetstream.api.ingest import ingest_routes
from fleetstream.api.location_routes import location_routes
from fleetstream.api.owner_routes import owner_routes
from fleetstream.api.report_routes import report_routes
from fleetstream.api.schedule_routes import schedule_routes
from fleetstream.api.vehicle_routes import vehicle_routes
from fleetstream.queries.configured import open_archive
from fleetstream.scheduler.connection import Connection
from fleetstream.settings.load import Settings
from fleetstream.settings.rulebook import Rulebook


def all_routes(
    settings: Settings, rulebook: Rulebook, feed: Feed, directory: Path | None = None
) -> list[APIRouter]:
    """`directory` is that of `up`, where the schedule is."""
    archive = open_archive(settings, rulebook)
    return [
        ingest_routes(feed, settings),
        location_routes(),
        owner_routes(settings),
        vehicle_routes(archive, settings),
        history_routes(archive, settings.rules),
        fence_routes(feed),
        report_routes(archive, settings.rules),
        schedule_routes(Connection(settings, directory)),
    ]
