"""Everything that decides a job's results, in a form that can be sent to its workers."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import shapely

from fleetstream.rules.engine import Rules
from fleetstream.rules.fence import Fence
from fleetstream.rules.fence_set import FenceSet
from fleetstream.rules.settings import RuleSettings
from fleetstream.settings.metrics_file import MetricsFile


@dataclass(frozen=True)
class Rulebook:
    settings: RuleSettings = field(default_factory=RuleSettings)
    fences: tuple[Fence, ...] = ()
    metrics_file: MetricsFile = field(default_factory=MetricsFile)

    def rules(self) -> Rules:
        return Rules(self.settings, FenceSet(self.settings, self.fences), self.metrics_file.metrics())

    def __reduce__(self) -> tuple[Any, ...]:
        """The shapes go all at once, which is many times faster than one by one."""
        shapes = shapely.to_wkb([fence.shape for fence in self.fences]).tolist()
        terms = [tuple(vars(fence).values())[2:] for fence in self.fences]
        ids = [fence.id for fence in self.fences]
        return _rulebook, (self.settings, ids, shapes, terms, self.metrics_file)


def _rulebook(
    settings: RuleSettings, ids: list[str], shapes: list[bytes], terms: list[Any], metrics_file: MetricsFile
) -> Rulebook:
    fences = zip(ids, shapely.from_wkb(np.array(shapes, object)), terms, strict=True)
    return Rulebook(settings, tuple(Fence(name, shape, *rest) for name, shape, rest in fences), metrics_file)
