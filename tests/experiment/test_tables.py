"""Which tables an experiment advises, and how it presents that."""

import re

import pytest

from pg_quotsel.experiment.measure.plans import Node, Plan
from pg_quotsel.experiment.measure.results import Measurement, QueryResult, Results
from pg_quotsel.experiment.report.analysis import analyze
from pg_quotsel.experiment.report.steps import switches
from pg_quotsel.experiment.report.tables import advise
from tests.experiment.support import SLOW, TWINS


@pytest.fixture
def twins(db):
    db.execute(TWINS)
    return db


def test_quick_statements_and_an_empty_table_give_nothing_to_enable(twins, experiment):
    twins.execute("ALTER TABLE sent ADD PRIMARY KEY (id); CREATE TABLE refunds (id int, note text)")
    shapes = (
        "SELECT * FROM sent WHERE id = {}",
        "SELECT * FROM sent JOIN refunds USING (id) WHERE a = {}",
    )
    outcome = experiment(twins, ";".join(shape.format(n) for shape in shapes for n in range(10)))
    assert outcome.results["advice"] == {"sent": "leave as it is", "refunds": "leave as it is"}
    assert outcome.results["summary"]["oracle"]["changed"]
    # Whatever the timings, no gain could be put down to sent.
    assert {name for query in outcome.queries for name in query["misestimated"]} == {"refunds"}
    assert "quotsel.enable" not in outcome.out + outcome.report


def test_only_the_tables_behind_a_gain_are_advised_and_the_advice_works(twins, experiment):
    twins.execute("""CREATE SCHEMA "My s"; ALTER TABLE paid RENAME TO part;
        CREATE TABLE "My s".paid (LIKE part) PARTITION BY HASH (id);
        ALTER TABLE "My s".paid ATTACH PARTITION part FOR VALUES WITH (MODULUS 1, REMAINDER 0);
        CREATE TABLE kinds AS SELECT generate_series(0, 19) AS a; ANALYZE""")
    join = SLOW.format(1).replace("WHERE", "JOIN kinds USING (a) WHERE")
    script = f'SET search_path = "My s", public; {join}; TABLE pg_class'
    outcome = experiment(twins, script)
    advice = {'"My s".paid': "enable", "sent": "enable", "kinds": "leave as it is"}
    assert outcome.results["advice"] == advice
    assert not twins.execute("TABLE quotsel.enabled_tables").rowcount
    twins.execute(re.search(r"SELECT quotsel.enable.*", outcome.out)[0])
    after = experiment(twins, script, "--arm=quotsel").results
    assert after["advice"]['"My s".paid'] == after["advice"]["sent"] == "keep enabled"
    assert after["summary"]["quotsel"]["wins"] == [1]


def test_a_small_table_with_no_statistics_needs_only_analyze(twins, experiment):
    twins.execute("""CREATE TABLE few (n int) PARTITION BY LIST (n);
        CREATE TABLE rest PARTITION OF few DEFAULT;
        INSERT INTO few SELECT 1 FROM generate_series(1, 200)""")
    outcome = experiment(twins, "SELECT FROM few JOIN sent ON n = id", "--plan-only")
    assert outcome.results["unanalyzed"] == ["few"]
    analysis = written((1, 1, {"postgres": 60, "oracle": 10}))
    analysis.results.unanalyzed = ["t"]
    assert advise(analysis)[0].advice == "analyze"


def test_a_join_that_is_wrong_with_right_inputs_counts_for_both_tables(db, experiment):
    db.execute("""CREATE TABLE l AS SELECT i % 200 AS a, i % 200 AS b, i AS n
        FROM generate_series(1, 2000) i; CREATE TABLE r AS SELECT DISTINCT a, b FROM l;
        CREATE TABLE third AS SELECT generate_series(1, 20000) AS n; CREATE INDEX ON third (n);
        ANALYZE""")
    outcome = experiment(db, "SELECT count(*) FROM l JOIN r USING (a, b) JOIN third USING (n)")
    assert outcome.queries[0]["misestimated"] == ["l", "r"]


def test_a_baseline_that_timed_out_is_a_measured_gain(twins, experiment):
    twins.execute("INSERT INTO paid SELECT paid.* FROM paid, generate_series(1, 9); ANALYZE paid")
    twins.execute("UPDATE sent SET a = 1, b = 1, c = 1, d = 1")
    outcome = experiment(twins, SLOW.format(1), "--timeout=0.3", "--arm=oracle")
    assert outcome.queries[0]["arms"]["postgres"]["timed_out"]
    assert outcome.results["advice"]["sent"] == "enable"


@pytest.mark.parametrize(
    ("script", "option", "doubt", "remedy"),
    [
        (SLOW.format(1), "--plan-only", "plan only", "without --plan-only"),
        (SLOW.format(1), "--arm=quotsel", "no oracle", "Add the arm oracle"),
        (SLOW.format("$1"), "--arm=oracle", "generic plan", "A server log"),
        ("SELECT pg_sleep(9) FROM sent", "--timeout=0.1", "timeout", "Raise --timeout"),
        (
            "SELECT * FROM sent WHERE a = 1 ORDER BY id DESC LIMIT 1",
            "--arm=oracle",
            "limit",
            "a trial",
        ),
    ],
)
def test_what_was_not_measured_is_not_advised(twins, experiment, script, option, doubt, remedy):
    if doubt == "limit":
        twins.execute("""INSERT INTO sent SELECT i, 99 FROM generate_series(4001, 40000) i;
            CREATE INDEX ON sent (id); ANALYZE sent""")
    outcome = experiment(twins, script, option)
    assert outcome.results["advice"]["sent"] == "not measured"
    assert outcome.results["tables"]["sent"]["doubts"] == [doubt]
    assert remedy in outcome.out
    assert "quotsel.enable" not in outcome.out + outcome.report


def test_the_result_comes_first_and_each_notice_once(twins, experiment, caplog):
    outer = "SELECT FROM sent s{0} LEFT JOIN paid USING (id) WHERE s{0}.a = 1;"
    script = f"{SLOW.format(1)};" + "".join(map(outer.format, range(3))) + "TABLE no; TABLE no"
    outcome = experiment(twins, script)
    for text in (outcome.out, outcome.report):
        order = ["oracle is ", "quotsel.enable(", "Notices", "3 queries, such as"]
        assert sorted(order, key=text.index) == order
    assert outcome.out.count("has no count") == 1
    assert re.fullmatch(r"\s*Failed:\n- 2 queries, such as .*does not exist\n", outcome.err)
    assert not caplog.records


def written(*queries, has_guard=True, enabled=False):
    """Each query is a queryid, its calls and its time by arm. Another time means another plan."""

    def measurement(ms):
        return Measurement(
            Plan((Node(0, str(ms), "", 1, 1, 1),), False, 0, 0), 1, [0.1] * 3, [ms] * 3
        )

    results = Results("", "", {}, list(queries[0][2]), 3, 30, False, len(queries))
    results.enabled, results.has_guard = {"t": enabled}, has_guard
    for number, (queryid, calls, times) in enumerate(queries, start=1):
        arms = {name: measurement(ms) for name, ms in times.items()}
        query = QueryResult(number, "", "", arms=arms, calls=calls, queryid=queryid)
        query.tables = query.misestimated = ["t"]
        results.queries.append(query)
    return analyze(results)


@pytest.mark.parametrize(
    ("slow_calls", "quick_calls", "has_guard", "advice"),
    [
        (1, 10_000, False, "leave as it is"),
        (1, 10_000, True, "leave as it is"),
        (5, 10_000, True, "enable"),
        (5, 10_000, False, "leave as it is"),
        (100, 10_000, False, "enable"),
    ],
)
def test_a_gain_is_weighed_against_all_planning(slow_calls, quick_calls, has_guard, advice):
    """The slow call gains 50 ms. A quick one costs 0.3 ms, or 0.01 ms once it is handed back."""
    slow = (1, slow_calls, {"postgres": 60, "oracle": 10})
    quick = (2, quick_calls, {"postgres": 0.05, "oracle": 0.05})
    assert advise(written(slow, quick, has_guard=has_guard))[0].advice == advice


def test_a_gain_that_other_values_lose_again_is_none():
    gains, loses = {"postgres": 60, "oracle": 10}, {"postgres": 10, "oracle": 40}
    assert advise(written((1, 1, gains), (1, 2, loses)))[0].advice == "leave as it is"
    assert advise(written((1, 1, gains), (2, 2, loses)))[0].advice == "enable"


def test_a_statement_that_wins_in_all_is_not_switched_off():
    gains, loses = {"postgres": 60, "quotsel": 10}, {"postgres": 10, "quotsel": 40}
    analysis = written((1, 1, gains), (1, 1, loses), (2, 1, gains), (2, 2, loses), enabled=True)
    assert switches(analysis) == {4: "SELECT quotsel.set_statement(2, 'postgres');"}
