import pytest
import redis

from testbed.redis import RedisServer
from tests.subscriptions.world import gateway, settings_for


@pytest.fixture(scope="package")
def own_redis():
    with RedisServer() as server:
        yield server


@pytest.fixture
def store(own_redis):
    own_redis.call("FLUSHALL")
    with redis.Redis.from_url(own_redis.url, decode_responses=True) as client:
        yield client


@pytest.fixture
def settings(own_redis, store):
    return settings_for(own_redis)


@pytest.fixture
def url(settings):
    with gateway(settings) as (url, _):
        yield url
