import ctypes

import numpy as np
import pytest

from pg_quotsel.native import library
from pg_quotsel.solvers.max_entropy import max_entropy
from pg_quotsel.solvers.quotient_repair import repair_quotients
from tests.mathematics.mask_problems import noisy_facts

FACTS = noisy_facts(np.random.default_rng(0), 5)
SOLVES = {
    "interior_point": lambda: repair_quotients(*FACTS, algorithm="interior_point"),
    "pdhg": lambda: repair_quotients(*FACTS, norm="qinf", algorithm="pdhg"),
    "fit": lambda: max_entropy(5, *FACTS, np.full(15, 100)),
}


class Cancelled(BaseException):
    pass


@pytest.fixture
def watch():
    flag = ctypes.c_int32()

    def install(callback, raised=True):
        flag.value = raised
        library.watch_interrupts(ctypes.addressof(flag), callback)

    yield install
    library.watch_interrupts(None, None)


@pytest.fixture(params=SOLVES)
def solve(request):
    return SOLVES[request.param]


def test_a_callback_that_returns_changes_nothing(watch, solve):
    expected, polls = solve(), []
    watch(lambda: polls.append(1), raised=False)
    solve()
    assert not polls
    watch(lambda: polls.append(1))
    np.testing.assert_array_equal(solve().atoms, expected.atoms)
    assert len(polls) > expected.iterations


def test_a_callback_that_raises_cancels_at_any_poll(watch, solve):
    expected, polls = solve(), []
    watch(lambda: polls.append(1))
    solve()
    for fatal in {*range(12), *range(0, len(polls), 17), len(polls) - 1}:
        seen = []

        def cancel(fatal=fatal, seen=seen):
            seen.append(1)
            if len(seen) > fatal:
                raise Cancelled

        watch(cancel)
        with pytest.raises(Cancelled):
            solve()
        assert len(seen) == fatal + 1
    watch(None)
    np.testing.assert_array_equal(solve().atoms, expected.atoms)


def test_a_callback_may_itself_solve(watch, solve):
    expected, inner = solve(), []

    def reenter():
        watch(reenter, raised=False)
        inner.append(repair_quotients([1, 3], [0.1, 0.4], norm="qinf").objective)

    watch(reenter)
    np.testing.assert_array_equal(solve().atoms, expected.atoms)
    assert inner == [pytest.approx(2)]
