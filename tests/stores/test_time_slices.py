import pyarrow as pa
import pytest

from fleetstream.rules.arrays import millis_of
from fleetstream.rules.schema import FIX
from fleetstream.rules.screening import screen
from fleetstream.stores.time_slices import TimeSlicer
from tests.support.fleets import NOW, random_fleet, readings


@pytest.mark.parametrize("slice_rows", [20, 130, 10_000])
def test_slices_follow_one_another_in_time_and_lose_nothing(slice_rows):
    rows, settings, _ = random_fleet(1, vehicles=12)
    fixes, _ = screen(readings(rows), NOW, settings)
    slicer = TimeSlicer(FIX, slice_rows)
    for start in range(0, len(fixes), 17):
        slicer.add(fixes.slice(start, 17))
    assert len(slicer.vehicle_ids()) == 12
    slices = [table for table in slicer.slices() if len(table)]
    bounds = [
        time
        for table in slices
        for time in sorted({millis_of(table["time"]).min(), millis_of(table["time"]).max()})
    ]
    assert bounds == sorted(set(bounds))
    assert max(map(len, slices)) < 3 * slice_rows
    assert pa.concat_tables(slices).sort_by("position") == fixes
