"""`GET /metrics`, for Prometheus."""

import time
from collections.abc import Iterator

from fastapi import FastAPI, Response
from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Histogram,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from redis import RedisError
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fleetstream.api.access import Forbidden, Reader
from fleetstream.api.health import Problems
from fleetstream.clients.redis import Nodes
from fleetstream.clients.retry import Unavailable
from fleetstream.scheduler.tasks.queue import QUEUES
from fleetstream.settings.load import Settings
from fleetstream.stores.redis.meters import Report, Reports
from fleetstream.stores.redis.scheduler import scheduler_key
from fleetstream.subscriptions.backlog import Backlog
from fleetstream.subscriptions.keyspace import Keyspace

_JOB_COUNTERS = {
    "fixes": ("Fixes that reached the rules.", []),
    "late_fixes": ("Fixes no newer than their vehicle's newest.", []),
    "corrections": ("Times that late fixes changed a vehicle's past.", []),
    "rejected": ("Rows set aside.", ["reason"]),
    "sink_retries": ("Writes that were tried again.", ["sink"]),
    "sink_skipped_rows": ("Rows left out of a full backlog.", ["sink"]),
    "dropped_records": ("Records that the broker dropped before they were read.", []),
}
_JOB_LEVELS = {
    "sink_backlog_bytes": "The rows that wait in state for a sink, compressed.",
    "sink_stale_vehicles": "Vehicles that a store of the present is yet to be given.",
}


def add_metrics(app: FastAPI, settings: Settings, problems: Problems) -> None:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_Fleet(app, settings, problems))
    seconds = Histogram(
        "fleetstream_request_seconds", "HTTP requests.", ["route", "status"], registry=registry
    )
    app.add_middleware(_Timing, seconds=seconds)

    @app.get("/metrics")
    def metrics(caller: Reader) -> Response:
        """For Prometheus. Needs the scope `read`, and a token that has no owner."""
        if caller.owner is not None:
            raise Forbidden("the metrics are of the whole fleet, and this token is limited to an owner")
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)


class _Timing:
    def __init__(self, app: ASGIApp, seconds: Histogram) -> None:
        self._app, self._seconds = app, seconds

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        began, status = time.perf_counter(), 500

        async def noting_status(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        try:
            return await self._app(scope, receive, noting_status)
        finally:
            # The route's pattern, since a label for each id would grow without end.
            route = getattr(scope.get("route"), "path", "none")
            self._seconds.labels(route, status).observe(time.perf_counter() - began)


class _Fleet(Collector):
    def __init__(self, app: FastAPI, settings: Settings, problems: Problems) -> None:
        self._app, self._problems, self._buckets = app, problems, settings.live.buckets
        self._reports, self._nodes = Reports(settings.redis), Nodes(settings.redis.url, timeout_s=2)
        self._backlog = Backlog(Keyspace(settings.redis, timeout_s=2)) if settings.redis.url else None

    def collect(self) -> Iterator[Metric]:
        if gateway := getattr(self._app.state, "gateway", None):
            yield GaugeMetricFamily("fleetstream_connections", "Open websockets.", gateway.connections)
        lasting = GaugeMetricFamily(
            "fleetstream_problem_seconds",
            "How long each of the job's problems has lasted.",
            labels=["kind", "subject"],
        )
        for problem in self._problems():
            lasting.add_metric([problem.kind, problem.subject], max(0, time.time() - problem.since_s))
        yield lasting
        try:
            reports = self._reports.read(self._buckets)
            queues = (scheduler_key(key, self._nodes.is_cluster) for key in QUEUES.values())
            depths = self._nodes.run([("ZCARD", key) for key in queues])
            dropped = self._backlog.dropped() if self._backlog else {}
        except (Unavailable, RedisError):
            yield GaugeMetricFamily("fleetstream_redis_up", "Whether Redis answers.", 0)
            return
        yield GaugeMetricFamily("fleetstream_redis_up", "Whether Redis answers.", 1)
        queued = GaugeMetricFamily("fleetstream_queued_tasks", "The scheduler's queues.", labels=["priority"])
        for priority, depth in zip(QUEUES, depths, strict=True):
            queued.add_metric([priority], depth)
        yield queued
        unsent = CounterMetricFamily(
            "fleetstream_subscription_dropped_rows", "Rows that subscribers did not get.", labels=["cause"]
        )
        for cause, rows in dropped.items():
            unsent.add_metric([cause], rows)
        yield unsent
        yield from _of_job(reports)


def _of_job(reports: dict[int, Report]) -> Iterator[Metric]:
    lag = GaugeMetricFamily("fleetstream_lag_seconds", "From arrival to the rules.", labels=["bucket"])
    age = GaugeMetricFamily("fleetstream_report_age_seconds", "Since the job reported.", labels=["bucket"])
    counters = {
        name: CounterMetricFamily(f"fleetstream_{name}", about, labels=["bucket", *labels])
        for name, (about, labels) in _JOB_COUNTERS.items()
    }
    levels = {
        name: GaugeMetricFamily(f"fleetstream_{name}", about, labels=["bucket", "sink"])
        for name, about in _JOB_LEVELS.items()
    }
    for bucket, report in reports.items():
        for name, level in report.levels.items():
            what, _, sink = name.partition(":")
            if what in levels:
                levels[what].add_metric([str(bucket), sink], level)
        lag.add_metric([str(bucket)], report.lag_ms / 1000)
        age.add_metric([str(bucket)], max(0, time.time() - report.at_ms / 1000))
        zeros = {name: 0 for name, (_, labels) in _JOB_COUNTERS.items() if not labels}
        for name, total in (zeros | report.totals).items():
            what, *label = name.split(":", 1)
            if what in counters:
                counters[what].add_metric([str(bucket), *label], total)
    yield from (lag, age, *counters.values(), *levels.values())
