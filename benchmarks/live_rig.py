"""A broker, Redis and the live job, which share the machine with whatever feeds and watches them."""

import tempfile
import time
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path

import psutil
import pyarrow as pa
import redis
from confluent_kafka import Producer

from fleetstream.settings.stores import RedisSettings
from fleetstream.simulation.formats import json_lines
from fleetstream.stores.redis.meters import Reports
from testbed.command import Running
from testbed.kafka import KafkaServer
from testbed.redis import RedisServer


class Rig(ExitStack):
    def __init__(self, transactional=False):
        super().__init__()
        self._transactional = transactional

    def __enter__(self):
        self.root = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.kafka, self.server = self.enter_context(KafkaServer()), self.enter_context(RedisServer())
        self.redis, self._reports = (
            redis.Redis.from_url(self.server.url),
            Reports(RedisSettings(url=self.server.url)),
        )
        options = {
            "linger.ms": 10,
            "log_level": 0,
            "enable.idempotence": True,
            "queue.buffering.max.messages": 0,
            "partitioner": "murmur2_random",
        }
        options |= {"transactional.id": "rig"} if self._transactional else {}
        self.producer = Producer({"bootstrap.servers": self.kafka.bootstrap_servers} | options)
        if self._transactional:
            self.producer.init_transactions(60)
        self._numbers = count()
        return self

    def new_topic(self, partitions=4):
        return self.kafka.create_topic(f"topic-{next(self._numbers)}", partitions)

    def new_run(self):
        self.redis.flushall()
        return Path(tempfile.mkdtemp(dir=self.root))

    def send(self, topic, fixes):
        keys, values = (
            column.cast(pa.binary()).to_numpy(zero_copy_only=False)
            for column in (fixes["vehicle_id"], fixes["message"])
        )
        for key, value in zip(keys, values, strict=True):
            self.producer.produce(topic, value, key)
        self.producer.poll(0)

    def filled_topic(self, fixes):
        topic = self.new_topic()
        for start in range(0, len(fixes), 200_000):
            self.send(topic, with_messages(fixes[start : start + 200_000]))
            self.producer.flush()
        return topic

    def settings(self, topic, folder):
        return {
            "kafka.bootstrap_servers": self.kafka.bootstrap_servers,
            "kafka.topic": topic,
            "redis.url": self.server.url,
            "history.path": folder / "history",
        }

    @contextmanager
    def job(self, folder, settings):
        with Running(folder / "log", "run", "--dir", folder / "state", settings=settings, quiet=True) as job:
            job.wait_for("Running")
            yield job
            if "starts again" in job.output():
                raise SystemExit(job.output())

    def counted(self, name):
        return sum(report.totals.get(name, 0) for report in self._reports.read(128).values())

    def fixes_done(self):
        """Less one for each vehicle that Redis has yet to be given."""
        reports = self._reports.read(128).values()
        return sum(r.totals.get("fixes", 0) - r.levels.get("sink_stale_vehicles:Redis", 0) for r in reports)

    def cpu_seconds(self):
        used, named = Counter(), {self.kafka.process.pid: "Kafka", self.server.process.pid: "Redis"}
        for process in psutil.Process().children(recursive=True):
            with suppress(psutil.NoSuchProcess):  # Flink starts its workers through short-lived ones
                part = named.get(process.pid) or ("Flink" if process.name() == "java" else "Python")
                used[part] += sum(process.cpu_times()[:2])
        used["load"], used["stolen"] = time.process_time(), stolen_seconds()
        return used

    def cores_since(self, before, seconds):
        return ", ".join(
            f"{part} {used / seconds:.2f}" for part, used in sorted((self.cpu_seconds() - before).items())
        )


def stolen_seconds():
    """For which a virtual machine's host has kept its cores from it. They show as delay."""
    return getattr(psutil.cpu_times(), "steal", 0)


def memory_gb(job):
    total = 0
    for process in job.process.children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            total += process.memory_full_info().pss
    return total / 1e9


def with_messages(fixes):
    fixes = fixes.combine_chunks()
    return fixes.append_column("message", json_lines(fixes))
