"""The build and the loader, on a copy of the package with two tiny kernel modules."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pg_quotsel
from pg_quotsel import fit, repair
from pg_quotsel.kernels import KERNEL_MODULES
from pg_quotsel.native import cpu, jit, library, manifest
from pg_quotsel.native.build.shared_library import build_library
from tests.mathematics.mask_problems import EXAMPLE_CONJUNCTS, EXAMPLE_SELECTIVITIES

PACKAGE = Path(pg_quotsel.__file__).parent
KERNEL = """
from pg_quotsel.kernels.primitives.entry import entry_point
from pg_quotsel.kernels.{name}_factor import FACTOR

@entry_point("f64*", "i64", returns="f64")
def {name}(values, index):
    return FACTOR * values[index]
"""
PROBE = """
import struct, sys
from pg_quotsel.native import library
usual = library.current().numba_context
library.current().numba_context = lambda: print("hook", "numba" in sys.modules) or usual()
print(library.kernel("first")(struct.pack("2d", 1, 7), 1), library.describe())
"""
needs_built_kernels = pytest.mark.skipif(
    not library.current().ahead_of_time, reason=library.describe()
)


def python(root, *arguments, **variables):
    environment = {**os.environ, "XDG_CACHE_HOME": str(root / "cache"), "PYTHONPATH": str(root)}
    environment |= variables
    command = [sys.executable, "-B", *arguments]
    return subprocess.check_output(command, cwd=root, env=environment, text=True)


def build(root):
    python(root, "-m", "pg_quotsel.native.build")
    built = root / "pg_quotsel/native/_built"
    return {path.name: path.stat().st_mtime_ns for path in built.glob("*.*o")}


@pytest.fixture(scope="module")
def pristine(tmp_path_factory):
    root = tmp_path_factory.mktemp("native")
    shutil.copytree(PACKAGE, root / "pg_quotsel", ignore=shutil.ignore_patterns("_built", "__py*"))
    kernels = root / "pg_quotsel/kernels"
    (kernels / "__init__.py").write_text('KERNEL_MODULES = ("kernels.first", "kernels.second")')
    for name in ("first", "second"):
        (kernels / f"{name}.py").write_text(KERNEL.format(name=name))
        (kernels / f"{name}_factor.py").write_text("FACTOR = 2")
    build(root)
    return root


@pytest.fixture
def root(pristine, tmp_path):
    # Copied without the times, as an installer might.
    return Path(shutil.copytree(pristine, tmp_path / "copy", copy_function=shutil.copy))


def test_a_change_falls_back_to_the_jit_until_its_module_is_rebuilt(root):
    assert python(root, "-c", PROBE).startswith("14.0 compiled ahead of time")
    before = build(root)
    assert build(root) == before

    (root / "pg_quotsel/kernels/first_factor.py").write_text("FACTOR = 3")
    assert python(root, "-c", PROBE).startswith(
        "hook False\n21.0 JIT, because kernels/first_factor.py has changed"
    )
    assert list((root / "cache/pg_quotsel").rglob("kernels.first-*.o"))
    after = build(root)
    assert [name.split("-")[0] for name, _ in before.items() & after.items()] == ["kernels.second"]
    assert len(after) == len(before)
    assert python(root, "-c", PROBE).startswith("21.0 compiled ahead of time")


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        (r"(library .*)", r"\1 warp_drive", "can run none of the libraries"),
        (r"(library \S+) \S+", r"\1 vax", "which are for vax"),
        (r"library \S+", "library lock", "cannot be loaded"),
        (r"(?s).*", "rubbish", "cannot be loaded"),
    ],
)
def test_a_library_that_does_not_fit_is_not_loaded(pristine, tmp_path, old, new, reason):
    folder = Path(shutil.copytree(pristine / "pg_quotsel/native/_built", tmp_path / "built"))
    record = folder / manifest.FILE_NAME
    record.write_text(re.sub(old, new, re.sub(r"source .*\n", "", record.read_text()), count=1))
    loaded = library.Library(str(folder))
    assert not loaded.ahead_of_time
    assert loaded.description.startswith("JIT, because")
    assert reason in loaded.description


@pytest.mark.skipif("avx2" not in cpu.features(), reason="the CPU has no AVX2")
def test_the_best_level_that_the_cpu_has_is_loaded(root):
    python(root, "-m", "pg_quotsel.native.build", "--every-cpu")
    levels = {"": cpu.best_target()[0], "-AVX2": "x86-64-v2", "-SSE4_2": "x86-64"}
    for lacking, level in levels.items():
        printed = python(root, "-c", PROBE, GLIBC_TUNABLES=f"glibc.cpu.hwcaps={lacking}")
        assert printed.startswith(f"14.0 compiled ahead of time for {level}:")


def test_a_process_that_outlives_an_upgrade_starts_no_old_kernel(root):
    upgrade = """
import pathlib, subprocess, sys
from pg_quotsel.native import library
library.current()
pathlib.Path("pg_quotsel/kernels/first_factor.py").write_text("FACTOR = 3")
subprocess.check_output([sys.executable, "-B", "-m", "pg_quotsel.native.build"])
try: library.kernel("first")
except Exception as error: print(error)
"""
    assert python(root, "-c", upgrade) == "pg_quotsel was upgraded or removed: restart the server\n"


def test_a_missing_library_is_reported(tmp_path):
    assert "manifest.txt is missing" in library.Library(str(tmp_path)).description


def test_numba_caches_only_where_others_cannot_write(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    folder = jit.private_cache_folder("key")
    assert folder.stat().st_mode & 0o077 == 0
    folder.parent.chmod(0o777)
    assert jit.private_cache_folder("key") is None


@needs_built_kernels
def test_planning_imports_nothing_heavy():
    script = """
import sys
from pg_quotsel import combine
combine([1, 2, 3], [0.1, 0.2, 0.3], 7)
print(*sys.modules)
"""
    imported = set(python(PACKAGE.parent, "-S", "-c", script).split())
    assert "pg_quotsel.solvers.combine" in imported
    assert not imported & {
        "numpy",
        "numba",
        "typing",
        "dataclasses",
        "enum",
        "re",
        "json",
        "pathlib",
    }


@needs_built_kernels
@pytest.mark.skipif(not {"avx2", "fma"} <= cpu.features(), reason="the CPU has no AVX2")
@pytest.mark.parametrize("module", ["entropy.entry", "pdhgmp.driver", "interior_point.entry"])
def test_the_kernels_are_vector_code(module):
    (code,) = Path(library.BUILT_FOLDER).glob(f"solvers.{module}-*.o")
    assembly = subprocess.check_output(["objdump", "-d", code], text=True)
    wide = re.findall(r"\bv(?:fn?m(?:add|sub)\d+|add|sub|mul|div)pd .*%[yz]mm", assembly)
    narrow = re.findall(r"\bv(?:fn?m(?:add|sub)\d+|add|sub|mul|div)sd ", assembly)
    assert len(wide) > len(narrow) / 2


@pytest.mark.slow
@pytest.mark.parametrize("llvm_cpu", [None, "generic"], ids=["jit", "baseline CPU"])
def test_every_way_of_compiling_gives_the_same_answers(llvm_cpu, tmp_path, monkeypatch):
    def answers():
        facts = EXAMPLE_CONJUNCTS, EXAMPLE_SELECTIVITIES
        return [*repair(*facts).repaired, *fit(3, *facts, [30] * 6).selectivities]

    expected = answers()
    if llvm_cpu:
        build_library(tmp_path, KERNEL_MODULES, [(llvm_cpu, ())])
    other = library.Library(str(tmp_path))
    assert other.ahead_of_time == bool(llvm_cpu)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(library, "_library", other)
    monkeypatch.setattr(library, "_kernels", {})
    assert answers() == pytest.approx(expected, rel=1e-6)
