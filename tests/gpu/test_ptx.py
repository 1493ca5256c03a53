import shutil
import subprocess
import sysconfig
from pathlib import Path
from types import SimpleNamespace

import numba
import pytest

from pg_quotsel.solvers.arguments import Facts

pytest.importorskip("numba_cuda")

from numba import cuda

from pg_quotsel.solvers.pdhgmp.gpu import launch
from pg_quotsel.solvers.pdhgmp.gpu.packing import pack


def find_ptxas():
    in_wheel = Path(sysconfig.get_path("purelib"), "nvidia", "cuda_nvcc", "bin")
    return shutil.which("ptxas", path=in_wheel) or shutil.which("ptxas")


@pytest.mark.parametrize(
    ("kernel", "arguments", "barriers"),
    [(launch.in_blocks, ((1, 2), (3, 4)), True), (launch.across_grid, (1, 2), False)],
    ids=["in_blocks", "across_grid"],
)
def test_a_kernel_compiles_and_assembles(kernel, arguments, barriers, tmp_path, monkeypatch):
    # Numba asks the current device what to compile a called function for.
    device = SimpleNamespace(compute_capability=(7, 5))
    monkeypatch.setattr("numba.cuda.dispatcher.get_current_device", lambda: device)
    state = pack([Facts([1, 2], [0.5, 0.5])], 2, 0, 1e-6)
    ptx, _ = cuda.compile_ptx(kernel, tuple(map(numba.typeof, (state, *arguments))), cc=(7, 5))
    assert ".entry" in ptx
    assert ("bar.sync" in ptx or "barrier.sync" in ptx) == barriers
    if ptxas := find_ptxas():
        (tmp_path / "kernel.ptx").write_text(ptx)
        subprocess.run(
            [ptxas, "-arch=sm_75", "kernel.ptx", "-o", "kernel.cubin"], cwd=tmp_path, check=True
        )
        assert (tmp_path / "kernel.cubin").read_bytes().startswith(b"\x7fELF")
