"""Imports run one way."""

import ast
import re
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "pg_quotsel"
LAYERS = (
    *("cli", "advisor", "experiment", "deploy", "server", "guard", "estimator", "synopsis"),
    *("solvers", "operators", "native", "kernels", "arrays", "checks", "errors"),
)
# These only pass on names from the layers.
OUTSIDE = ("__init__.py", "devices.py", "kernels/layout.py", "native/solve.py")


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for parts in (f"{prefix}{alias.name}".split(".") for alias in node.names):
                if parts[0] == "pg_quotsel" and len(parts) > 1 and parts[1] in LAYERS:
                    yield parts[1]


def test_no_module_imports_a_higher_layer():
    upward = []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / name for name in OUTSIDE}:
        own = LAYERS.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        upward += [
            (str(path), layer) for layer in imported_layers(path) if LAYERS.index(layer) < own
        ]
    assert upward == []


def test_an_experiment_reads_then_measures_then_reports():
    for job, later in {"workload": "measure|report", "measure": "report"}.items():
        sources = [path.read_text() for path in (PACKAGE / "experiment" / job).glob("*.py")]
        assert sources
        assert not re.search(rf"pg_quotsel\.experiment\.({later})", "".join(sources))
