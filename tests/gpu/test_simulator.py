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


def objective(method, repaired):
    quotients = [max(b / y, y / b) for b, y in zip(PAPER_B, repaired, strict=True)]
    return sum(quotients) if method == "q1" else max(quotients)


def test_both_kernels_agree_with_the_cpu_in_the_simulator(host_as_gpu):
    # Eighteen iterations take in a restart. More would only be slow.
    requests = [
        {"problems": problems, "method": method, "max_iterations": 18, "block_atoms": block_atoms}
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
        method = request["method"]
        on_host = repair_batch(request["problems"], method, max_iterations=18, device="cuda")
        for answer, compiled in zip(answers, on_host, strict=True):
            assert (answer["status"], answer["iterations"]) == (
                compiled.status,
                compiled.iterations,
            )
            assert answer["repaired"] == pytest.approx(list(compiled.repaired), rel=1e-9)
            assert answer["gap"] == pytest.approx(compiled.gap, rel=1e-6)
        (on_cpu,) = repair_batch([PAPER], method, device="cpu")
        excess = objective(method, answers[0]["repaired"]) / objective(method, on_cpu.repaired) - 1
        assert -1e-6 < excess <= min(answers[0]["gap"], 0.2)
