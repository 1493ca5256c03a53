import re
from collections import Counter
from statistics import mean

import pytest

from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.workload import count_true_rows
from pg_quotsel.experiment.workload.generate import (
    FLIGHTS_COLUMNS,
    JOINED_COLUMNS,
    flights_join_workload,
    flights_workload,
    generate_workload,
)


@pytest.fixture
def twins_db(plain_db):
    """Columns a and b are equal, so only a centre that is a row can match both."""
    plain_db.execute("""
        CREATE TABLE twins AS
        SELECT n::text AS a, n::text AS b, n::float8 AS x FROM generate_series(0, 1000) AS n
    """)
    return plain_db


def share_with_rows(connection, queries):
    return mean(query.true_rows > 0 for query in count_true_rows(connection, queries))


def test_seed_decides_the_workload_whatever_the_row_order(twins_db):
    first = generate_workload(twins_db, "twins", count=50, seed=1)
    twins_db.execute("UPDATE twins SET x = x WHERE x < 500")
    assert generate_workload(twins_db, "twins", count=50, seed=1) == first
    assert generate_workload(twins_db, "twins", count=50, seed=2) != first


@pytest.mark.parametrize(("max_columns", "sizes"), [(None, [1, 2, 3]), (2, [1, 2])])
def test_number_of_columns_is_uniform(twins_db, max_columns, sizes):
    queries = generate_workload(twins_db, "twins", count=3000, max_columns=max_columns)
    drawn = Counter(len(set(re.findall(r"\b[abx]\b", query.text))) for query in queries)
    assert drawn == pytest.approx(dict.fromkeys(sizes, 3000 / len(sizes)), rel=0.1)


def test_nine_centres_in_ten_are_rows(twins_db):
    queries = generate_workload(twins_db, "twins", ["a", "b"], count=4000)
    pairs = [re.findall(r"'(\d+)'", query.text) for query in queries if " AND " in query.text]
    assert mean(a == b for a, b in pairs) == pytest.approx(0.9, abs=0.03)


def test_widths_mix_uniform_and_exponential_and_stop_at_the_ends(twins_db):
    queries = generate_workload(twins_db, "twins", ["x"], count=4000)
    bounds = [[float(b) for b in re.findall(r"[<>]= (\S+)", query.text)] for query in queries]
    assert all(0 <= bound <= 1000 for pair in bounds for bound in pair)
    # A range loses a bound with probability width/range, whose mean is (1/2 + 1/10) / 2.
    assert mean(len(pair) == 1 for pair in bounds) == pytest.approx(0.3, abs=0.03)


@pytest.mark.parametrize(
    ("column_type", "values"),
    [
        ("int", ["-5", "7", "900", None]),
        ("numeric", ["0.1", "2.5", "NaN"]),
        ("real", ["0.1", "Infinity", "-Infinity"]),
        ("float8", [None]),
        ("date", ["1960-01-01", "2020-02-29", "infinity"]),
        ("timestamp", ["2020-01-01 00:00:00.123456", "2020-01-01 00:00:01"]),
        ("timestamptz", ["2020-01-01 00:00+05", "2020-01-01 00:01+05"]),
        ("boolean", ["true", "false"]),
        ("char(5)", ["a", "b"]),
        ("mood", ["calm"]),
        ("positive", ["1", "2"]),
        ("text", ["'; DROP TABLE t; --", "back\\slash", "100%s {}", "größe\n"]),
    ],
)
def test_one_column_queries_match_their_centre(plain_db, column_type, values):
    plain_db.execute("SET TimeZone = 'Asia/Tokyo'")
    plain_db.execute("CREATE TYPE mood AS ENUM ('calm'); CREATE DOMAIN positive AS int")
    plain_db.execute(f'CREATE TABLE "Odd %s" ("a ""b"" %" {column_type}, skipped json)')
    insert = f'INSERT INTO "Odd %%s" SELECT unnest(%s::text[])::{column_type}'
    plain_db.execute(insert, [values])
    assert share_with_rows(plain_db, generate_workload(plain_db, '"Odd %s"', count=40)) == 1


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ("nowhere", {}, "no table 'nowhere'"),
        ("blank; SELECT 1", {}, "no table"),
        ("blank", {}, "has no rows"),
        ("blank", {"columns": ["z"]}, "no column 'z'"),
        ("blank", {"columns": ["j"]}, "type of column 'j'"),
        ("blank", {"columns": []}, "no column to filter on"),
        ("blank", {"count": 0}, "at least one query"),
        ("blank", {"max_columns": 0}, "at least 1"),
    ],
)
def test_bad_arguments_are_named(plain_db, table, options, message):
    plain_db.execute("CREATE TABLE blank (n int, j json)")
    with pytest.raises(InvalidInput, match=message):
        generate_workload(plain_db, table, **{"count": 1, **options})


def test_flights_workload_filters_its_eleven_columns(flights_db):
    queries = flights_workload(flights_db, count=20)
    filtered = {name for query in queries for name in re.findall(r"(\w+) [<>=I]", query.text)}
    assert filtered == set(FLIGHTS_COLUMNS)
    assert share_with_rows(flights_db, queries) >= 0.7


def test_flights_joins_filter_every_table_they_join(flights_db):
    queries = flights_join_workload(flights_db, count=30)
    sizes = set()
    for query in queries:
        source, condition = query.text.split(" WHERE ")
        joined = set(re.findall(r"JOIN (\w+)", source))
        assert set(re.findall(r"\b([a-z]+)\.[a-z]", condition)) == {"flights", *joined}
        sizes.add(len(joined))
    assert sizes == set(range(1, len(JOINED_COLUMNS) + 1))
    assert share_with_rows(flights_db, queries) >= 0.7
