"""A Kinesis stream on moto, written as producers write."""

import random
import time
import uuid

from fleetstream.live.settings import LiveSettings
from fleetstream.operators.buckets import bucket_of
from fleetstream.sources.fences.messages import put_message
from testbed.command import eventually
from testbed.redis import wait_until
from tests.sources.samples import kpl
from tests.support.commands import message
from tests.support.fleets import circle, random_fleet
from tests.support.live import history_tables
from tests.support.settled import BRISK, assert_history_equals, assert_redis_equals, replay_of, rule_settings

# An id for each bucket. Redis hears of a fence from its own bucket, which says nothing of the others.
_MARKERS = {bucket_of(f"marker {n}", LiveSettings().buckets): f"marker {n}" for n in range(32)}


class MotoStream:
    def __init__(self, moto, shards=None, arn=None):
        """Makes one, unless it is given an ARN."""
        self._kinesis, self._random = moto.client("kinesis"), random.Random(1)
        self._name = arn.rpartition("/")[2] if arn else f"stream-{uuid.uuid4().hex[:8]}"
        if not arn:
            self._kinesis.create_stream(StreamName=self._name, ShardCount=shards)
        described = self._kinesis.describe_stream_summary(StreamName=self._name)
        self.arn = described["StreamDescriptionSummary"]["StreamARN"]

    def put(self, messages, key=None):
        """Under random keys unless one is given, and every other few as one aggregate."""
        bodies = []
        for start in range(0, len(messages), 10):
            bodies += messages[start : start + 5]
            bodies += [kpl(*rest)] if (rest := messages[start + 5 : start + 10]) else []
        records = [{"Data": body, "PartitionKey": key or str(self._random.random())} for body in bodies]
        for start in range(0, len(records), 500):
            reply = self._kinesis.put_records(StreamName=self._name, Records=records[start : start + 500])
            assert not reply["FailedRecordCount"]

    def split(self, number):
        shard = self._kinesis.list_shards(StreamName=self._name)["Shards"][number]
        middle = str(sum(map(int, shard["HashKeyRange"].values())) // 2)
        self._kinesis.split_shard(
            StreamName=self._name, ShardToSplit=shard["ShardId"], NewStartingHashKey=middle
        )

    def merge(self, lower, upper):
        shards = [shard["ShardId"] for shard in self._kinesis.list_shards(StreamName=self._name)["Shards"]]
        self._kinesis.merge_shards(
            StreamName=self._name, ShardToMerge=shards[lower], AdjacentShardToMerge=shards[upper]
        )


class Fleet:
    """A random fleet whose fences and fixes go into streams. The fixes are sent in parts."""

    def __init__(self, stream, fence_stream, redis, history, parts, vehicles=8):
        """`history` is a path and its AWS settings."""
        self._rows, self._rules, self._fences = random_fleet(4, vehicles=vehicles)
        size, messages = -(-len(self._rows) // parts), list(map(message, self._rows))
        self._parts = [messages[start : start + size] for start in range(0, len(messages), size)]
        self.stream, self._history, self._redis = stream, history, redis
        self._fences.append(circle("the last", 0, 0, 10))
        self._fences += [circle(name, 500_000, 0, 10) for name in _MARKERS.values()]
        redis.call("FLUSHALL")
        fence_stream.put(list(map(put_message, self._fences)), key="in order")
        self.settings = BRISK | rule_settings(self._rules) | {"redis.url": redis.url}

    def history(self):
        return history_tables(self._history[0], self._rules, self._history[1])

    def vehicles(self):
        return {row["vehicle_id"] for row in self.history()["fixes"]}

    def wait_for_fences(self):
        wait_until(lambda: all(self._redis.call("HMGET", "{fleetstream}:fences", *_MARKERS.values())), 300)

    def send(self):
        self.stream.put(self._parts.pop(0))

    def send_and_wait(self):
        before = len(self.history()["fixes"])
        self.send()
        wait_until(lambda: time.sleep(0.5) or len(self.history()["fixes"]) > before, 300)

    def assert_history_settles(self):
        assert not self._parts
        replayed, (path, aws) = replay_of(self._rows, self._rules, self._fences), self._history
        eventually(lambda: assert_history_equals(path, replayed, self._rules, aws), 200)

    def assert_redis_settles(self):
        replayed = replay_of(self._rows, self._rules, self._fences)
        eventually(lambda: assert_redis_equals(self._redis.url, replayed))
