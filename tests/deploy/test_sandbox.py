"""The Python interface of the sandbox."""

from pathlib import Path

import psutil
import psycopg
import pytest

from pg_quotsel.deploy.sandbox import Sandbox
from tests.deploy.support import COMBINE, root_only


def value(connection, query):
    return connection.execute(query).fetchone()[0]


def test_server_is_private_and_preloads_the_library(server, plain_db):
    assert value(plain_db, "SHOW shared_preload_libraries") == "pg_quotsel"
    assert value(plain_db, "SHOW server_encoding") == "UTF8"
    assert value(plain_db, "SHOW listen_addresses") == ""
    assert server.socket_folder.stat().st_mode & 0o777 == 0o700
    library_folder = value(plain_db, "SELECT setting FROM pg_config WHERE name = 'PKGLIBDIR'")
    assert Path(library_folder).is_relative_to(server.folder)


@root_only
def test_root_is_dropped(server):
    postmaster = psutil.Process(server.server_pid)
    assert 0 not in (*postmaster.uids(), *postmaster.gids())


def test_users_own_connection_variables_are_left_out(server, monkeypatch):
    monkeypatch.setenv("PGSERVICE", "production")
    monkeypatch.setenv("PGPASSWORD", "secret")
    assert not {"PGSERVICE", "PGPASSWORD"} & set(server.environment())


def test_settings_and_server_environment_arrive_as_text():
    text = "it's a \\ # test\nport = 1"
    with Sandbox({"my.note": text}, server_environment={"NOTE": text}, hook_only=True) as box:
        with box.connect() as connection:
            assert value(connection, "SHOW my.note") == text
        with box.connect() as connection:
            connection.execute("CREATE TABLE shown (hex text)")
            connection.execute("""COPY shown FROM PROGRAM 'printf %s "$NOTE" | basenc --base16'""")
            assert bytes.fromhex(value(connection, "TABLE shown")).decode() == text


def test_tcp_needs_the_password():
    with Sandbox(tcp=True, hook_only=True) as box:
        with box.connect(host="127.0.0.1", password=box.password) as connection:
            assert value(connection, "SHOW listen_addresses") == "127.0.0.1"
        with pytest.raises(psycopg.OperationalError, match="authentication failed"):
            box.connect(host="127.0.0.1", password="wrong")


def test_data_outlives_a_crash_and_a_restart():
    with Sandbox(hook_only=True) as box:
        with box.connect() as connection:
            connection.execute("CREATE TABLE kept AS SELECT 7")
        for end in (box.kill, box.stop):
            end()
            box.start()
        with box.connect() as connection:
            assert value(connection, "TABLE kept") == 7
        assert box.log_path.read_text().count("automatic recovery in progress") == 1


def test_standby_streams_and_ends_with_the_sandbox():
    settings = {"synchronous_standby_names": "*", "synchronous_commit": "remote_apply"}
    with Sandbox(settings, hook_only=True) as box:
        standby = box.standby()
        with box.connect() as primary, standby.connect() as replica:
            primary.execute("CREATE TABLE streamed AS SELECT 7")
            assert value(replica, "SELECT pg_is_in_recovery()")
            assert value(replica, "TABLE streamed") == 7
        pids = [box.server_pid, standby.server_pid]
    assert not any(map(psutil.pid_exists, pids))
    assert not box.folder.exists()


def test_hook_alone_loads_without_the_python_package():
    with Sandbox(hook_only=True) as box, box.connect() as connection:
        assert value(connection, "SHOW shared_preload_libraries") == "pg_quotsel"
        assert not box.prefix.python_folder.exists()


def test_server_runs_under_address_sanitizer(sanitizer_options):
    with Sandbox(**sanitizer_options) as box, box.connect() as connection:
        connection.execute("CREATE EXTENSION pg_quotsel CASCADE")
        assert value(connection, COMBINE) == 0.25
        assert b"__asan_init" in box.prefix.hook_library.read_bytes()
        assert "AddressSanitizer" not in box.log_path.read_text()
