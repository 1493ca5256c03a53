"""What a NumPy user expects of the package, and the paths that the manual has named."""

import importlib
import re
from array import array
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest

import pg_quotsel as q
from pg_quotsel import operators

MASKS, GIVEN = [1, 2, 3], [0.1, 0.2, 0.4]
EYE = np.eye(3)


def test_all_lists_the_documented_names():
    namespace = {}
    exec("from pg_quotsel import *", namespace)
    assert set(namespace) - {"__builtins__"} == set(q.__all__) == set(q._MODULE_OF)
    assert set(q.__all__) < set(dir(q))
    manual = (Path(__file__).parents[2] / "docs/developers/python.md").read_text()
    assert [name for name in q.__all__ if not re.search(rf"`{name}\b", manual)] == []


def test_the_version_is_the_distributions_and_the_extensions():
    control = (Path(__file__).parents[2] / "sql/pg_quotsel.control").read_text()
    assert q.__version__ == metadata.version("pg_quotsel")
    assert f"default_version = '{q.__version__.rpartition('.')[0]}'" in control


@pytest.mark.parametrize(
    "path",
    [
        "devices:repair_batch",
        "native.build:build_library",
        "native.library:describe",
        "native.library:watch_interrupts",
        "native.solve:METHODS",
        "native.solve:repair",
        "kernels:KERNEL_MODULES",
        "kernels.layout:PREAMBLE_BYTES",
        "solvers.primal_dual:iterate",
        "operators:q_shrink",
    ],
)
def test_a_path_that_release_1_0_documented_still_imports(path):
    module, name = path.split(":")
    assert hasattr(importlib.import_module(f"pg_quotsel.{module}"), name)


@pytest.mark.parametrize(
    "call",
    [
        lambda facts: q.repair(*facts).repaired,
        lambda facts: q.repair(*facts, method="kl").repaired,
        lambda facts: q.repair_batch([facts])[0].repaired,
        lambda facts: q.fit(2, *facts).selectivities,
    ],
)
@pytest.mark.parametrize("position", range(3))
def test_arrays_come_out_when_they_went_in(call, position):
    facts = [MASKS, GIVEN, [1, 2, 3]]
    plain = call(facts)
    facts[position] = np.repeat(facts[position], 2)[::2]
    result = call(facts)
    assert (type(plain), type(result), result.dtype) == (array, np.ndarray, np.float64)
    assert result.flags.writeable
    assert result.tolist() == plain.tolist()


@pytest.mark.parametrize(
    ("solve", "given"), [(q.repair_quotients, GIVEN), (q.repair_quotients_batch, [GIVEN])]
)
def test_method_is_another_name_for_norm(solve, given):
    for options in ({"method": "qinf"}, {"norm": "qinf"}, {"method": "qinf", "norm": "qinf"}):
        assert solve(MASKS, given, **options).objective == pytest.approx(2)
    with pytest.raises(q.InvalidInput, match="method 'q1' and norm 'qinf' differ"):
        solve(MASKS, given, method="q1", norm="qinf")
    with pytest.raises(q.InvalidInput, match="unknown method 'kl': use one of q1, qinf"):
        solve(MASKS, given, method="kl")


@pytest.mark.parametrize("algorithm", ["auto", "pdhg", "pdhgmp", "interior_point"])
def test_a_result_names_its_algorithm(algorithm):
    runs = "interior_point" if algorithm == "interior_point" else "pdhgmp"
    for result in (
        q.repair(MASKS, GIVEN, algorithm=algorithm),
        q.repair_batch([(MASKS, GIVEN)], algorithm=algorithm)[0],
        q.combine(MASKS, GIVEN, 3, algorithm=algorithm),
        q.combine(MASKS, GIVEN, 7, algorithm=algorithm),
        q.repair_quotients(MASKS, GIVEN, algorithm=algorithm),
        q.repair_quotients_batch(MASKS, [GIVEN], algorithm=algorithm),
    ):
        assert result.algorithm == runs
    assert q.combine([1, 2], [0.5, 0.5], 3, algorithm=algorithm).algorithm == "none (consistent)"


@pytest.mark.parametrize(
    "call",
    [
        lambda b: q.repair(MASKS, b),
        lambda b: q.repair(MASKS, GIVEN, b),
        lambda b: q.repair((b * 10).astype(int), GIVEN),
        lambda b: q.repair_batch([(MASKS, b)]),
        lambda b: q.combine(MASKS, b, 3),
        lambda b: q.bounds(MASKS, b, 3),
        lambda b: q.fit(2, MASKS, b),
        lambda b: q.fit(2, [], [], prior=np.ma.append(b, 1)),
        lambda b: q.repair_quotients(MASKS, b),
        lambda b: q.repair_quotients_batch(MASKS, [b, b]),
        lambda b: q.repair_quotients_batch(MASKS, [GIVEN], b),
        lambda b: q.max_entropy(2, MASKS, b),
        lambda b: q.repair_matrix(EYE, b),
        lambda b: q.repair_matrix(EYE * b, GIVEN),
        lambda b: q.max_entropy_matrix(EYE, b),
        lambda b: q.fit_least_squares(EYE, b, entropy_weight=1),
        lambda b: q.linear_programme(b, EYE, GIVEN),
        lambda b: q.MaskMatrix((b * 10).astype(int)),
        lambda b: q.InfimalConvolution(0, b, 1, 0, 1),
        lambda b: q.InfimalConvolution(0, GIVEN, 1, 0, 1)(b),
        lambda b: operators.quotient(b),
        lambda b: operators.q_shrink(1, b),
        lambda b: operators.prox_qinf(b, 1),
        lambda b: operators.prox_divergence("kl", b, 1),
        lambda b: operators.Divergence("kl")(b, 1),
    ],
)
def test_a_masked_value_is_refused_and_an_empty_mask_is_not(call):
    call(np.ma.array(GIVEN, mask=False))
    with pytest.raises(q.InvalidInput, match="must have no masked values"):
        call(np.ma.array(GIVEN, mask=[False, True, False]))
