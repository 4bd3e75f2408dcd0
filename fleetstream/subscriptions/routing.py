"""From a batch of rows to who gets which of them."""

from collections import defaultdict
from collections.abc import Callable

import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.encoding.json_columns import listed, millis
from fleetstream.live.outputs import EVENTS
from fleetstream.rules.fence_names import with_own_names
from fleetstream.settings.stores import RedisSettings
from fleetstream.stores.messages import messages
from fleetstream.subscriptions.caches import Caches, Route
from fleetstream.subscriptions.gateway_batches import Delivery, Row
from fleetstream.subscriptions.interest import Interest
from fleetstream.subscriptions.labels import Labels, unlabelled
from fleetstream.subscriptions.resources import CLASS_OF, key_for
from fleetstream.subscriptions.sampling import Sampler

_Matches = list[tuple[str, list[int]]]  # the places of rows, by resource


class Router:
    def __init__(self, settings: RedisSettings, caches: Caches) -> None:
        self._caches, self._interest = caches, Interest(caches.keyspace)
        self._labels = Labels(settings, caches.keyspace.nodes)
        self.sampler = Sampler()

    def route(self, table: str, batch: pa.Table, now_ms: int) -> tuple[list[Delivery], list[Row]]:
        if table not in self._wanted_tables():
            return [], []
        labels = self._labels.of(table, batch)
        return self._route(
            table, unlabelled(batch), labels, lambda route: not (route.after and table in EVENTS), now_ms
        )

    def route_kept(
        self, table: str, batch: pa.Table, labels: pa.Table, is_for: Callable[[Route], bool], now_ms: int
    ) -> tuple[list[Delivery], list[Row]]:
        """For events from the journal."""
        return (
            self._route(table, batch, labels, is_for, now_ms) if table in self._wanted_tables() else ([], [])
        )

    def resumable(self, is_for: Callable[[Route], bool]) -> list[Delivery]:
        """A delivery of no rows for each such subscription."""
        self._wanted_tables()
        keys = [resource.key for resource in self._interest.resources if resource.data_class == "ad"]
        found = {
            route.id: Delivery(listener.connection_id, route.id, key, [])
            for key, listeners in zip(keys, self._caches.listeners(keys), strict=True)
            for listener in listeners
            for route in listener.subscriptions
            if route.after and is_for(route)
        }
        return list(found.values())

    def _wanted_tables(self) -> frozenset[str]:
        self._interest.read_tables()
        if self._interest.matchers_are_stale:
            self._interest.read_resources()
        return self._interest.tables

    def _route(
        self, table: str, batch: pa.Table, labels: pa.Table, is_for: Callable[[Route], bool], now_ms: int
    ) -> tuple[list[Delivery], list[Row]]:
        matches = list(self._interest.matchers[CLASS_OF[table]].matches(labels))
        subscribed: dict[str, tuple[str, Route, _Matches]] = {}
        for match, listeners in zip(
            matches, self._caches.listeners([key for key, _ in matches]), strict=True
        ):
            for listener in listeners:
                for route in listener.subscriptions:
                    if _takes(route, table, now_ms) and is_for(route):
                        subscribed.setdefault(route.id, (listener.connection_id, route, []))[2].append(match)
        if not subscribed:
            return [], []
        rows, owners = _rows(table, batch), listed(labels["owner_id"])
        deliveries = [
            Delivery(connection_id, route.id, key_for(route.owner, resource), places)
            for connection_id, route, its_matches in subscribed.values()
            for resource, places in self._chosen(route, its_matches, rows, owners)
            if places
        ]
        limited = {route.id for _, route, _ in subscribed.values() if route.owner is not None}
        if limited and "fence_id" in batch.column_names:  # the same rows again, as their owners know them
            deliveries = [
                d._replace(places=[place + len(rows) for place in d.places])
                if d.subscription_id in limited
                else d
                for d in deliveries
            ]
            rows += _rows(table, with_own_names(batch))
        return deliveries, rows

    def _chosen(self, route: Route, matches: _Matches, rows: list[Row], owners: list[str | None]) -> _Matches:
        """A row that matches several resources goes with the first."""
        if len(matches) == 1:
            return [(matches[0][0], self._narrowed(route, matches[0][1], rows, owners))]
        resource_of = {place: resource for resource, places in reversed(matches) for place in places}
        chosen = defaultdict(list)
        for place in self._narrowed(route, sorted(resource_of), rows, owners):
            chosen[resource_of[place]].append(place)
        return list(chosen.items())

    def _narrowed(
        self, route: Route, places: list[int], rows: list[Row], owners: list[str | None]
    ) -> list[int]:
        if route.owner is not None:
            places = [place for place in places if owners[place] == route.owner]
        return self.sampler.keep(route.id, route.sample_rate, places, rows) if route.sample_rate else places


def _takes(route: Route, table: str, now_ms: int) -> bool:
    in_time = route.expires_at is None or now_ms < route.expires_at
    return in_time and (route.tables is None or table in route.tables)


def _rows(table: str, batch: pa.Table) -> list[Row]:
    texts = messages(table, batch)
    if table != "fixes":
        return [(None, 0, text) for text in texts]
    vehicle_ids = listed(pc.if_else(batch["retracted"], None, batch["vehicle_id"]))
    return list(zip(vehicle_ids, millis(batch["time"]).to_numpy().tolist(), texts, strict=True))
