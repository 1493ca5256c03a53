import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from pg_quotsel import repair_batch
from tests.mathematics.loss_oracles import PAPER_B, PAPER_MASKS

PAPER = PAPER_MASKS, PAPER_B.tolist()
OTHER = [1, 2, 4, 7], [0.1, 0.2, 0.3, 0.25], [1.0, 2.0, 1.0, 3.0]


def worst_quotient(problem, repaired):
    return max(max(b / y, y / b) for b, y in zip(problem[1], repaired, strict=True))


def test_both_kernels_agree_with_the_cpu_in_the_simulator(host_as_gpu):
    requests = [
        {"problems": problems, "method": method, "tolerance": 3e-2, "block_atoms": block_atoms}
        for method in ("q1", "qinf")
        for problems, block_atoms in (([PAPER, OTHER], 8), ([PAPER], 4))
    ]
    output = subprocess.check_output(
        [sys.executable, Path(__file__).with_name("simulated.py")],
        input=json.dumps(requests),
        env=os.environ | {"NUMBA_ENABLE_CUDASIM": "1"},
        text=True,
    )
    for request, answers in zip(requests, json.loads(output), strict=True):
        arguments = request["problems"], request["method"], request["tolerance"]
        for answer, compiled in zip(answers, repair_batch(*arguments, device="cuda"), strict=True):
            assert (answer["status"], answer["iterations"]) == ("converged", compiled.iterations)
            assert answer["repaired"] == pytest.approx(list(compiled.repaired), rel=1e-9)
        (on_cpu,) = repair_batch([PAPER], request["method"], device="cpu")
        expected = pytest.approx(worst_quotient(PAPER, on_cpu.repaired), rel=0.15)
        assert worst_quotient(PAPER, answers[0]["repaired"]) == expected
