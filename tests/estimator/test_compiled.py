"""The compiled estimator is the plain one, and the hook's headers are Python's declarations."""

import os
import sys

import numpy as np
import pytest

from pg_quotsel.errors import QuotselError
from pg_quotsel.estimator import combine
from pg_quotsel.estimator.answers import estimator
from pg_quotsel.estimator.protocol import SOURCE_COLUMN
from pg_quotsel.estimator.tuning import tuning
from scripts import headers
from tests.estimator.tables import answer, filtered, from_catalog, request, synopsis_of

IS_PLAIN = os.environ.get("NUMBA_DISABLE_JIT", "0") != "0"
PAIR = from_catalog(2, [(1, SOURCE_COLUMN, 0.1), (2, SOURCE_COLUMN, 0.2), (3, SOURCE_COLUMN, 0.3)])


@pytest.mark.parametrize("path", headers.HEADERS)
def test_a_header_is_up_to_date(path):
    assert (headers.HOOK / path).read_text() == headers.header(path), "run scripts/headers.py"


def functions_run_by(work):
    seen, before = set(), sys.getprofile()
    sys.setprofile(lambda frame, _event, _argument: seen.add(frame.f_code))
    try:
        work()
    finally:
        sys.setprofile(before)
    return seen


def test_a_debugger_sees_the_estimator_just_when_it_is_plain():
    assert combine.solve.__code__ in functions_run_by(request(PAIR).replay)
    assert (combine.solve.__code__ in functions_run_by(lambda: answer(PAIR))) == IS_PLAIN


@pytest.mark.skipif(IS_PLAIN, reason="nothing is compiled")
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(6))
def test_both_give_the_same_answers(seed):
    rng, scans = np.random.default_rng(seed), []
    for is_unique in (seed % 2 == 0, False, True):
        keys = rng.permutation(3000) if is_unique else (3000 * rng.random(5000) ** 3).astype(int)
        columns = keys, keys // 100, (keys + rng.integers(0, 900, len(keys))) // 300
        tests = {1: lambda values: values < 12, 2: lambda values: values % 3 > 0}
        scans.append(filtered(synopsis_of(*columns, rows=400), tests, 0.3))
    for asked in (
        request(scans[1]),
        request(*scans),
        request(*scans[:2]),
        request(*scans[:2], width=2),
        request(*scans[1:], group_by=(1, 2), rows=900, bounds=[{"bound": 3, "average": 1}]),
    ):
        plain, compiled = asked.replay(), asked.replay(compiled=True)
        assert plain.estimate == pytest.approx(compiled.estimate, rel=1e-3)
        assert [plain.matches, *plain.figures] == pytest.approx(
            [compiled.matches, *compiled.figures]
        )


def test_a_constant_is_read_at_run_time(monkeypatch):
    empty = from_catalog(1, [(1, SOURCE_COLUMN, 0.0)])
    with monkeypatch.context() as changes:
        changes.setattr(tuning, "least_rows", 7.0)
        estimator().reset()
        changed = answer(empty).estimate
    estimator().reset()
    assert [changed, answer(empty).estimate] == pytest.approx([7e-8, tuning.least_rows / 1e8])


def test_an_exception_comes_out_as_it_was_raised():
    scan = filtered(synopsis_of(np.arange(100)), {0: lambda values: values < 5})
    with pytest.raises(QuotselError, match="lacks a column"):
        answer(scan | {"predicates": [{"attnum": 9}]})
    assert answer(scan).estimate == pytest.approx(0.05)


def test_a_reply_may_be_larger_than_its_first_buffer():
    facts = [
        (mask << i, SOURCE_COLUMN, 0.5**size)
        for mask, size in ((1, 1), (3, 2))
        for i in range(16 - size)
    ]
    found = answer(from_catalog(15, facts), max_predicates=15)
    assert [len(numbers) for _, numbers in found.factors] == [2**15]
    assert found.estimate == pytest.approx(0.5**15, rel=0.01)
