"""`fleetstream scheduler query`, `book`, `cancel`, `reroute` and `show`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fleetstream.cli import options
from fleetstream.cli.terminal import say

if TYPE_CHECKING:
    from fleetstream.commands.bookings import Outcome

_TIME = "ISO 8601 with an offset, or a time from now such as 2h."
Directory = Annotated[
    Path | None, typer.Option("--dir", metavar="DIR", help="The folder of `up` or of `scheduler`.")
]
Place = Annotated[str, typer.Argument(help="A vertiport's name or id.")]
ItineraryId = Annotated[str, typer.Argument(help="As `book` and `show` print it.")]
Since = Annotated[str | None, typer.Option("--from", metavar="TIME", help=_TIME)]
Until = Annotated[str | None, typer.Option("--to", metavar="TIME", help=_TIME)]
Persons = Annotated[int, typer.Option(min=0, max=2**32 - 1)]
Kilograms = Annotated[float, typer.Option("--kg", min=0, max=4e6)]
VehicleName = Annotated[str | None, typer.Option("--vehicle", metavar="NAME", help="Only this vehicle.")]
KindName = Annotated[
    str | None, typer.Option("--kind", metavar="air|ground", help="Only vehicles of this kind.")
]
User = Annotated[str, typer.Option(help="The itinerary's owner.")]
PriorityName = Annotated[str, typer.Option("--priority", metavar="low|medium|high|emergency")]


def query(
    origin: Place,
    target: Place,
    since: Since = None,
    until: Until = None,
    persons: Persons = 0,
    kilograms: Kilograms = 0,
    kind: KindName = None,
    directory: Directory = None,
    config: options.Config = None,
) -> None:
    """List the itineraries on offer, best first. It reserves nothing."""
    from fleetstream.cli.scheduler_tables import show_offers
    from fleetstream.commands.bookings import Bookings, Wish

    wish = Wish(origin, target, since, until, persons, kilograms, kind=kind)
    show_offers(*Bookings(config, directory).offers(wish))


def book(
    origin: Place,
    target: Place,
    since: Since = None,
    until: Until = None,
    persons: Persons = 0,
    kilograms: Kilograms = 0,
    vehicle: VehicleName = None,
    kind: KindName = None,
    user: User = "dispatcher",
    priority: PriorityName = "low",
    directory: Directory = None,
    config: options.Config = None,
) -> None:
    """Book the best itinerary on offer."""
    from fleetstream.commands.bookings import Bookings, Wish

    wish = Wish(origin, target, since, until, persons, kilograms, vehicle, kind)
    _show("Booked", Bookings(config, directory).book(wish, user, priority))


def cancel(
    itinerary: ItineraryId,
    user: User = "dispatcher",
    priority: PriorityName = "low",
    directory: Directory = None,
    config: options.Config = None,
) -> None:
    """Cancel an itinerary."""
    from fleetstream.commands.bookings import Bookings

    _show("Cancelled", Bookings(config, directory).cancel(itinerary, user, priority))


def reroute(
    itinerary: ItineraryId,
    since: Since = None,
    until: Until = None,
    origin: Annotated[str | None, typer.Option(metavar="VERTIPORT", help="A new origin.")] = None,
    target: Annotated[str | None, typer.Option(metavar="VERTIPORT", help="A new target.")] = None,
    kind: KindName = None,
    user: User = "dispatcher",
    priority: PriorityName = "low",
    directory: Directory = None,
    config: options.Config = None,
) -> None:
    """Swap an itinerary for the best on offer now, or leave it as it is."""
    from fleetstream.commands.bookings import Bookings

    _show(
        "Rerouted to",
        Bookings(config, directory).reroute(
            itinerary, (origin, target), (since, until), kind, user, priority
        ),
    )


def show(
    since: Since = None,
    until: Until = None,
    vehicle: VehicleName = None,
    vertiport: Annotated[str | None, typer.Option(metavar="NAME", help="Only plans from or to here.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="A line of JSON for each plan.")] = False,
    directory: Directory = None,
    config: options.Config = None,
) -> None:
    """Show the schedule; by default, from an hour ago on."""
    from fleetstream.cli.scheduler_tables import print_plans_as_json, show_plans
    from fleetstream.commands.bookings import Bookings

    (print_plans_as_json if as_json else show_plans)(
        *Bookings(config, directory).plans(since, until, vehicle, vertiport)
    )


def _show(done: str, outcome: "Outcome") -> None:
    from fleetstream.cli.scheduler_tables import show_plans

    say(f"{done} itinerary {outcome.itinerary_id}")
    show_plans(outcome.network, list(outcome.plans))
