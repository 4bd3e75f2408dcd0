"""Names for a timeline's stops and fences. A store or geocoder that is down costs only the names."""

from fleetstream.clients.geocoder import Addresses, Geocoder
from fleetstream.clients.redis import Nodes
from fleetstream.clients.retry import Unavailable
from fleetstream.locations.places import Places, StoredPlaces
from fleetstream.queries.timeline import Item
from fleetstream.rules.fence_names import full_id, own_name
from fleetstream.settings.load import Settings
from fleetstream.stores.redis.fences import StoredFences

_WAIT_FOR_ADDRESSES_S = 0.5


class PlaceNames:
    def __init__(self, settings: Settings) -> None:
        api = settings.api
        self._stored = StoredPlaces(StoredFences(Nodes(settings.redis.url))) if settings.redis.url else None
        self._geocoder = Geocoder(api.geocoder_url, api.geocoder_requests_per_s) if api.geocoder_url else None

    def name(
        self, items: list[Item], vehicle_id: str, owner: str | None, asker: str | None
    ) -> dict[str, object]:
        """Changes the items, and gives what an answer says of their names. `asker` is the token's owner."""
        places, warning = Places([]), None
        try:
            places = self._stored.now() if self._stored else places
        except Unavailable as error:
            warning = f"fences cannot be read: {error}"
        stops = [item for item in items if item["kind"] == "stop"]
        for stop in stops:
            around = places.around(stop["lat"], stop["lon"])
            times = stop["start_time"], stop["end_time"]
            place = next((p for p in around if p.name and p.applies(vehicle_id, owner, *times)), None)
            stop |= {"fence_id": place and own_name(place.fence_id, asker), "place": place and place.name}
        for event in items:
            if event["kind"] == "event" and "fence_id" in event:
                place = places.by_id.get(full_id(asker, event["fence_id"])) if asker else None
                place = place or places.by_id.get(event["fence_id"])
                event["place"] = place.name if place and place.is_for(vehicle_id, owner) else None

        unnamed = [] if warning else [stop for stop in stops if stop["place"] is None]
        found = Addresses([None] * len(unnamed), 0, None, None)
        if self._geocoder and unnamed:
            found = self._geocoder.addresses([(s["lat"], s["lon"]) for s in unnamed], _WAIT_FOR_ADDRESSES_S)
        for stop, address in zip(unnamed, found.names, strict=True):
            stop["place"] = address
        return {
            "places_pending": found.pending,
            "places_credit": found.credit,
            "warning": warning or found.failure,
        }
