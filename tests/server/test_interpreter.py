"""Connections inherit the postmaster's interpreter, and survive its absence."""

import subprocess
import sys

import pytest
from psycopg.errors import ObjectNotInPrerequisiteState, QueryCanceled

from pg_quotsel.deploy.sandbox import Sandbox
from tests.server.plans import (
    CORRELATED,
    PAIR,
    UNCORRECTED,
    assert_mended,
    estimate,
    explained,
    prepare,
    value,
)

IS_IMPORTED = """CREATE FUNCTION is_imported() RETURNS bool LANGUAGE plpython3u AS $$
import sys
return "pg_quotsel" in sys.modules and plpy.execute("SELECT true AS ok")[0]["ok"]
$$"""
QUERIES = (
    PAIR,
    "SELECT * FROM t x JOIN t y USING (id) WHERE x.a = 1 AND x.b = 1",
    "SELECT a, b FROM t GROUP BY a, b",
)
# The first estimate meets this just before its kernel, and each that fails is noted.
ONCE = """DO LANGUAGE plpython3u $$
import ctypes, os, signal
from pg_quotsel.estimator.answers import Estimator
from pg_quotsel.server.runtime import pending
enter, events, GD["errors"] = Estimator._enter, [lambda: {}], []
def entering(*arguments):
    try:
        events and events.pop()()
        enter(*arguments)
    except Exception as error:
        GD["errors"].append(type(error).__name__)
        raise
Estimator._enter = entering
$$"""
EMBEDDER = """
#include "postgres.h"
#include "fmgr.h"
PG_MODULE_MAGIC;
extern int PyImport_AppendInittab(const char *, void *);
extern void Py_Initialize(void), PyInit_plpy(void);
void _PG_init(void) { PyImport_AppendInittab("plpy", PyInit_plpy); Py_Initialize(); }
"""


def compiled(db):
    """Return the functions that PL/Python has compiled in this connection."""
    statement = "SELECT ident FROM pg_backend_memory_contexts WHERE name = 'PL/Python function'"
    return {name for (name,) in db.execute(statement)}


def run_python(db, source):
    db.execute(f"DO LANGUAGE plpython3u $$\n{source}\n$$")


def test_a_first_plan_compiles_nothing_and_gives_what_plpython_does(correlated, connect):
    fresh = connect()
    rows = [estimate(fresh, query) for query in QUERIES]
    assert compiled(fresh) == set()
    assert rows == [estimate(correlated, query) for query in QUERIES]
    assert "_estimate" in compiled(correlated)
    assert_mended(fresh, PAIR)


@pytest.mark.parametrize(
    ("event", "error"),
    [("1 / 0", "ZeroDivisionError"), ("setattr(pending, 'value', 1)", "Interrupted")],
)
def test_a_direct_call_that_fails_is_repeated_through_plpython(correlated, connect, event, error):
    fresh = connect()
    fresh.execute(ONCE.format(event))
    assert_mended(fresh, PAIR)
    assert "_estimate" in compiled(fresh)
    run_python(fresh, f"assert GD['errors'] == ['{error}'], GD")


def test_a_cancel_stops_a_direct_calls_kernel(correlated, connect):
    fresh = connect()
    fresh.execute(ONCE.format("os.kill(os.getpid(), signal.SIGINT)"))
    with pytest.raises(QueryCanceled):
        estimate(fresh, PAIR)
    run_python(fresh, "assert GD['errors'] == ['Interrupted'], GD")
    assert_mended(fresh, PAIR)
    assert compiled(fresh) == set()


def test_direct_calls_collect_no_garbage_and_leave_none(correlated, connect):
    fresh = connect(options="-c quotsel.guard=on")
    run_python(
        fresh,
        """import gc
from pg_quotsel.guard import review
GD["collecting"], review_all = [], review.review_all
review.review_all = lambda *given: (GD["collecting"].append(gc.isenabled()), review_all(*given))[1]
gc.collect()""",
    )
    for n in range(100):
        fresh.execute(f"SELECT count(*) FROM t WHERE a = {n % 10} AND b < {n}")
    assert compiled(fresh) == set()
    run_python(
        fresh,
        """import gc
assert gc.isenabled() and GD["collecting"] and not any(GD["collecting"]), GD
assert gc.collect() == 0""",
    )


def test_the_postmaster_makes_no_callback(db, connect):
    """Where writable code is forbidden, backends would share libffi's and overwrite it."""
    run_python(
        connect(),
        """import ctypes, gc
gc.unfreeze()
control = ctypes.CFUNCTYPE(None)(print)
assert sum(type(found).__name__ == "CThunkObject" for found in gc.get_objects()) == 1""",
    )


@pytest.fixture(scope="module")
def own_server():
    with Sandbox({"fsync": False, "quotsel.max_planning_time": "1min"}) as box:
        with box.connect() as db:
            db.execute(f"CREATE EXTENSION pg_quotsel CASCADE; {IS_IMPORTED}")
            prepare(db, CORRELATED)
        yield box


def restart(box, **environment):
    box.stop()
    box._server_environment = environment
    box.start()


def restart_with_sitecustomize(box, source):
    path = box.prefix.sharedir / "sitecustomize.py"
    path.write_text(source)
    path.chmod(0o644)
    restart(box, PYTHONPATH=str(path.parent))


def assert_each_connection_imports(box):
    with box.connect() as db:
        assert not value(db, "SELECT is_imported()")
        assert_mended(db, PAIR)


def test_a_package_that_is_installed_again_replaces_the_inherited_one(own_server):
    restart(own_server)
    with own_server.connect() as db:
        assert value(db, "SELECT is_imported()")
    (own_server.prefix.python_folder / "pg_quotsel/native/_built/manifest.txt").chmod(0o644)
    with own_server.connect() as db:
        assert_mended(db, PAIR)
        assert "_estimate" in compiled(db)
        run_python(db, "import sys; assert 'pg_quotsel.server.preload' not in sys.modules")


def test_preloading_can_be_switched_off(own_server):
    with own_server.connect() as db:
        db.execute("ALTER SYSTEM SET quotsel.preload_python = off")
    restart(own_server)
    with own_server.connect() as db:
        db.execute("ALTER SYSTEM RESET quotsel.preload_python")
    assert_each_connection_imports(own_server)


def test_a_library_that_embeds_python_as_multicorn_does_crashes_nothing(own_server):
    prefix = own_server.prefix
    library = prefix.pkglibdir / "multicorn.so"
    library.unlink(missing_ok=True)  # a link to a real one
    headers = prefix.includedir_server.resolve()
    options = ["-shared", "-fPIC", f"-I{headers}", f"-I{headers.parent}", "-o", library, "-xc", "-"]
    subprocess.run(["cc", *options], input=EMBEDDER.encode(), check=True)
    library.chmod(0o755)
    try:
        restart(own_server)
        assert_each_connection_imports(own_server)
        with own_server.connect() as db:
            db.execute("LOAD 'plpython3'; LOAD 'multicorn'")
            is_corrected = estimate(db, PAIR) > 10 * UNCORRECTED
            assert is_corrected == (sys.version_info < (3, 12))
    finally:
        library.unlink()


def test_an_interpreter_with_a_thread_is_not_inherited(own_server):
    thread = "threading.Thread(target=time.sleep, args=[9], daemon=True)"
    restart_with_sitecustomize(own_server, f"import threading, time\n{thread}.start()")
    assert "could not preload Python: RuntimeError: a thread" in own_server.log_path.read_text()
    assert_each_connection_imports(own_server)


def test_a_server_whose_python_cannot_start_still_runs_queries(own_server):
    restart(own_server, PYTHONHOME=str(own_server.folder / "nowhere"))
    with own_server.connect() as db:
        assert estimate(db, PAIR) == pytest.approx(UNCORRECTED, abs=1)
        with pytest.raises(ObjectNotInPrerequisiteState, match="could not start Python"):
            explained(db, PAIR, "reason")


def test_a_fatal_error_while_python_starts_is_no_panic(own_server):
    restart_with_sitecustomize(own_server, "import plpy\nplpy.fatal('out of luck')")
    with own_server.connect() as db:
        assert estimate(db, PAIR) == pytest.approx(UNCORRECTED, abs=1)
    log = own_server.log_path.read_text()
    assert "out of luck" in log
    assert "PANIC" not in log


def test_a_single_user_backend_starts_its_own(own_server):
    own_server.stop()
    output = subprocess.check_output(
        [own_server.postgres, "--single", "-D", own_server.data_folder,
         "-c", "shared_preload_libraries=pg_quotsel", "-c", "quotsel.max_planning_time=1min",
         "postgres"],
        input=f"SELECT is_imported()\nEXPLAIN {PAIR}\n",
        text=True,
        **own_server._process_options({}),
    )  # fmt: skip
    assert 'is_imported = "f"' in output
    assert int(output.partition("rows=")[2].split()[0]) == pytest.approx(500, rel=0.05)
