"""Gives a route the live stores, and who owns what."""

from typing import Annotated

from fastapi import Depends, Request

from fleetstream.locations.fleet import Fleet
from fleetstream.queries.ownership import Ownership


async def _fleet(request: Request) -> Fleet:
    fleet: Fleet = request.app.state.fleet
    return fleet


async def _ownership(request: Request) -> Ownership:
    ownership: Ownership = request.app.state.ownership
    return ownership


LiveFleet = Annotated[Fleet, Depends(_fleet)]
Owners = Annotated[Ownership, Depends(_ownership)]
