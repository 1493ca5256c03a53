"""Run by test_simulator.py in a process of its own, since Numba picks the simulator on import."""

import json
import sys

from pg_quotsel import repair_batch
from pg_quotsel.solvers.pdhgmp.gpu import launch

# The simulator starts a Python thread for each CUDA thread, and spins while it waits for them.
launch.THREADS_PER_BLOCK = 2
sys.setswitchinterval(1e-5)
answers = []
for request in json.load(sys.stdin):
    launch.BLOCK_ATOMS = request.pop("block_atoms")
    repairs = repair_batch(**request, device="cuda")
    answers.append([vars(each) | {"repaired": list(each.repaired)} for each in repairs])
json.dump(answers, sys.stdout)
