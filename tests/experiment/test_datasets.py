import gzip

import pytest

from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment import datasets
from pg_quotsel.experiment.workload import Query


@pytest.fixture
def data_folder(tmp_path):
    for name, table in (("census", "census"), ("stats", "posts")):
        folder = tmp_path / name
        folder.mkdir()
        (folder / "schema.sql").write_text(
            f"CREATE TABLE {table} (id int PRIMARY KEY, title text DEFAULT ';');\n"
            f"CREATE INDEX ON {table} (title);"
        )
        (folder / f"{table}.csv.gz").write_bytes(gzip.compress(b"Id,Title\n1,NA\n2,\n"))
    return tmp_path


def test_flights_tables_are_whole_and_keyed(flights_db):
    sizes = {"flights": 336776, "planes": 3322, "airports": 1458, "airlines": 16, "weather": 26115}
    for table, size in sizes.items():
        assert flights_db.execute(f"SELECT count(*) FROM {table}").fetchone() == (size,)
    keyed = flights_db.execute("SELECT tablename FROM pg_indexes WHERE indexname LIKE '%_pkey'")
    assert {table for (table,) in keyed} == set(sizes)


def test_cancelled_flights_have_null_times(flights_db):
    cancelled = flights_db.execute("SELECT count(*) FROM flights WHERE dep_time IS NULL")
    assert cancelled.fetchone() == (8255,)


def test_census_is_loaded_and_analyzed(plain_db, data_folder):
    datasets.load_census(plain_db, data_folder)
    assert plain_db.execute("TABLE census").fetchall() == [(1, "NA"), (2, None)]
    statistics = "SELECT null_frac FROM pg_stats WHERE tablename = 'census' AND attname = 'title'"
    assert plain_db.execute(statistics).fetchone() == (0.5,)


@pytest.mark.parametrize(("indexes", "expected"), [(False, 1), (True, 2)])
def test_indexes_are_optional(plain_db, data_folder, indexes, expected):
    datasets.load_stats(plain_db, data_folder, indexes=indexes)
    found = plain_db.execute("SELECT count(*) FROM pg_indexes WHERE tablename = 'posts'")
    assert found.fetchone() == (expected,)


def test_failed_load_leaves_no_table(plain_db, data_folder):
    (data_folder / "stats" / "posts.csv.gz").unlink()
    with pytest.raises(InvalidInput, match=r"no posts\.csv"):
        datasets.load_stats(plain_db, data_folder)
    assert plain_db.execute("SELECT to_regclass('posts')").fetchone() == (None,)


def test_wrong_folder_is_named(plain_db, tmp_path):
    with pytest.raises(InvalidInput, match="is not a data folder"):
        datasets.load_census(plain_db, tmp_path)
    with pytest.raises(InvalidInput, match=r"cannot read .*queries\.tsv"):
        datasets.census_workload(tmp_path)


@pytest.mark.parametrize(
    ("read", "file"),
    [
        (datasets.census_workload, "census/queries.tsv"),
        (datasets.stats_workload, "stats/single_table.tsv"),
        (datasets.stats_join_workload, "stats/joins.tsv"),
    ],
)
def test_workloads_are_read_from_the_data_folder(data_folder, read, file):
    (data_folder / file).write_text("rows\tquery\n2\tTABLE posts\n")
    assert read(data_folder) == [Query("TABLE posts", 2)]
