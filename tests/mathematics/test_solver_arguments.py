import math
import re

import numpy as np
import pytest

from pg_quotsel import InvalidInput, TooLarge, combine, fit, repair, repair_batch
from pg_quotsel.solvers.max_entropy import max_entropy
from pg_quotsel.solvers.quotient_repair import repair_quotients, repair_quotients_batch

TWENTY_ONE = [1 << i for i in range(21)], [0.5] * 21
WIDE = range(1, 3000), [0.5] * 2999

INVALID = {
    "selectivity nan": lambda: repair([1], [math.nan]),
    "selectivity 1.5": lambda: fit(1, [1], [1.5]),
    "selectivity -0.1": lambda: combine([1], [-0.1], 1),
    "selectivity None": lambda: repair([1, 2], [0.5, None]),
    "conjunct -1 is negative": lambda: repair([-1], [0.5]),
    "conjunct -2 is negative": lambda: combine([-2], [0.5], 1),
    "conjunct -3 is negative": lambda: repair_quotients([-3], [0.5]),
    "conjunct 1.5": lambda: repair([1.5], [0.5]),
    f"conjunct {2**63}": lambda: repair([2**63], [0.5]),
    "conjunct 4 has a bit": lambda: fit(2, [4], [0.5]),
    "not None": lambda: repair(None, [0.5]),
    "not b'12345678'": lambda: repair(b"12345678", [0.5]),
    "2 conjuncts but 1 selectivities": lambda: repair([1, 2], [0.5]),
    "1 conjuncts but 0 weights": lambda: fit(1, [1], [0.5], []),
    "weight 0.0": lambda: repair([1], [0.5], [0]),
    "weight inf": lambda: fit(1, [1], [0.5], [math.inf]),
    "method 'q2'": lambda: repair([1], [0.5], method="q2"),
    "tolerance 0": lambda: repair([1], [0.5], tolerance=0),
    "tolerance None": lambda: repair([1], [0.5], tolerance=None),
    "max_iterations -1": lambda: repair([1], [0.5], max_iterations=-1),
    "target -1": lambda: combine([1], [0.5], -1),
    "predicates -1": lambda: fit(-1, [], []),
    "3 masses for 4 atoms": lambda: fit(2, [], [], prior=[1, 1, 1]),
    "prior mass -1.0": lambda: fit(1, [], [], prior=[1, -1]),
    "the prior has no mass": lambda: fit(1, [1], [0], prior=[0, 1]),
    "problem 1: selectivity 2.0": lambda: repair_batch([([1], [0.5]), ([1], [2])]),
    "problem 1: selectivity 3.0": lambda: repair_quotients_batch([1], [[0.5], [3]], threads=2),
    "weights do not fit": lambda: repair_quotients_batch([1], [[0.5]], [1, 2]),
    "threads must be": lambda: repair_quotients_batch([1], [[0.5]], threads=0),
    "must be integers": lambda: repair_quotients([1.0], [0.5]),
    "shape (1, 1)": lambda: max_entropy(1, [1], [[0.5]]),
    "algorithm 'simplex'": lambda: repair_quotients([1], [0.5], algorithm="simplex"),
    "the start has 2 atoms": lambda: repair_quotients([3], [1], start=repair_quotients([1], [1])),
}
TOO_LARGE = {
    "21 predicates": lambda: repair(*TWENTY_ONE),
    "22 predicates": lambda: combine(*TWENTY_ONE, 1 << 30),
    "60 predicates": lambda: fit(60, [], []),
    "62 predicates": lambda: repair_quotients([2**62 - 1], [0.5]),
    "70000 facts": lambda: repair([1] * 70000, np.ones(70000)),
    "2999 distinct conjuncts are": lambda: fit(12, *WIDE),
    "2999 distinct conjuncts": lambda: repair_quotients(*WIDE, algorithm="interior_point"),
}


@pytest.mark.parametrize("message", [*INVALID, *TOO_LARGE])
def test_bad_input_is_refused_by_value(message):
    with pytest.raises(InvalidInput, match=re.escape(message)) as caught:
        (INVALID | TOO_LARGE)[message]()
    assert isinstance(caught.value, TooLarge) == (message in TOO_LARGE)
    assert caught.value.sqlstate == ("54000" if message in TOO_LARGE else "22023")
