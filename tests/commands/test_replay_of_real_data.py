"""Each public data set, with the flags that it needs, through a replay's two steps with no Flink."""

from collections import Counter
from functools import partial

import pytest

from fleetstream.jobs.replay import screened
from fleetstream.operators.bounded import Plan, ReadSplits
from fleetstream.operators.replay_bucket import ReplayBucket
from fleetstream.settings.input import InputSettings
from fleetstream.settings.rulebook import Rulebook
from fleetstream.sources.files import plan
from fleetstream.sources.origins import Origins
from tests.support.fleets import NOW

NEW_YORK = {"timezone": "America/New_York"}


@pytest.mark.parametrize(
    ("name", "flags", "rows", "vehicles", "set_aside"),
    [
        (
            "austin_capmetro_buses_2017*",
            {"speed_unit": "mps"},
            32_937,
            239,
            {"no_position": 3, "duplicate": 1},
        ),
        ("austin_capmetro_buses_2015*", {"speed_unit": "mph"}, 12_354, 140, {"duplicate": 6}),
        ("nyc_*", {"speed_unit": "mph"} | NEW_YORK, 2425, 1, {"no_position": 191}),
        ("liverpool_*", {}, 1533, 8, {}),
        ("jersey_city_*", NEW_YORK, 7713, 66, {"duplicate": 603}),
        ("boston_*", {}, 48, 48, {}),
    ],
)
def test_counts(tmp_path, real_data, name, flags, rows, vehicles, set_aside):
    planned, now_ms = plan([str(real_data / name)], InputSettings(**flags), tmp_path), 2 * NOW
    rules, origins = Rulebook().rules(), Origins(planned.splits)
    read, bucket = (
        ReadSplits(partial(screened, origins, rules.settings, now_ms), Plan(1)),
        ReplayBucket(origins, tmp_path, now_ms, rules, 0),
    )
    for split in planned.splits:
        for _, kind, packed in read.flat_map(split):
            bucket.add(kind, packed)
    totals = Counter(bucket.finish())
    assert totals["fixes"] + sum(n for kind, n in totals.items() if kind.startswith("rejected:")) == rows
    assert totals["latest"] == vehicles
    assert {reason: totals[f"rejected:{reason}"] for reason in set_aside} == set_aside
    assert planned.warnings == []
