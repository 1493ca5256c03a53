import math
import threading

import psycopg
import pytest

import pg_quotsel
from pg_quotsel.solvers.methods import METHODS
from pg_quotsel.solvers.pdhgmp.gpu.choice import missing_gpu
from tests.fixtures.database import fresh_database

MASKS = [1, 2, 4, 3, 5, 6]
GIVEN = [0.2114, 0.6331, 0.6312, 0.5182, 0.9337, 0.0035]
FACTS = f"ARRAY{MASKS}, ARRAY{GIVEN}"

# Every single and pair fact on 20 predicates, contradicting each other.
_LARGE_MASKS = [1 << i | 1 << j for i in range(20) for j in range(i + 1)]
LARGE_FACTS = f"ARRAY{_LARGE_MASKS}, ARRAY{[0.01 + k * 0.37 % 0.6 for k in range(210)]}"
LONG_SOLVES = {
    **{name: f"SELECT quotsel.repair({LARGE_FACTS}, '{name}', 1e-14)" for name in METHODS},
    # PDHGMp would finish these too soon.
    **{
        name: f"SELECT quotsel.repair({LARGE_FACTS}, '{name}', 1e-14, algorithm=>'interior_point')"
        for name in ("q1", "qinf")
    },
    "combine": f"SELECT quotsel.combine({LARGE_FACTS}, 7, 'kl')",
    "bounds": f"SELECT quotsel.bounds({LARGE_FACTS}, 7)",
    "batch": "SELECT quotsel.repair_batch(array_agg(k / 2), array_agg(65535 >> k % 2), "
    "array_agg(0.5 - k % 2 * 0.4), 'kl') FROM generate_series(0, 9999) k",
}

every_method = pytest.mark.parametrize("method", METHODS)


@pytest.fixture(scope="module")
def db(server, extension_template):
    """One database for all these tests, since none of them writes."""
    with fresh_database(server, extension_template) as connection:
        yield connection


@pytest.fixture
def warnings(db):
    messages = []

    def keep(notice):
        messages.append(notice.message_primary)

    db.add_notice_handler(keep)
    yield messages
    db.remove_notice_handler(keep)


def rows(db, call):
    return db.execute(f"SELECT * FROM quotsel.{call}").fetchall()


@every_method
def test_every_method_gives_what_the_library_gives(db, warnings, method):
    weights = [5.0, 1.0, 1.0, 0.5, 0.1, 2.0]
    expected = pg_quotsel.repair(MASKS, GIVEN, weights, method)
    result = rows(db, f"repair({FACTS}, '{method}', weights => ARRAY{weights}, device => 'cpu')")
    conjuncts, given, repaired, quotients, statuses, gaps, ran = map(
        list, zip(*result, strict=True)
    )
    assert set(ran) == {"pdhgmp" if method in ("q1", "qinf") else "interior_point"}
    assert (conjuncts, given) == (MASKS, GIVEN)
    assert repaired == pytest.approx(list(expected.repaired), rel=1e-9)
    assert quotients == pytest.approx(
        [max(b / y, y / b) for b, y in zip(given, repaired, strict=True)]
    )
    assert (set(statuses), warnings) == ({"converged"}, [])
    assert max(gaps) <= 1e-6


@pytest.mark.parametrize(("method", "worst"), [("q1", 3.6507), ("qinf", 2.599263), ("l2", 74.726)])
def test_the_papers_example(db, method, worst):
    result = rows(db, f"repair({FACTS}, '{method}', 1e-10)")
    assert max(row[3] for row in result) == pytest.approx(worst, rel=1e-4)


@every_method
def test_zero_and_repeated_conjuncts(db, method):
    result = rows(db, f"repair('{{0,1,1,2,3}}', '{{0.5,0.2,0.4,0,0}}', '{method}')")
    whole, first, again, empty, both = (row[2:4] for row in result)
    assert whole == (1.0, 2.0)
    assert 0.2 - 1e-6 <= first[0] == again[0] <= 0.4 + 1e-6
    assert empty == both == (0.0, 1.0)


def test_a_zero_that_is_overruled_has_an_infinite_quotient(db):
    (_, _, repaired, quotient, *_), _ = rows(db, "repair('{1,3}', '{0,0.1}')")
    assert repaired >= 0.1 - 1e-6
    assert quotient == math.inf


def test_no_facts(db):
    assert rows(db, "repair('{}', '{}')") == rows(db, "repair_batch('{}', '{}', '{}')") == []
    assert rows(db, "bounds('{}', '{}', 1)") == [pytest.approx((0, 1), abs=1e-6)]


@every_method
def test_a_batch_keeps_the_order_of_interleaved_problems(db, method):
    facts = "'{7,-2,7,-2,7}', '{1,1,2,1,3}', '{0.1,0.3,0.2,0.6,0.5}'"
    batch = rows(db, f"repair_batch({facts}, '{method}', weights => '{{1,2,3,4,5}}')")
    assert [row[0] for row in batch] == [7, -2, 7, -2, 7]
    seven = rows(db, f"repair('{{1,2,3}}', '{{0.1,0.2,0.5}}', '{method}', weights => '{{1,3,5}}')")
    other = rows(db, f"repair('{{1,1}}', '{{0.3,0.6}}', '{method}', weights => '{{2,4}}')")
    assert [row[1:] for row in batch[::2] + batch[1::2]] == seven + other


@every_method
def test_a_combination_lies_within_the_bounds(db, warnings, method):
    facts = "'{1,2,4,3,5}', '{0.5,0.4,0.3,0.45,0.2}', 7"
    [(lower, upper)] = rows(db, f"bounds({facts}, '{method}')")
    [(selectivity,)] = rows(db, f"combine({facts}, '{method}')")
    assert 0.05 < lower < selectivity < upper < 0.25
    assert warnings == []


def test_consistent_facts_combine_and_bound_in_closed_form(db):
    facts = "'{1,2,4,3,5}', '{0.5,0.4,0.3,0.35,0.2}', 7"
    assert rows(db, f"combine({facts})") == [pytest.approx((0.35 * 0.2 / 0.5,))]
    assert rows(db, f"bounds({facts})") == [pytest.approx((0.05, 0.2), abs=1e-6)]


@pytest.mark.parametrize("method", ["q1", "kl"])
def test_a_solve_that_did_not_converge_says_so(db, warnings, method):
    masks = [1 << i | 1 << j for i in range(6) for j in range(i + 1)]
    given = [0.01 + k * 0.37 % 0.6 for k in range(len(masks))]
    arguments = "1e-300, algorithm => 'interior_point'"
    result = rows(db, f"repair(ARRAY{masks}, ARRAY{given}, '{method}', {arguments})")
    assert {row[4] for row in result} in ({"stalled"}, {"iteration_limit"})
    assert 0 < result[0][5] < 1e-6
    assert len(warnings) == 1
    assert warnings[0].startswith("the solve did not converge")


@pytest.mark.parametrize(
    ("call", "sqlstate", "message"),
    [
        ("repair(NULL, '{0.5}')", "22004", "conjuncts must not be null"),
        ("repair('{1}', '{NULL}')", "22004", "selectivities must not contain nulls"),
        ("repair('{1}', '{0.5}', NULL)", "22004", "method"),
        ("repair('{1}', '{0.5}', 'q1', NULL)", "22004", "tolerance"),
        ("repair('{1}', '{0.5}', weights => '{NULL}')", "22004", "weights"),
        ("repair('{1}', '{0.5}', device => NULL)", "22004", "device"),
        ("repair('{1}', '{NaN}')", "22023", "selectivity nan"),
        ("repair('{1}', '{Infinity}', 'l1')", "22023", "selectivity inf"),
        ("repair('{1}', '{-0.1}', 'kl')", "22023", "selectivity -0.1"),
        ("repair('{-1}', '{0.5}', 'chi2')", "22023", "conjunct -1"),
        ("repair('{{1},{2}}', '{{0.5},{0.5}}')", "22023", "one dimension"),
        ("repair('{1,2}', '{0.5}')", "22023", "2 conjuncts but 1 selectivities"),
        ("repair('{1}', '{0.5}', weights => '{}')", "22023", "1 conjuncts but 0 weights"),
        ("repair('{1}', '{0.5}', weights => '{0}')", "22023", "weight 0.0"),
        ("repair('{1}', '{0.5}', 'q1', 0)", "22023", "tolerance 0.0"),
        ("repair('{1}', '{0.5}', 'q1', 'NaN')", "22023", "tolerance nan"),
        ("repair('{1}', '{0.5}', 'q2')", "22023", "unknown method 'q2'"),
        ("repair('{1}', '{0.5}', device => 'tpu')", "22023", "unknown device 'tpu'"),
        ("repair('{1}', '{0.5}', 'kl', device => 'cuda')", "0A000", "q1 and qinf"),
        ("repair('{2097151}', '{0.5}')", "54000", "21 predicates"),
        ("repair('{2147483647}', '{0.5}', 'hellinger')", "54000", "31 predicates"),
        ("repair_batch(NULL, '{1}', '{0.5}')", "22004", "problems"),
        ("repair_batch('{1}', '{NULL}', '{0.5}')", "22004", "conjuncts"),
        ("repair_batch('{1}', '{1,2}', '{0.5,0.5}')", "22023", "1 problem numbers but 2"),
        ("repair_batch('{{1}}', '{1}', '{0.5}')", "22023", "not an integer"),
        ("repair_batch('{4,9}', '{1,1}', '{0.5,2}')", "22023", "problem 9: selectivity 2.0"),
        ("repair_batch('{}', '{}', '{}', 'q2')", "22023", "unknown method"),
        ("combine('{1}', '{0.5}', NULL)", "22004", "target"),
        ("combine('{1}', '{0.5}', -1)", "22023", "target -1"),
        ("combine('{1}', '{0.5}', 1, 'q2')", "22023", "unknown method"),
        ("combine('{1}', '{0.5}', 2097150)", "54000", "21 predicates"),
        ("bounds('{1}', NULL, 1)", "22004", "selectivities"),
        ("bounds('{1}', '{NaN}', 1)", "22023", "selectivity nan"),
        ("bounds('{-3}', '{0.5}', 1)", "22023", "conjunct -3"),
        ("bounds('{1}', '{0.5}', 2097150)", "54000", "21 predicates"),
    ],
)
def test_bad_arguments(db, call, sqlstate, message):
    with pytest.raises(psycopg.Error, match=message) as caught:
        rows(db, call)
    assert caught.value.sqlstate == sqlstate


@pytest.mark.skipif(not missing_gpu(), reason="this machine has a GPU")
def test_without_a_gpu_cuda_is_refused_and_auto_imports_nothing(db):
    with pytest.raises(psycopg.errors.FeatureNotSupported, match="cuda is not available"):
        rows(db, f"repair({FACTS}, device => 'cuda')")
    large_enough = "array_fill(1048575, '{2000}'), array_fill(0.5::float8, '{2000}')"
    assert len(rows(db, f"repair({large_enough}, tolerance => 0.1)")) == 2000
    db.execute(
        "DO $$ import sys; assert not {'numpy', 'numba'} & set(sys.modules) $$ LANGUAGE plpython3u"
    )


def test_a_backend_reaches_the_cuda_kernels(server, extension_template):
    pytest.importorskip("numba_cuda")
    call = "repair('{1,3}', '{0.1,0.4}', 'qinf', 0.01, device => '%s')"
    with fresh_database(server, extension_template) as simulating:
        on_cpu = rows(simulating, call % "cpu")
        simulating.execute("""DO $$
import os, sys
from pg_quotsel.server.dependencies import own_packages
os.environ["NUMBA_ENABLE_CUDASIM"] = "1"
sys.setswitchinterval(1e-5)
with own_packages():
    from pg_quotsel.solvers.pdhgmp.gpu import launch
assert "numba_cuda" in launch.cuda.__file__
launch.THREADS_PER_BLOCK = 1
$$ LANGUAGE plpython3u""")
        on_gpu = rows(simulating, call % "cuda")
    assert on_gpu != on_cpu
    assert [row[2] for row in on_gpu] == pytest.approx([0.2, 0.2], rel=0.01)
    assert {row[4] for row in on_gpu} == {"converged"}


@pytest.mark.parametrize("name", LONG_SOLVES)
def test_statement_timeout_stops_a_solve_and_the_next_one_works(db, name):
    before = rows(db, f"repair({FACTS}, 'kl')")
    with (
        pytest.raises(psycopg.errors.QueryCanceled, match=r"^canceling statement"),
        db.transaction(),
    ):
        db.execute("SET LOCAL statement_timeout = 50")
        db.execute(LONG_SOLVES[name])
    assert rows(db, f"repair({FACTS}, 'kl')") == before


def test_a_cancel_stops_a_solve(db):
    timer = threading.Timer(0.2, db.cancel)
    timer.start()
    with pytest.raises(psycopg.errors.QueryCanceled, match="user request"):
        db.execute(LONG_SOLVES["batch"])
    timer.join()
