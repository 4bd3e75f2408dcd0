import json
import random

import pyarrow as pa
import pytest

from fleetstream.settings.input import InputSettings
from fleetstream.sources.formats.compiled_messages import decode_compiled
from fleetstream.sources.formats.flat_json import Kind, split_members
from fleetstream.sources.formats.messages import decode
from tests.sources.samples import COURIER, OWN, T0, encoded

KINDS = {"id": Kind.TEXT, "n": Kind.COUNT | Kind.REAL | Kind.NULL, "on": Kind.TRUTH | Kind.NULL}
NUMBERS = ["0", "-0", "-0.0", "7", "007", "45.81", "-12.123456789012345678", "1e3", "1E-2", "1e999"]
NUMBERS += [".5", "5.", "-", "9007199254740993", "511", "+1"]
TEXTS = [
    '""',
    '" a "',
    '"ž"',
    '"a\\"b"',
    '"\\u0041"',
    '"null"',
    '"=\\"7\\""',
    '"a,b}"',
    f'"{"x" * 300}"',
    "7",
]
TIMES = [str(T0), str(T0 // 1000), f"{T0 / 1000}", '"2025-01-06T08:00:00Z"', '"2025-01-06 08:00"', '"soon"']
VALUES = {
    **dict.fromkeys(("vehicle_id", "status", "driver_id", "owner_id"), TEXTS),
    **dict.fromkeys(("lat", "lon", "speed_kmh", "heading", "accuracy_m", "fuel"), NUMBERS),
    "time": TIMES,
    "ignition": ["true", "false", "1", "tru"],
    "tags": ['["a"]', "[]"],
}


def split(*records):
    is_taken, members = split_members(pa.array(records, pa.binary()), KINDS)
    return is_taken.tolist(), {name: column.to_pylist() for name, column in members.items()}


def test_members_come_in_any_order_with_any_space():
    assert split(b'{"id":"a","n":-1.5}', b'[{"id":"b"}]', b' {\t"n" : null ,"on":true,\r\n"id": ""}\n') == (
        [True, False, True],
        {"id": ["a", ""], "n": ["-1.5", None], "on": [None, "true"]},
    )


@pytest.mark.parametrize(
    "record",
    [
        *(b"", b"{}", b'{"n":1}', b'{"id":null}', b'{"id":7}', b'{"id":"a",}', b'{"id":"a"}{"id":"b"}'),
        *(b'{"id":"a\\n"}', b'{"id":"a\n"}', b'{"id":"a","n":01}', b'{"id":"a","n":1.}', b'{"id":"a","x":1}'),
        *(b'{"id":"a","on":truely}', b'{"id":"a" "n":1}', b'{"id":"a"\x0b}'),
    ],
)
def test_what_is_not_simple_is_left(record):
    assert split(record) == ([False], {})


def test_a_record_that_is_cut_short_does_not_run_on_into_the_next():
    whole = b'{"id":"a","n":12.5,"on":false}'
    for cut in range(1, len(whole)):
        assert split(whole[:cut], whole[cut:]) == ([False, False], {})


def random_record(rng):
    members = {name: json.dumps(value) for name, value in OWN.items()}
    for name in rng.sample(list(VALUES), rng.randrange(4)):
        members[name] = rng.choice([*VALUES[name], "null"])
    pairs = [f'"{name}":{rng.choice(["", " "])}{value}' for name, value in members.items()]
    pairs += rng.sample(['"lat":1', '"status":null', '"vehicle_id":null'], rng.random() < 0.1)
    record = bytearray(f"{{{','.join(rng.sample(pairs, len(pairs)))}}}".encode())
    if rng.random() < 0.1:
        record[rng.randrange(len(record))] = rng.choice(b'",:{}0.- \\\x00')
    return bytes(record)


@pytest.mark.parametrize("seed", range(20))
def test_it_reads_what_the_whole_parser_reads(seed):
    rng = random.Random(seed)
    records = [random_record(rng) for _ in range(500)] + [encoded(COURIER)]
    records += [encoded(OWN).replace(b'"vehicle_id": "', b'"vehicle_id": "\xff')] * (seed == 0)
    records = pa.array(rng.sample(records, len(records)))[3:]
    settings = InputSettings(timezone="Europe/Zagreb")
    ours, theirs = decode_compiled(records, settings), decode(records, settings)
    assert ours.schema == theirs.schema
    assert list(map(repr, ours.to_pylist())) == list(map(repr, theirs.to_pylist()))
    assert ours["lat"].null_count < len(ours) / 2
