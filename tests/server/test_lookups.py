"""Rare keys, whole unique keys, and tables that are joined to themselves."""

import pytest

from tests.server.plans import (
    assert_fewer_pages,
    assert_mended,
    counter,
    estimate,
    explained,
    nodes,
    plan,
    prepare,
    uncorrected,
    value,
)

# A third of the batches have 600 rows, which is more than an MCV list holds, and the others 3.
BATCHES = """CREATE TABLE t AS SELECT b AS batch, b * 1000 + k AS id, 0 AS seen
FROM generate_series(1, 900) b, generate_series(1, CASE WHEN b % 3 = 0 THEN 600 ELSE 3 END) k;
CREATE TABLE items AS SELECT id, 0 AS seen FROM t; ALTER TABLE items ADD PRIMARY KEY (id)"""
TALLIES = """CREATE TABLE t AS SELECT i / 4 AS issue, p AS project,
    CASE WHEN p = 7 AND i % 4 = 0 THEN 'stage' ELSE 'k' || i % 4 || '_' || p % 50 END AS key,
    CASE WHEN p = 7 AND i % 4 = 0 THEN 'live' ELSE 'v' || abs(hashint4(i)) % 5000 END AS value
FROM generate_series(1, 160000) i,
    LATERAL (SELECT CASE WHEN i / 4 % 40 = 0 THEN 7 ELSE 100 + i / 4 % 3000 END) v(p);
CREATE UNIQUE INDEX whole ON t (issue, key, value); CREATE INDEX rival ON t (project, key, value)"""
LOOKUP = "SELECT * FROM t WHERE issue = {} AND project = 7 AND key = 'stage' AND value = 'live'"
TAGS = """CREATE TABLE t AS SELECT i AS thing, 'k' || k AS key,
    CASE WHEN k < 3 THEN 'v' || i % 10 WHEN k = 3 THEN 'v' || i / 10 % 10 ELSE 'w' || i END AS value
FROM generate_series(1, 15000) i, generate_series(0, 9) k; CREATE INDEX ON t {}"""


def indexes(db, query):
    return {node["Index Name"] for node in nodes(plan(db, query), "Index")}


def test_a_key_that_the_mcv_list_lacks(db):
    prepare(db, BATCHES)
    query = "SELECT * FROM t WHERE batch = 517"
    assert estimate(db, query) < 20 < 100 < uncorrected(db, estimate, query)


def test_a_rare_key_of_a_join_is_counted_by_its_index(db):
    prepare(db, f"{BATCHES}; CREATE INDEX ON t (batch)", "t", "items")
    join = "FROM t WHERE t.id = items.id AND batch = 517"
    for statement in (
        f"UPDATE items SET seen = 1 {join}",
        f"DELETE FROM items {join.replace('FROM', 'USING')}",
    ):
        assert plan(db, statement)["Plans"][0]["Plan Rows"] == 3
    query = "SELECT * FROM t JOIN items USING (id) WHERE batch = 517"
    assert "index lookup" in str(explained(db, query, "facts"))

    # An index scan would take predicate locks that the query itself does not need.
    db.execute("BEGIN ISOLATION LEVEL SERIALIZABLE")
    assert "index lookup" not in str(explained(db, query, "facts"))
    assert value(db, "SELECT count(*) FROM pg_locks WHERE mode = 'SIReadLock'") == 0


def test_an_index_counts_nothing_for_a_role_under_a_policy(db, stranger):
    prepare(db, f"{BATCHES}; CREATE INDEX ON t (batch)", "t", "items")
    db.execute(f"""GRANT SELECT ON t, items TO {stranger.info.user};
        ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON t USING (seen = 0)""")
    query = "SELECT * FROM t JOIN items USING (id) WHERE batch = {}"
    assert estimate(stranger, query.format(517)) == estimate(stranger, query.format(9999)) > 50


@pytest.mark.parametrize("guard", ["on", "off"])
def test_a_whole_unique_key_keeps_its_index(db, guard):
    prepare(db, f"{TALLIES}; SET quotsel.guard = {guard}")
    query = LOOKUP.format(40)
    assert uncorrected(db, indexes, query) == {"rival"}
    assert indexes(db, query) == {"whole"}
    assert "whole unique key" in explained(db, query, "note")[0]
    assert len(db.execute(query).fetchall()) == 1

    db.execute(f"PREPARE p AS {LOOKUP.format('$1')}; SET plan_cache_mode = force_generic_plan")
    assert indexes(db, "EXECUTE p(40)") == {"whole"}
    assert_fewer_pages(
        db, f"SELECT * FROM (VALUES (40), (80)) v(n), LATERAL ({LOOKUP.format('n')}) t"
    )


def test_a_unique_index_that_cannot_serve_takes_no_path_away(db):
    prepare(db, TALLIES.replace("issue, key, value", 'key COLLATE "POSIX", issue, value'))
    assert len(db.execute(LOOKUP.format(40)).fetchall()) == 1


@pytest.mark.parametrize("index", ["(thing)", "(key, thing)"])
def test_tags_that_go_together_and_tags_that_do_not(db, index):
    prepare(db, TAGS.format(index))

    def tagged(*keys):
        joins = (
            f"JOIN t t{k} ON t{k}.thing = t.thing AND t{k}.key = 'k{k}' AND t{k}.value = 'v3'"
            for k in keys
        )
        return f"SELECT * FROM t {' '.join(joins)} WHERE t.key = 'k0' AND t.value = 'v3'"

    assert_mended(db, tagged(1), within=1.5)
    assert_mended(db, tagged(1, 2), within=1.5)
    assert 75 < estimate(db, tagged(3)) < 300


def test_a_unique_index_of_another_collation_leaves_a_join_its_probes(db):
    prepare(db, TALLIES.replace("issue, key, value", 'key COLLATE "POSIX", issue, value'))
    probe = "SELECT * FROM t WHERE issue = n AND project = n AND key = 'stage' AND value = 'live'"
    assert indexes(db, f"SELECT * FROM (VALUES (7), (8)) v(n), LATERAL ({probe}) t") == {"rival"}


def test_the_count_of_a_lookup_follows_a_write(db):
    prepare(db, BATCHES, "t", "items")
    query = "SELECT * FROM items i, generate_series(1, 9) WHERE i.id = 1001 AND i.seen = 0"

    def python_calls():
        before = counter(db, "python_calls")
        plan(db, query)
        return counter(db, "python_calls") - before

    assert python_calls() > 0 == python_calls()
    db.execute("UPDATE items SET seen = 1 WHERE id = 1001")
    assert python_calls() > 0
