import json
import os
from dataclasses import replace
from importlib.util import cache_from_source
from pathlib import Path

import pytest

from pg_quotsel.deploy import installer
from pg_quotsel.deploy.account import server_account
from pg_quotsel.deploy.cache import open_cache
from pg_quotsel.deploy.prefix import create_prefix
from pg_quotsel.deploy.sources import read_sources
from pg_quotsel.errors import QuotselError
from pg_quotsel.native import manifest
from tests.deploy.support import list_tree, pg_quotsel


def install(prefix, place_dependencies=Path.mkdir):
    """Install with no dependencies, whose copying the tests outside the checkout cover."""
    with open_cache() as cache:
        installer.install(prefix, cache, every_cpu=False, place_dependencies=place_dependencies)


def test_uninstall_removes_exactly_what_install_added(prefix, public_folder):
    (prefix.extension_folder / "pg_quotsel--local.sql").write_text("-- the DBA's own")
    before = list_tree(public_folder)
    install(prefix)
    added = list_tree(public_folder) - before
    assert {prefix.hook_library, prefix.extension_folder / "pg_quotsel.control"} <= added

    result = pg_quotsel("uninstall", "--pg-config", prefix.pg_config)
    assert result.returncode == 0
    assert "shared_preload_libraries" in result.stdout
    assert list_tree(public_folder) == before


def test_uninstall_with_nothing_installed_says_so(prefix):
    result = pg_quotsel("uninstall", "--pg-config", prefix.pg_config)
    assert result.returncode == 0
    assert "is not installed" in result.stdout


def test_files_are_compiled_and_read_only_for_others_under_any_umask(prefix, public_folder):
    before = list_tree(public_folder)
    umask = os.umask(0o075)
    try:
        install(prefix)
    finally:
        os.umask(umask)
    added = list_tree(public_folder) - before
    assert {path.stat().st_mode & 0o777 for path in added} == {0o644, 0o755}
    assert {Path(cache_from_source(path)) for path in added if path.suffix == ".py"} <= added


def test_kernel_sources_keep_the_times_that_spare_backends_from_hashing(prefix):
    install(prefix)
    package = prefix.python_folder / "pg_quotsel"
    recorded = manifest.read(str(package / "native" / "_built"))["source"]
    assert recorded
    for name, _, modified, _ in recorded:
        assert (package / name).stat().st_mtime_ns == int(modified)


def test_upgrade_spares_the_mapped_library_and_drops_old_files(prefix):
    install(prefix)
    old_script = prefix.extension_folder / "pg_quotsel--0.1.sql"
    old_module = prefix.python_folder / "pg_quotsel" / "retired.py"
    old_script.touch()
    old_module.touch()
    (prefix.python_folder / "sql_files.json").write_text(json.dumps([old_script.name]))

    with prefix.hook_library.open("rb") as mapped:
        install(prefix)
        assert os.fstat(mapped.fileno()).st_ino != prefix.hook_library.stat().st_ino
        assert mapped.read() == prefix.hook_library.read_bytes()
    assert not old_script.exists()
    assert not old_module.exists()


def test_interrupted_upgrade_keeps_the_old_version(prefix, public_folder):
    def interrupt(folder):
        raise KeyboardInterrupt

    install(prefix)
    before = {path: path.lstat().st_ino for path in list_tree(public_folder)}
    with pytest.raises(KeyboardInterrupt):
        install(prefix, interrupt)
    assert {path: path.lstat().st_ino for path in list_tree(public_folder)} == before


def test_compiler_error_is_shown_and_installs_nothing(prefix, monkeypatch):
    sources = read_sources()
    broken = replace(sources, hook={"Makefile": b"$(error no way to build)"})
    monkeypatch.setattr(installer, "read_sources", lambda: broken)
    with pytest.raises(QuotselError, match="no way to build"):
        install(prefix)
    assert not prefix.hook_library.exists()


def test_prefix_leaves_out_an_installed_version(prefix, public_folder):
    install(prefix)
    second = create_prefix(prefix, public_folder / "second", server_account())
    assert not list(second.pkglibdir.glob("pg_quotsel*"))
    assert not list(second.extension_folder.glob("pg_quotsel*"))
