"""Short runs of the benchmarks that try to break things. `--sanitize` covers the other tests."""

import random

from benchmarks import random_queries, stress
from pg_quotsel.deploy.sandbox import Sandbox
from tests.estimator.fuzzing import damage
from tests.server.plans import counter, explained, prepare, value


def test_random_queries_return_the_same_rows(db):
    db.execute(random_queries.SETUP + "; SELECT quotsel.reset_activity()")
    tally = random_queries.compare(db, 1000, seed=1)
    assert tally["other_plan"] > 100
    assert tally["with_rows"] > 400
    assert counter(db, "error") == 0


def test_stress_and_a_crash_under_address_sanitizer(sanitizer_options):
    with Sandbox(stress.SETTINGS, tcp=True, **sanitizer_options) as box:
        run = stress.Stress(box)
        run.run(planners=6, seconds=10)
    assert run.faults == {}
    roles = ("plan", "standby", "manage", "write", "alter", "interrupt", "declare", "guard")
    assert min(run.tally[role] for role in roles) > 0
    assert run.tally["most tried at once"] > 0


def test_the_hook_survives_forged_synopses(db):
    prepare(
        db,
        (
            "CREATE TABLE t AS SELECT i, i / 9 AS a, (i / 9)::text AS s "
            "FROM generate_series(1, 2500) i"
        ),
    )
    db.execute("SELECT quotsel.enable('t', budget_kb => 64)")
    sound, rng = value(db, "SELECT data FROM quotsel._synopses"), random.Random(0)
    query = (
        "SELECT FROM t x JOIN t y USING (i) WHERE x.a < 50 AND x.s LIKE '1%' "
        "AND x.s > 'x' || x.a AND y.s = '7'"
    )
    corrected = 0
    for _ in range(300):
        db.execute("UPDATE quotsel._synopses SET data = %b", (damage(sound, rng),))
        corrected += "histogram" in str(explained(db, query, "facts")[0])
    assert 50 < corrected < 300
