"""Choosing the algorithm of a repair, and being told which one ran."""

import psycopg
import pytest

from pg_quotsel.solvers.methods import ALGORITHMS
from tests.server.plans import PAIR, counter, estimate, explained, value

CLASH = "'{1, 3}', '{0.1, 0.4}'"
RUNS = {"auto": "pdhgmp", "pdhgmp": "pdhgmp", "interior_point": "interior_point"}


@pytest.fixture
def contradicted(correlated):
    """The table, with a count of a pair that is four times that of one of its predicates."""
    correlated.execute("SELECT quotsel.set_rows('t', 'a = 3', 100)")
    correlated.execute("SELECT quotsel.set_rows('t', 'a = 3 AND b = 3', 400)")
    return correlated


def test_the_planner_runs_the_algorithm_that_is_set(contradicted):
    db = contradicted
    assert value(db, "SHOW quotsel.algorithm") == "pdhgmp"
    choices = value(db, "SELECT enumvals FROM pg_settings WHERE name = 'quotsel.algorithm'")
    assert choices == list(ALGORITHMS)
    for chosen, runs in RUNS.items():
        db.execute(f"SET quotsel.algorithm = {chosen}")
        assert explained(db, PAIR, "algorithm") == [runs]
        calls = counter(db, "python_calls")
        assert estimate(db, PAIR) == pytest.approx(200, rel=0.15)
        assert counter(db, "python_calls") > calls, "another algorithm's answer was reused"


@pytest.mark.parametrize(
    ("method", "runs"), [("qinf", "pdhgmp"), ("kl", "interior_point"), ("none", None)]
)
def test_a_method_gets_an_algorithm_that_solves_it(contradicted, method, runs):
    contradicted.execute(f"SET quotsel.method = {method}")
    assert explained(contradicted, PAIR, "algorithm") == [runs]


def test_consistent_facts_need_none(correlated):
    assert explained(correlated, PAIR, "algorithm") == ["none (consistent)"]
    assert explained(correlated, "TABLE t", "algorithm") == [None]
    ran = "SELECT algorithm FROM quotsel.repair('{1, 2, 3}', '{0.5, 0.4, 0.3}')"
    assert value(correlated, ran) == "none (consistent)"


@pytest.mark.parametrize(("chosen", "runs"), [*RUNS.items(), ("pdhg", "pdhgmp")])
def test_the_functions_take_it_last(db, chosen, runs):
    for call in (f"repair({CLASH}", f"repair_batch('{{1, 1}}', {CLASH}"):
        query = f"SELECT repaired, algorithm FROM quotsel.{call}, 'q1', 1e-9, NULL, 'cpu', %s)"
        assert db.execute(query, [chosen]).fetchall() == [(pytest.approx(0.2, 1e-4), runs)] * 2
    combined = value(db, f"SELECT quotsel.combine({CLASH}, 3, 'qinf', %s)", chosen)
    assert combined == pytest.approx(0.2, 1e-4)


@pytest.mark.parametrize(
    ("arguments", "sqlstate", "message"),
    [
        ("algorithm => 'simplex'", "22023", "Use one of auto, pdhgmp, interior_point"),
        ("algorithm => NULL", "22004", "algorithm must not be null"),
        ("method => 'kl', algorithm => 'pdhgmp'", "22023", "methods q1 and qinf, not kl"),
    ],
)
def test_a_bad_choice_is_refused(db, arguments, sqlstate, message):
    for call in (f"repair({CLASH}", f"repair_batch('{{1, 1}}', {CLASH}", f"combine({CLASH}, 3"):
        with pytest.raises(psycopg.Error, match=message) as caught:
            db.execute(f"SELECT quotsel.{call}, {arguments})")
        assert caught.value.sqlstate == sqlstate
