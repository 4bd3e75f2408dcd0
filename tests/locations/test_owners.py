import pytest

from fleetstream.locations.fleet import Fleet
from fleetstream.settings.load import load_settings
from fleetstream.sinks.configured import live_stores
from tests.support.fleets import fix
from tests.support.live import LiveRun


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["one-key", "vehicle"])
def test_a_removed_or_ownerless_vehicle_is_not_free_to_take(tmp_path, redis_server, layout):
    redis_server.call("FLUSHALL")
    settings = load_settings(
        None, {"redis.url": redis_server.url, "redis.layout": layout, "live.when_silent": "remove"}
    )
    (store,), fleet, run = live_stores(settings), Fleet(settings), LiveRun(tmp_path)
    store.prepare()
    run.send(fix(0, vehicle_id="ours", owner_id="acme"), fix(0, vehicle_id="nobody's"))
    everyone = ["ours", "nobody's", "new"]
    for seconds, left in ((0, 2), (130, 0)):
        run.wait(seconds)
        for present in run.presents:
            store.write(present)
        assert store.check().endswith(f" {left} vehicles")
        assert fleet.known_owners(everyone) == ["acme", "", "acme" if seconds else None]
        assert (fleet.claim(everyone, "acme"), fleet.claim(everyone, "rival")) == (everyone[1:2], everyone)
    redis_server.call("FLUSHALL")
