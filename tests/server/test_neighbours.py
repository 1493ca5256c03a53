"""What we leave alone: the form of the server's errors, and other PL/Python code."""

import psycopg
import pytest

from tests.server.plans import CORRELATED, PAIR, assert_mended, prepare, value

MISTAKES = {
    "enable('t', '{nope}')": ("42703", 'the table has no column "nope"'),
    "enable('t', budget_kb => 1)": ("22023", "budget_kb must be between"),
    "enable(NULL)": ("22004", "rel must not be null"),
    "enable('pg_class')": ("42809", "pg_catalog.pg_class is not a user's table"),
    "set_rows('t', 'a = 1', -1)": ("22023", "rows must be finite"),
    "set_rows('t', 'random() < 1', 1)": ("22023", "predicate cannot be stored"),
    "forget('t', 'nope = 1')": ("42703", 'column "nope" does not exist'),
    "estimate('t', 'a =')": ("42601", "syntax error"),
    "facts('t', 'a')": ("42804", "argument of WHERE must be type boolean"),
    "explain('SELECT * FROM nope')": ("42P01", 'relation "nope" does not exist'),
    "learn('SELECT 1 / (a - a) FROM t')": ("22012", "division by zero"),
    "repair('{1}', '{2}')": ("22023", "selectivity 2.0 is not in"),
    "repair_batch('{4}', '{1}', '{2}')": ("22023", "problem 4: selectivity"),
    "combine('{1}', '{0.5}', 1, 'nope')": ("22023", "unknown method"),
    "bounds('{2097151}', '{0.5}', 1)": ("54000", "21 predicates are too many"),
}
INTERPRETER = """
CREATE FUNCTION interpreter() RETURNS text LANGUAGE plpython3u AS $$
import os, sys
packages = sorted({name.partition(".")[0] for name in sys.modules} & {"numpy", "numba", "scipy"})
return repr((sys.path, sys.meta_path, packages, os.environ))
$$"""
# Stands for a NumPy that the user's functions have, and that we could not work with.
OWN_NUMPY = """DO LANGUAGE plpython3u $$
import sys, types
sys.modules["numpy"] = GD["own"] = types.ModuleType("numpy")
$$"""


def diagnosis(db, statement):
    with pytest.raises(psycopg.Error) as caught:
        db.execute(statement)
    return caught.value.diag


def test_a_mistake_reads_like_the_servers_own_errors(correlated):
    for call, (sqlstate, start) in MISTAKES.items():
        error = diagnosis(correlated, f"SELECT * FROM quotsel.{call}")
        assert (error.sqlstate, error.context) == (sqlstate, None), call
        assert error.message_primary.startswith(start), call


def test_an_error_has_its_detail_its_hint_and_its_callers_context(correlated):
    error = diagnosis(correlated, f"SELECT quotsel.{list(MISTAKES)[-1]}")
    assert error.message_detail == "The limit is 20."
    error = diagnosis(correlated, "DO $$ BEGIN PERFORM quotsel.repair('{}', '{}', 'x'); END $$")
    assert error.message_hint.startswith("Use one of q1, qinf")
    assert "PL/pgSQL function inline_code_block" in error.context
    assert "Python" not in error.context


@pytest.mark.parametrize("version", ["1.0", "1.1", "1.2"])
def test_the_interpreter_is_left_as_it_was(plain_db, version):
    db = plain_db
    db.execute(f"CREATE EXTENSION pg_quotsel VERSION '{version}' CASCADE; {INTERPRETER}")
    before = value(db, "SELECT interpreter()")
    prepare(db, CORRELATED)
    assert_mended(db, PAIR)
    assert value(db, "SELECT interpreter()") == before


def test_a_users_numpy_and_ours_do_not_meet(db):
    db.execute(OWN_NUMPY)
    for _ in range(2):
        prepare(db, f"DROP TABLE IF EXISTS t; {CORRELATED}")
        assert_mended(db, PAIR)
        db.execute("DO LANGUAGE plpython3u $$ import numpy; assert numpy is GD['own'] $$")
