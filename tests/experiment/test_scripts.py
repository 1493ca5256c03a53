"""A script means what it means to psql, or the command stops and names the line."""

import subprocess

import pytest

from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.workload import read_workloads
from tests.experiment.support import CORRELATED

TWO_SCHEMAS = """CREATE SCHEMA "App"; CREATE TABLE t AS SELECT 1 AS n;
    CREATE TABLE "App".t AS SELECT generate_series(1, 7) AS n"""
# Each query returns as many rows as it should, in a way that depends on all that comes before it.
SCRIPT = r"""
\set ON_ERROR_STOP on
\set yes 'on' \set size 2 '0' \\ SELECT generate_series(1, :size);
\set word 'it''s'
SELECT generate_series(1, length(:'word'))
\timing off
  WHERE :{?word} AND ':word' <> :'word';
\if :yes
  \if 0
    \copy never from 'read'
  \elif Tr
    \ir more/inner.sql
  \else
    SELECT 1;
  \endif
\else
  SET search_path = nowhere;
\endif
TABLE t;
BEGIN; SET LOCAL search_path = public; TABLE t; COMMIT;
TABLE t \g
BEGIN; RESET search_path; SAVEPOINT s; SET search_path = nowhere; ROLLBACK TO s; TABLE t; ROLLBACK;
SET LOCAL search_path = public;
TABLE t;
RESET ALL;
SELECT 'dropped' \r
TABLE t;
\echo 'it''s' /* no SQL
\set AUTOCOMMIT off
SET LOCAL search_path = "App"; TABLE t; COMMIT;
PREPARE p (int) AS SELECT generate_series(1, $1) WHERE $2 = 'ab'::char(2);
EXECUTE p (2.6, 'ab');
\q
TABLE t;
"""


@pytest.fixture
def read(tmp_path):
    def read(script):
        (tmp_path / "main.sql").write_text(script)
        return read_workloads([tmp_path / "main.sql"]).queries

    return read


def test_it_measures_what_psql_runs(server, plain_db, experiment, tmp_path):
    plain_db.execute(TWO_SCHEMAS)
    (tmp_path / "more").mkdir()
    (tmp_path / "more/inner.sql").write_text('TABLE t;\nSET search_path = "App", public;')
    outcome = experiment(plain_db, SCRIPT)
    command = ["psql", "-XqA", "-f", tmp_path / "queries.sql", plain_db.info.dbname]
    printed = subprocess.check_output(command, env=server.environment(), text=True)
    by_psql = [int(line[1:].split()[0]) for line in printed.splitlines() if line.startswith("(")]
    assert [query["true_rows"] for query in outcome.queries] == by_psql
    assert by_psql == [20, 4, 1, 7, 1, 7, 1, 7, 1, 7, 3]
    assert outcome.queries[2]["origin"].endswith("inner.sql:1")


def test_oracle_counts_under_each_querys_settings(db, experiment):
    db.execute(TWO_SCHEMAS)
    script = "TABLE t; SELECT pg_catalog.set_config('search_path', '\"App\"', false); TABLE t"
    outcome = experiment(db, script, "--arm=oracle")
    assert [outcome.estimates(index)["oracle"] for index in (0, 1)] == [1, 7]


def test_a_role_is_taken_and_does_not_lose_the_oracle(shop, experiment):
    shop.execute("""CREATE ROLE narrow IN ROLE pg_read_all_data;
        ALTER TABLE orders ENABLE ROW LEVEL SECURITY;
        CREATE POLICY few ON orders USING (id <= 9)""")
    outcome = experiment(shop, "SET ROLE narrow; TABLE orders; RESET ROLE; TABLE orders")
    assert [query["true_rows"] for query in outcome.queries] == [9, 20000]
    assert outcome.results["arms"] == ["postgres", "quotsel", "oracle"]


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("\\copy t from 'rows.csv'", r"\\copy is not run"),
        ("\\c other", r"\\c is not run"),
        ("SELECT 1 AS n \\gset", r"\\gset is not run"),
        ("\\! true", r"\\! is not run"),
        ("\\set n `date`", "backquotes"),
        ("\\set n random(1, 9)", "pgbench"),
        ("\\i absent.sql", "finds no file"),
        ("\\ir main.sql", "includes itself"),
        ("\\if :unset\n\\endif", "neither true nor false"),
        ("\\if on", r"has no \\endif"),
        ("\\else", r"belongs to no \\if"),
        ("COPY t FROM stdin;\nit's\n\\.", "COPY is not run"),
        ("SELECT set_config('search_path', name, false) FROM t;", "is not known"),
        ("SET standard_conforming_strings = off;", "strings are read only"),
    ],
)
def test_what_cannot_be_honoured_stops_at_its_line(read, script, message):
    with pytest.raises(InvalidInput, match=f"main.sql, line 2: .*{message}"):
        read(f"SELECT 1;\n{script}\nSELECT 2;")


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("work_mem = 'lots'", "invalid value"),
        ("quotsel.enabled = off", "the arms set"),
        ("quotsel.feedback_rate = 1", "the arms set"),
    ],
)
def test_a_setting_that_cannot_hold_stops_before_measuring(db, experiment, setting, message):
    outcome = experiment(db, f"SELECT 1;\nSET {setting};\nSELECT 2")
    assert (outcome.status, outcome.folder.exists()) == (1, False)
    assert f"queries.sql, line 2: {message}" in outcome.err


def test_a_temporary_table_is_not_mistaken_for_its_namesake(plain_db, experiment):
    plain_db.execute(TWO_SCHEMAS)
    outcome = experiment(plain_db, "CREATE TEMP TABLE t ();\nTABLE t; TABLE public.t")
    assert "t is a temporary table, made at" in outcome.queries[1]["error"]
    assert outcome.queries[2]["true_rows"] == 1


def test_parameters_without_values_get_a_generic_plan(shop, experiment):
    script = f"""SELECT * FROM orders WHERE a = $1 AND b = $2
            AND ($3 IS NULL OR true) AND ($4 IS NULL OR c = $4 OR true);
        PREPARE unused (int) AS SELECT * FROM orders WHERE {CORRELATED} AND id > $1"""
    outcome = experiment(shop, script)
    assert outcome.status == 0
    assert outcome.estimates() == {"postgres": 8, "quotsel": pytest.approx(400, 0.2), "oracle": 8}
    for query in outcome.queries:
        assert "generic" in query["not_run"]
        assert query["arms"]["quotsel"]["execution_ms"] == []


def test_a_prepared_statement_gets_the_plan_that_its_earlier_calls_lead_to(db, experiment):
    db.execute("SET default_statistics_target = 200")  # so that ANALYZE reads every row
    db.execute("""CREATE TABLE t AS SELECT i AS id, CASE WHEN i % 20 = 0 THEN 0 ELSE i END AS tenant
        FROM generate_series(1, 60000) i; CREATE INDEX ON t (id); CREATE INDEX ON t (tenant);
        ANALYZE t; SELECT quotsel.enable('t')""")
    calls = "".join(f"EXECUTE page ({tenant});" for tenant in (0, 1, 3, 5, 7, 0))
    script = f"PREPARE page AS SELECT * FROM t WHERE tenant = $1 ORDER BY id LIMIT 5; {calls}"
    outcome = experiment(db, script, "--arm=quotsel", "--plan-only")
    scans = [
        {name: arm["plan"]["nodes"][-1]["operation"] for name, arm in query["arms"].items()}
        for query in outcome.queries
    ]
    assert "t_id_idx" in scans[0]["postgres"]
    assert "t_tenant_idx" in scans[5]["postgres"]
    assert "t_id_idx" in scans[5]["quotsel"]


def test_statements_with_no_plan_or_a_deep_one_end_nothing(plain_db, experiment):
    plain_db.execute("CREATE TABLE t (n int); CREATE RULE r AS ON DELETE TO t DO INSTEAD NOTHING")
    deep = f"SELECT count(*) FROM ({' UNION ALL '.join(['SELECT 1'] * 1000)}) x"
    outcome = experiment(
        plain_db, f"CREATE TABLE IF NOT EXISTS t AS SELECT 1; DELETE FROM t; {deep}"
    )
    errors = [query["error"] for query in outcome.queries]
    assert errors == [*["it does nothing in this database, and has no plan"] * 2, None]


def test_a_query_beside_set_config_is_kept(read):
    first, second = read("SELECT set_config('a.b', '1', false), (TABLE t); SELECT 2")
    assert "TABLE t" in first.text
    assert [setting.name for setting in second.settings] == ["a.b"]
