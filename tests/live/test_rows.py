import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

from fleetstream.live.rows import last_of_each_key
from fleetstream.rules.schema import TIME

# Short ones, and long ones that end alike.
IDS = st.sampled_from(["", "a", "b", "ab", "\0a", "é", "van-0001", "a-van-0001", "b-van-0001"])


@settings(deadline=None)
@given(st.lists(st.tuples(IDS, st.integers(-1, 1)), max_size=6), st.integers(0, 6))
def test_the_last_row_of_each_key_stands_and_the_order_is_kept(keys, cut):
    ids, times = [name for name, _ in keys], [time for _, time in keys]
    text = pa.array(ids, pa.string())
    rows = pa.table(
        {"vehicle_id": text, "event_id": text, "time": pa.array(times, TIME), "nth": range(len(keys))}
    )
    rows = pa.concat_tables([rows[:cut], rows[cut:]])
    for table, key in (("fixes", keys), ("fence_events", ids)):
        wanted = sorted({value: nth for nth, value in enumerate(key)}.values())
        assert last_of_each_key(table, rows)["nth"].to_pylist() == wanted
