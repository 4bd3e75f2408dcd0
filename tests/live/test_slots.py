import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

from fleetstream.live.slots import Slots


@settings(deadline=None)
@given(st.lists(st.lists(st.text("ab\0č", max_size=4), max_size=40)), st.text("ab\0č", max_size=4))
def test_names_are_numbered_as_they_first_come(batches, asked):
    slots, expected = Slots(), {}
    for names in batches:
        found = slots.give(pa.array(["cut off", *names])[1:])
        assert found.tolist() == [expected.setdefault(name, len(expected)) for name in names]
        assert slots.get(asked) == expected.get(asked)
    assert len(slots) == len(expected)


def test_a_million_names_of_which_some_share_a_hash_stay_apart():
    slots, names = Slots(), pa.array([f"van-{n:07}" for n in range(1_000_000)], pa.large_string())
    for start in range(0, len(names), 70_000):
        slots.give(names[start : start + 70_000])
    assert slots.give(names[::-1]).tolist() == list(reversed(range(1_000_000)))
    assert slots.get("van-1000000") is slots.get("\ud800") is None
