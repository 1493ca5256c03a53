"""Using the installed copies of NumPy and Numba without other PL/Python code seeing them.

A connection has one interpreter, so `sys.path` and `sys.modules` are shared with users' functions,
which may have a NumPy of their own. Ours are in both only while our code needs them.
"""

import os
import site
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from pg_quotsel.native.manifest import DEPENDENCY_FOLDER as FOLDER

# Read once, on import. A backend must not start threads.
_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}

_modules: dict[str, ModuleType] = {}
_finders = list(sys.meta_path)


def _swap_modules(names: set[str]) -> None:
    """Exchange the imported modules of these packages for those that were put aside."""
    global _modules
    imported = [name for name in sys.modules if name.partition(".")[0] in names]
    aside, _modules = _modules, {name: sys.modules.pop(name) for name in imported}
    sys.modules.update(aside)


@contextmanager
def own_packages() -> Iterator[None]:
    """Make imports find our packages. No function of a user's may run meanwhile."""
    if FOLDER in sys.path:
        yield
        return
    names = {name.partition(".")[0] for name in os.listdir(FOLDER)}
    path, finders, site_packages = sys.path[:], sys.meta_path[:], site.getsitepackages
    environment = {name: os.environ.get(name) for name in _ENVIRONMENT}
    is_first = not _modules
    _swap_modules(names)
    try:
        os.environ.update(_ENVIRONMENT)
        sys.path.insert(0, FOLDER)
        sys.meta_path[:] = _finders
        # The CUDA packages ask this where their libraries are.
        site.getsitepackages = lambda prefixes=None: [FOLDER]
        if is_first:
            # numba-cuda hooks into Numba through a .pth file.
            site.addsitedir(FOLDER)
        yield
    finally:
        _swap_modules(names)
        _finders[:] = sys.meta_path
        sys.path[:], sys.meta_path[:], site.getsitepackages = path, finders, site_packages
        for name, value in environment.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value
