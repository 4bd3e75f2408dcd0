"""The sinks that the settings switch on. Making one opens no connection.

A client library is imported only when its sink is on.
"""

from fleetstream.live.outputs import EVENTS
from fleetstream.settings.load import Settings
from fleetstream.sinks.contract import LiveStore, RowSink, Sink


def checkable_sinks(settings: Settings) -> list[Sink]:
    return [*live_stores(settings), *row_sinks(settings)]


def history_sinks(settings: Settings) -> list[RowSink]:
    """The sinks that keep history, without those that tell anyone."""
    return row_sinks(
        Settings.model_construct(aws=settings.aws, dynamodb=settings.dynamodb, history=settings.history)
    )


def backlog_key(sink: RowSink) -> str:
    """A webhook's name goes by its place in the list, which may change while it has a backlog."""
    return str(getattr(sink, "identity", sink.name))


def live_stores(settings: Settings) -> list[LiveStore]:
    stores: list[LiveStore] = []
    if settings.redis.url:
        from fleetstream.sinks.redis import RedisStore

        stores.append(RedisStore(settings.redis, settings.live))
    if settings.opensearch.url:
        from fleetstream.sinks.opensearch import OpenSearchStore

        stores.append(OpenSearchStore(settings.opensearch, settings.live))
    return stores


def row_sinks(settings: Settings) -> list[RowSink]:
    sinks: list[RowSink] = []
    kafka, kinesis = settings.kafka, settings.kinesis
    if settings.dynamodb.table_prefix:
        from fleetstream.sinks.dynamodb import DynamoDbSink

        sinks.append(DynamoDbSink(settings.dynamodb.table_prefix, settings.aws, settings.history.keep))
    if topics := _routes(kafka.fixes_topic, kafka.minutes_topic, kafka.events_topic, kafka.dead_letter_topic):
        from fleetstream.sinks.kafka import KafkaSink

        sinks.append(KafkaSink(topics, kafka))
    if streams := _routes(
        kinesis.fixes_stream, kinesis.minutes_stream, kinesis.events_stream, kinesis.dead_letter_stream
    ):
        from fleetstream.sinks.kinesis import KinesisSink

        sinks.append(KinesisSink(streams, settings.aws))
    if settings.eventbridge.bus:
        from fleetstream.sinks.eventbridge import EventBridgeSink

        sinks.append(EventBridgeSink(settings.eventbridge.bus, settings.aws))
    if settings.scheduler.follow_fleet:
        from fleetstream.sinks.scheduler import SchedulerSink

        sinks.append(SchedulerSink(settings.redis))
    for number, url in enumerate(settings.webhooks.urls, 1):
        if url in settings.webhooks.urls[: number - 1]:
            continue  # the two would share one backlog
        from fleetstream.sinks.webhooks import WebhookSink

        sinks.append(
            WebhookSink(f"webhook {number}", url, settings.webhooks.secret, settings.webhooks.tables)
        )
    return sinks


def _routes(fixes: str | None, minutes: str | None, events: str | None, dead: str | None) -> dict[str, str]:
    """The topic or stream of each table that has one."""
    routes = {"fixes": fixes, "minutes": minutes, **dict.fromkeys(EVENTS, events), "rejected": dead}
    return {table: target for table, target in routes.items() if target}
