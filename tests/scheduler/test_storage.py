import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from sqlalchemy import text

from fleetstream.errors import UserError
from fleetstream.scheduler.errors import Unavailable
from fleetstream.scheduler.storage.database import VERSION_TABLE, open_database
from fleetstream.scheduler.storage.tables import metadata
from fleetstream.scheduler.tasks.task import Cancel
from tests.scheduler.world import AS_STORED, at, network


def test_the_migrations_make_the_tables_that_the_code_expects(make_world, database):
    with make_world(database=database).engine.connect() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": VERSION_TABLE})
        assert compare_metadata(context, metadata) == []


def test_a_database_of_version_1_opens_and_can_be_changed(make_world, tmp_path):
    with closing(sqlite3.connect(tmp_path / "scheduler.db")) as old:
        old.executescript(Path(__file__).with_name("database_v1.sql").read_text())
    world = make_world(AS_STORED)
    assert world.told() == ["v1 10:00 A=>B 10:07:02", "v1 12:00 B=>D 12:08:56", "v1 12:08:56 D->A 12:13:56"]
    assert (world.plans()[0].status, world.plans()[0].departed_ms) == ("IN_FLIGHT", at("10:02") * 1000)
    stored = world.store.network()
    assert [zone.name for zone in stored.zones.values()] == ["crane"]
    assert stored.vehicle("v1").calendar.openings(at("00:00"), at("24:00")) == [(at("06:00"), at("20:00"))]
    rerouted, replacement = "7f6616d5-8c94-429f-bf8e-a504cba14a7d", "a42914cf-286d-4742-91ef-f1b5826d2bd3"
    assert world.do(Cancel(rerouted)).result == replacement


def test_a_database_of_a_later_release_is_refused(make_world, database):
    with make_world(database=database).engine.begin() as connection:
        connection.execute(text(f"UPDATE {VERSION_TABLE} SET version_num = '99'"))
    with pytest.raises(UserError, match="has version 99; this fleetstream reads up to 2"):
        open_database(database)


def test_stores_that_share_a_database_see_each_others_changes(make_world, database):
    name = "O'Brien\"; DROP TABLE scheduler_plans; -- ž"
    one, other = (make_world(network([{"name": name, "hangar": "A"}]), database) for _ in range(2))
    booked = one.book("A", "B", "10:00")
    assert other.told(other.query("A", "B", "10:00")[0])[1] == f"{name} 10:12 A=>B 10:19"
    other.do(Cancel(booked))
    assert one.told(one.query("A", "B", "10:00")[0])[0] == f"{name} 10:00 A=>B 10:07"


def test_a_vehicle_with_a_new_hangar_starts_from_where_its_last_plan_left_it(make_world, database):
    world = make_world(database=database)
    world.book("A", "B", "10:00")
    world.now = at("11:00")
    world.load(network([{"name": "v1", "hangar": "C"}]))
    world.now = at("248:00")
    assert world.told(world.query("A", "B", "250:00", "251:00")[0])[0] == "v1 10:00 A=>B 10:07"


@pytest.mark.parametrize("url", ["mysql://ana:hunter2@127.0.0.1/x", "sqlite://", "hunter2"])
def test_a_bad_url_is_named_but_not_quoted(url):
    with pytest.raises(UserError, match="database_url must look like") as raised:
        open_database(url)
    assert "hunter2" not in str(raised.value)


def test_a_file_that_is_no_database_is_left_alone(tmp_path):
    (file := tmp_path / "scheduler.db").write_text("my notes\n" * 100)
    with pytest.raises(UserError, match="not a database"):
        open_database(file)
    assert file.read_text() == "my notes\n" * 100


@pytest.mark.slow
def test_it_carries_on_after_postgresql_has_been_down(make_world, postgres_server):
    world = make_world(database=postgres_server.new_database())
    booked = world.book("A", "B", "10:00")
    postgres_server.stop()
    try:
        with pytest.raises(Unavailable, match="database is unavailable"):
            world.do(Cancel(booked))
    finally:
        postgres_server.start()
    assert world.do(Cancel(booked)).result == booked
