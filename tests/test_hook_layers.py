"""In the planner hook, calls run one way."""

import graphlib
import re
from pathlib import Path

HOOK = Path(__file__).parent.parent / "planner_hook"
FOLDERS = """inspect upkeep guard lessons query paths positions join derived model scan clauses
    store python base"""
LAYERS = ["", *FOLDERS.split()]
# PostgreSQL's style starts a definition's line with a function's name, or with a variable's type.
DEFINITION = re.compile(r"^(?:(qs_\w+)\(|(?!static|extern)\w+[ \t*]+(qs_\w+)(?: =|;))", re.M)


def code_of(path):
    return re.sub(r'/\*.*?\*/|"qs_\w+"', "", path.read_text(), flags=re.S)


def depth(path):
    return LAYERS.index("/".join(path.relative_to(HOOK).parts[:-1]))


def uses():
    """Return, for each C file, the others whose functions or variables it names."""
    codes = {path: code_of(path) for path in HOOK.rglob("*.c")}
    homes = {a or b: path for path, code in codes.items() for a, b in DEFINITION.findall(code)}
    return {
        path: {homes[name] for name in re.findall(r"\bqs_\w+", code) if name in homes} - {path}
        for path, code in codes.items()
    }


def test_no_file_uses_a_higher_folder():
    graph = uses()
    assert HOOK / "base/settings.c" in graph[HOOK / "hooks.c"]
    assert [(a, b) for a, used in graph.items() for b in used if depth(b) < depth(a)] == []


def test_no_files_call_each_other_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(uses()).static_order())) == len(uses())


def test_no_file_includes_a_higher_header():
    included = [
        (path, HOOK / name)
        for path in HOOK.rglob("*.[ch]")
        for name in re.findall(r'#include "(.+)"', code_of(path))
        if (HOOK / name).exists()
    ]
    assert included
    assert [pair for pair in included if depth(pair[1]) < depth(pair[0])] == []
