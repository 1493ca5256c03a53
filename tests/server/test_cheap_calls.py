"""A call that cannot gain what its estimates cost pays nothing, and no other is taken for one."""

import pytest

from tests.server import guarded
from tests.server.guarded import entry, repeat
from tests.server.plans import assert_mended, counter, estimate, nodes, plan, prepare, uncorrected

module_db = guarded.module_db

# A third of the orders are customer 1's, and the others have two each. a equals b everywhere.
SHOP = """
CREATE TABLE orders AS SELECT i AS id, CASE WHEN i % 3 = 0 THEN 1 ELSE 2 + i / 3 END AS customer,
    i % 40 AS a, i % 40 AS b FROM generate_series(1, 30000) i;
CREATE TABLE customers AS SELECT i AS id, i % 40 AS a, i % 40 AS b FROM generate_series(1, 12000) i;
CREATE TABLE small AS SELECT i AS id, i % 10 AS a, i % 10 AS b FROM generate_series(1, 500) i;
ALTER TABLE orders ADD PRIMARY KEY (id); ALTER TABLE customers ADD PRIMARY KEY (id);
CREATE INDEX ON orders (customer); SELECT pg_stat_force_next_flush()"""
OF_CUSTOMER = "SELECT * FROM orders WHERE customer = {} AND a = 3 AND b = 3"
CHEAP = {
    "unique keys": """SELECT * FROM orders o JOIN customers c ON c.id = o.customer
        WHERE o.id = 7 AND c.a = 4 AND c.b = 4""",
    "small table": "SELECT * FROM small WHERE a = 3 AND b = 3",
    "rare value": OF_CUSTOMER.format(77),
    "rare values": "SELECT * FROM orders WHERE customer IN (77, 78) AND a = 3 AND b = 3",
    "outer join": """SELECT * FROM orders o LEFT JOIN customers c ON c.id = o.customer
        AND c.a = 4 AND c.b = 4 WHERE o.customer = 77 AND o.a = 3 AND o.b = 3""",
    "update": "UPDATE orders SET a = a WHERE customer = 77 AND a = 3 AND b = 3",
}


@pytest.fixture(scope="module")
def shop(module_db):
    prepare(module_db, SHOP, "orders", "customers", "small")
    return module_db.info.dbname


@pytest.fixture
def db(server, shop):
    with server.connect(shop) as connection:
        connection.execute("SELECT quotsel.reset_statements()")
        yield connection


def python_calls(db, statement):
    before = counter(db, "python_calls")
    db.execute(statement)
    return counter(db, "python_calls") - before


@pytest.mark.parametrize("name", CHEAP)
def test_a_cheap_statement_needs_no_python_from_its_first_call(db, connect, name):
    assert python_calls(db, CHEAP[name]) == 0
    assert python_calls(db, ";".join([CHEAP[name]] * 99)) == 0
    row = entry(db)
    assert (row.planner, row.postgres_calls, row.trials) == ("postgres", 100, 0)
    assert "too cheap" in row.reason
    assert row.saved_ms is None

    unguarded = connect(options="-c quotsel.guard=off")
    assert python_calls(unguarded, CHEAP[name]) > 0


def test_a_frequent_value_is_corrected_though_the_rare_ones_are_not(db):
    repeat(db, OF_CUSTOMER.format(77), 50)
    assert_mended(db, OF_CUSTOMER.format(1), within=1.5)
    db.execute(OF_CUSTOMER.format(1))
    row = entry(db, OF_CUSTOMER.format(1))
    assert (row.quotsel_calls, row.postgres_calls) == (1, 50)


def test_a_prepared_statement_is_corrected_for_a_frequent_value_after_many_rare_ones(db, connect):
    used = []
    for connection in (db, connect(options="-c quotsel.enabled=off")):
        connection.execute("""PREPARE p(int) AS
            SELECT * FROM orders WHERE customer = $1 ORDER BY id DESC LIMIT 5""")
        repeat(connection, "EXECUTE p(77)", 10)
        used.append(nodes(plan(connection, "EXECUTE p(1)"), "Index")[0]["Index Name"])
    assert used == ["orders_pkey", "orders_customer_idx"]


@pytest.mark.parametrize(
    "query",
    [
        "SELECT * FROM orders WHERE customer IN (1, 77) AND a = 3 AND b = 3",
        "SELECT * FROM orders WHERE customer > 77 AND a = 3 AND b = 3",
        "SELECT * FROM orders WHERE id = 7 OR (a = 3 AND b = 3)",
        """SELECT * FROM orders o LEFT JOIN customers c ON c.id = o.customer AND c.id = 77
            WHERE o.a = 3 AND o.b = 3""",
        """SELECT * FROM orders o WHERE a = 3 AND b = 3
            AND NOT EXISTS (SELECT FROM customers c WHERE c.id = o.customer AND c.id = 77)""",
        "SELECT * FROM small x, small y WHERE x.a = 3 AND x.b = 3",
    ],
    ids=["list", "range", "or", "outer join", "anti join", "product"],
)
def test_what_may_read_many_rows_is_corrected(db, query):
    assert estimate(db, query) > 3 * uncorrected(db, estimate, query)


def test_a_value_from_another_table_may_be_the_frequent_one(db):
    db.execute("""SELECT * FROM customers c JOIN orders o ON o.customer = c.a
        WHERE c.id = 1 AND o.a = 3 AND o.b = 3""")
    assert entry(db).quotsel_calls == 1


@pytest.mark.parametrize("committed", [True, False], ids=["committed", "in its transaction"])
@pytest.mark.parametrize("write", ["INSERT", "UPDATE"])
def test_a_value_is_not_rare_after_many_new_rows(db, write, committed):
    query = "SELECT * FROM fresh WHERE customer = 77 AND a = 3 AND b = 3"
    db.execute("""DROP TABLE IF EXISTS fresh;
        CREATE TABLE fresh WITH (fillfactor = 50) AS SELECT * FROM orders WHERE id <= 9000;
        CREATE INDEX ON fresh (customer); SELECT pg_stat_force_next_flush()""")
    prepare(db, "SELECT", "fresh")
    assert python_calls(db, query) == 0
    db.execute("BEGIN")
    db.execute(
        "INSERT INTO fresh SELECT i, 77, 3, 3 FROM generate_series(1, 3000) i"
        if write == "INSERT"
        else "UPDATE fresh SET customer = 77 WHERE id <= 3000"
    )
    if committed:
        db.execute("SELECT pg_stat_force_next_flush(); COMMIT")
    db.execute(query)
    assert entry(db, query).quotsel_calls == 1
    db.execute("ROLLBACK")
