import pytest


@pytest.fixture
def host_as_gpu(monkeypatch):
    """Make the CPU stand in for a GPU, and return the list of the solves that it is given."""
    pytest.importorskip("numba_cuda")
    from pg_quotsel.solvers.pdhgmp.gpu import choice, launch
    from tests.gpu.host import HostSolve

    solves = []
    monkeypatch.setattr(choice, "missing_gpu", lambda: None)
    monkeypatch.setattr(
        launch, "DeviceSolve", lambda arrays: solves.append(HostSolve(arrays)) or solves[-1]
    )
    return solves
