"""quotsel.set_statement() outranks the guard. Restarts and standbys are in test_ledger.py."""

import psycopg
import pytest

from tests.server import guarded
from tests.server.guarded import (
    FALSE_COUNT,
    LOSER,
    MOST_CALLS,
    SEQUENTIAL,
    WINNER,
    access,
    choose,
    entry,
    ledger,
    lose,
    queryid,
    repeat,
    watch,
)
from tests.server.plans import estimate, explained, value

db, module_db = guarded.db, guarded.module_db


def test_postgres_takes_even_a_winner(db):
    choose(db, WINNER, "postgres")
    ran = watch(db)
    repeat(db, WINNER, 8)
    assert ran == ["t_pkey"] * 8
    row = entry(db)
    assert (row.planner, row.choice, row.postgres_calls) == ("postgres", "postgres", 8)
    assert (row.quotsel_calls, row.trials) == (0, 0)
    assert "set_statement" in row.reason


def test_quotsel_keeps_even_a_loser_until_auto_gives_it_to_the_guard(db):
    choose(db, LOSER, "quotsel")
    repeat(db, LOSER, MOST_CALLS + 1)
    row = entry(db)
    assert (row.planner, row.quotsel_calls, row.trials) == ("quotsel", MOST_CALLS + 1, 0)
    choose(db, LOSER, "auto")
    lose(db)
    assert entry(db).choice == "auto"


def test_a_choice_outranks_a_verdict_which_then_holds_again(db):
    lose(db)
    for choice, expected in [("quotsel", SEQUENTIAL), ("postgres", "t_k"), ("auto", "t_k")] * 2:
        choose(db, LOSER, choice)
        assert access(db, LOSER) == expected


def test_a_choice_is_for_one_queryid_with_any_values_and_any_role(db, stranger):
    db.execute(f"GRANT SELECT ON t TO {stranger.info.user}")
    assert access(stranger, LOSER) == SEQUENTIAL
    choose(db, LOSER.replace("5", "77"), "postgres")
    assert access(db, LOSER) == access(stranger, LOSER) == "t_k"
    assert access(db, "SELECT n FROM t WHERE k <= 5") == SEQUENTIAL


@pytest.mark.parametrize(
    ("setup", "call"),
    [
        ("", LOSER),
        (f"PREPARE p AS {LOSER}", "EXECUTE p"),
        ("PREPARE p(int) AS SELECT n FROM t WHERE k <= $1", "EXECUTE p(5)"),
        (f"BEGIN ISOLATION LEVEL REPEATABLE READ; PREPARE p AS {LOSER}", "EXECUTE p"),
        (
            """CREATE FUNCTION f() RETURNS void LANGUAGE plpgsql
            AS 'BEGIN PERFORM n FROM t WHERE k <= 5; END'""",
            "SELECT f()",
        ),
        (f"CREATE FUNCTION f() RETURNS SETOF record LANGUAGE sql AS '{LOSER}'", "SELECT f()"),
    ],
    ids=["plain", "prepared", "with a value", "in a transaction", "plpgsql", "sql function"],
)
def test_a_choice_reaches_another_connection_within_two_seconds(db, connect, setup, call):
    other = connect()
    ran = watch(other)
    other.execute(setup)
    other.execute(call)
    assert ran == [SEQUENTIAL]
    wanted = entry(db).queryid
    for choice, expected in [("postgres", "t_k"), ("quotsel", SEQUENTIAL)]:
        db.execute("SELECT quotsel.set_statement(%s, %s)", (wanted, choice))
        other.execute(call)
        # An open transaction hears of it in one call, and obeys from the next.
        for _ in range(8):
            if ran[-1] != expected:
                db.execute("SELECT pg_sleep(0.25)")
                other.execute(call)
        assert ran[-1] == expected


def test_a_new_connection_knows_a_choice_at_once(db, connect):
    for choice, expected in [("postgres", "t_k"), ("auto", SEQUENTIAL)] * 2:
        choose(db, LOSER, choice)
        assert access(connect(), LOSER) == access(connect(), LOSER) == expected


def test_many_choices_all_hold(db, connect):
    db.execute("""SELECT quotsel.set_statement(i * 90000000000000000, 'quotsel')
        FROM generate_series(-50, 50) i WHERE i <> 0""")
    choose(db, LOSER, "postgres")
    assert access(connect(), LOSER) == access(connect(), LOSER) == "t_k"
    assert len(ledger(db, "choice <> 'auto' AND calls = 0")) == 101


@pytest.mark.parametrize("undo", ["ROLLBACK", "ROLLBACK TO s; COMMIT"])
def test_a_choice_is_its_transactions_own_until_that_commits(db, connect, undo):
    db.execute(f"PREPARE p AS {LOSER}; EXECUTE p")
    db.execute("BEGIN; SAVEPOINT s")
    choose(db, LOSER, "postgres")
    assert access(db, LOSER) == access(db, "EXECUTE p") == "t_k"
    assert access(connect(), LOSER) == SEQUENTIAL
    db.execute(undo)
    assert access(db, LOSER) == access(db, "EXECUTE p") == access(connect(), LOSER) == SEQUENTIAL
    assert entry(db).choice == "auto"


def test_a_choice_outlasts_a_reset(db):
    choose(db, LOSER, "postgres")
    db.execute(f"{LOSER}; SELECT quotsel.reset_statements()")
    assert (entry(db).calls, entry(db).choice, access(db, LOSER)) == (0, "postgres", "t_k")


@pytest.mark.parametrize(
    ("arguments", "sqlstate"),
    [
        ("NULL, 'postgres'", "22004"),
        ("1, NULL", "22004"),
        ("0, 'postgres'", "22023"),
        ("1, ''", "22023"),
        ("1, 'Postgres'", "22023"),
        ("1, 'postgres '", "22023"),
        ("1, 'auto\"'", "22023"),
        ("1, repeat('é', 100000)", "22023"),
    ],
)
def test_bad_input_is_refused(db, arguments, sqlstate):
    with pytest.raises(psycopg.Error) as caught:
        db.execute(f"SELECT quotsel.set_statement({arguments})")
    assert caught.value.sqlstate == sqlstate
    assert ledger(db) == []


@pytest.mark.parametrize("number", [-(2**63), -1, 2**53 + 1, 2**63 - 1])
def test_any_other_queryid_is_kept_exactly(db, number):
    for choice in ("auto", "quotsel", "postgres", "postgres"):
        db.execute("SELECT quotsel.set_statement(%s, %s)", (number, choice))
    assert (entry(db).queryid, entry(db).choice) == (number, "postgres")
    db.execute("SELECT quotsel.set_statement(%s, 'auto')", [number])
    assert ledger(db) == []


def test_a_read_only_transaction_cannot_choose(db):
    with pytest.raises(psycopg.errors.ReadOnlySqlTransaction), db.transaction():
        db.execute("SET TRANSACTION READ ONLY; SELECT quotsel.set_statement(1, 'postgres')")


def test_choosing_and_resetting_take_a_grant(db, stranger):
    call = f"SELECT quotsel.set_statement({queryid(db, LOSER)}, 'postgres')"
    for statement in (call, "SELECT quotsel.reset_statements()", "TABLE quotsel._choices"):
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            stranger.execute(statement)
    assert access(db, LOSER) == SEQUENTIAL
    db.execute(f"GRANT EXECUTE ON FUNCTION quotsel.set_statement TO {stranger.info.user}")
    stranger.execute(call)
    assert access(db, LOSER) == "t_k"


@pytest.mark.parametrize(
    ("choice", "name"), [("postgres", "PostgreSQL"), ("quotsel", "pg_quotsel")]
)
def test_explain_says_that_a_choice_decided(db, choice, name):
    assert "set_statement" not in str(explained(db, LOSER, "(reason, note)"))
    choose(db, LOSER, choice)
    words = str(explained(db, LOSER, "(reason, note)"))
    assert f"set_statement() has made the choice that {name} plans" in words
    assert explained(db, LOSER, "quotsel_rows") == [estimate(db, LOSER)]


def test_with_the_guard_off_every_statement_is_corrected(db):
    choose(db, LOSER, "postgres")
    db.execute(f"PREPARE p AS {LOSER}; EXECUTE p")
    db.execute("SET quotsel.guard = off")
    assert estimate(db, LOSER) == estimate(db, "EXECUTE p") == FALSE_COUNT
    db.execute(f"{LOSER}; EXECUTE p; {WINNER}")
    assert entry(db).calls == 1


def test_estimates_and_facts_never_depend_on_a_choice(db):
    def ask():
        facts = db.execute("SELECT * FROM quotsel.facts('t', 'k <= 5')").fetchall()
        return value(db, "SELECT quotsel.estimate('t', 'k <= 5')"), facts

    before = ask()
    for columns in ("", "*", "1", "count(*)"):
        for only in ("", "ONLY"):
            choose(db, f"SELECT {columns} FROM {only} t WHERE k <= 5", "postgres")
    assert estimate(db, "SELECT FROM t WHERE k <= 5") < 100
    assert ask() == before
    assert before[0] == FALSE_COUNT
    assert before[1]


def test_a_plan_that_was_cached_while_the_choices_were_locked_follows_them(db, connect):
    other, number = connect(), queryid(db, LOSER)
    db.execute("SELECT quotsel.set_statement(1, 'auto')")  # ends the shared copy
    with db.transaction():
        db.execute("LOCK quotsel._choices")
        other.execute(f"PREPARE p AS {LOSER}; EXECUTE p")
    db.execute("SELECT quotsel.set_statement(%s, 'postgres')", [number])
    assert access(other, "EXECUTE p") == "t_k"
