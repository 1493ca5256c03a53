import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from pg_quotsel.deploy.builds import build_hook, build_kernels
from pg_quotsel.deploy.cache import BuildCache, open_cache
from pg_quotsel.deploy.installation import find_installation
from pg_quotsel.deploy.sources import read_sources


def write_marker(folder):
    (folder / "marker").touch()


def test_concurrent_requests_build_once(tmp_path):
    builds = []
    together = threading.Barrier(8)

    def request(_):
        together.wait()
        return BuildCache(tmp_path).get("kind", "inputs", builds.append)

    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(request, range(8)))) == 1
    assert len(builds) == 1


def test_failed_build_is_not_kept(tmp_path):
    def fail(folder):
        write_marker(folder)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        BuildCache(tmp_path).get("kind", 1, fail)
    assert not list((tmp_path / "kind").iterdir())


def test_only_long_unused_entries_are_dropped(tmp_path):
    cache = BuildCache(tmp_path)
    unused, used = (cache.get("kind", inputs, write_marker) for inputs in (1, 2))
    for entry in (unused, used):
        os.utime(entry, (0, 0))
    cache.get("kind", 2, write_marker)
    new = cache.get("kind", 3, write_marker)
    assert set((tmp_path / "kind").iterdir()) == {used, new}


@pytest.mark.parametrize(("mode", "trusted"), [(0o755, True), (0o777, False)])
def test_cache_that_others_can_write_is_not_used(tmp_path, monkeypatch, mode, trusted):
    tmp_path.chmod(mode)
    monkeypatch.setenv("PG_QUOTSEL_CACHE", str(tmp_path))
    with open_cache() as cache:
        assert (cache.folder == tmp_path) == trusted


def test_hook_is_rebuilt_when_its_source_or_flags_change(tmp_path):
    def build(text, copt=""):
        hook = {"Makefile": b"all:\n\techo $(COPT) | cat a.c - >pg_quotsel.so", "a.c": text}
        return build_hook(BuildCache(tmp_path), find_installation(), hook, copt).read_text()

    assert [build(b"1"), build(b"2"), build(b"2", "-O0")] == ["1\n", "2\n", "2-O0\n"]


def test_kernels_are_not_rebuilt_for_other_python():
    package = read_sources().package
    with open_cache() as cache:
        edited = package | {"cli/main.py": b"# edited"}
        assert build_kernels(cache, edited) == build_kernels(cache, package)
