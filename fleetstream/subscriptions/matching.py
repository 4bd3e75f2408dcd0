"""Which rows belong to which resources."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.encoding.json_columns import flat
from fleetstream.rules.arrays import Ints
from fleetstream.subscriptions.inside import InsideFences
from fleetstream.subscriptions.keyspace import Keyspace
from fleetstream.subscriptions.resources import TYPES, Resource

_COLUMNS = {"device": "vehicle_id", "athlete": "driver_id", "user": "owner_id", "period": "span_id"}


class Matcher:
    """For the resources of one data class. It takes rows with their labels."""

    def __init__(self, resources: Iterable[Resource], keyspace: Keyspace) -> None:
        named: dict[str, list[Resource]] = defaultdict(list)
        self._whole_fleet: str | None = None
        for resource in resources:
            if resource.id is None:
                self._whole_fleet = resource.key
            else:
                named[resource.type].append(resource)
        self._keys = {kind: [resource.key for resource in named[kind]] for kind in TYPES if kind in named}
        self._ids = {kind: pa.array([resource.id for resource in named[kind]]) for kind in self._keys}
        self._fences = InsideFences([str(fence.id) for fence in named.get("field", ())], keyspace)
        self.needs_labels = any(kind != "device" for kind in named)

    def wanted(self, labels: pa.Table) -> pa.Table:
        """The rows that belong to any resource."""
        if self._whole_fleet:
            return labels
        wanted = np.zeros(len(labels), bool)
        for kind in self._keys:
            wanted[self._pairs(kind, labels)[0]] = True
        return labels if wanted.all() else labels.filter(wanted)

    def matches(self, labels: pa.Table) -> Iterator[tuple[str, list[int]]]:
        """The key of each resource that has rows, and those rows in order."""
        for kind, keys in self._keys.items():
            row, resource = self._pairs(kind, labels)
            resource, row = np.divmod(np.unique(resource * len(labels) + row), max(len(labels), 1))
            found, starts = np.unique(resource, return_index=True)
            rows, bounds = row.tolist(), [*starts.tolist(), len(row)]
            for nth, number in enumerate(found.tolist()):
                yield keys[number], rows[bounds[nth] : bounds[nth + 1]]
        if self._whole_fleet and len(labels):
            yield self._whole_fleet, list(range(len(labels)))

    def _pairs(self, kind: str, labels: pa.Table) -> tuple[Ints, Ints]:
        """Rows, each with the number of a resource of this type."""
        if kind == "field" and "fence_id" not in labels.column_names:
            return self._fences.pairs(labels)
        if kind == "tag":
            tags = flat(labels["tags"])
            row, values = pc.list_parent_indices(tags).to_numpy(), pc.list_flatten(tags)
        else:
            row, values = np.arange(len(labels)), flat(labels[_COLUMNS.get(kind, "fence_id")])
        resource = pc.index_in(values, self._ids[kind]).fill_null(-1).to_numpy().astype(np.int64)
        return row[resource >= 0], resource[resource >= 0]
