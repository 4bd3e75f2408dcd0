import json
import subprocess
import sys
import zlib

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fleetstream.operators.buckets import buckets_of, flink_keys

ASK_FLINK = """
import json, sys
from pyflink.java_gateway import get_gateway
flink = get_gateway().jvm.org.apache.flink
for key, parallelism in json.loads(sys.argv[1]):
    row = flink.types.Row(1)
    row.setField(0, key)
    print(flink.runtime.state.KeyGroupRangeAssignment.assignKeyToParallelOperator(row, 128, parallelism))
"""


@pytest.mark.slow
def test_flink_gives_each_subtask_its_share_of_the_buckets():
    asked = [
        (key, parallelism) for buckets, parallelism in ((4, 2), (4, 4), (6, 3)) for key in flink_keys(buckets)
    ]
    said = subprocess.check_output([sys.executable, "-c", ASK_FLINK, json.dumps(asked)], text=True)
    assert "".join(said.split()) == "0011" + "0123" + "001122"


@settings(deadline=None)
@given(st.lists(st.lists(st.none() | st.text())), st.integers(0, 2), st.integers(1, 128))
def test_a_vehicles_bucket_is_the_crc_of_its_id(chunks, skipped, buckets):
    ids = pa.chunked_array(chunks, pa.string()).slice(min(skipped, sum(map(len, chunks))))
    wanted = [zlib.crc32((name or "").encode()) % buckets for name in ids.to_pylist()]
    assert buckets_of(ids, buckets).tolist() == wanted
