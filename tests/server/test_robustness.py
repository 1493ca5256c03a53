"""Short runs of the benchmarks that try to break things. `--sanitize` covers the other tests."""

from benchmarks import random_queries, stress
from pg_quotsel.deploy.sandbox import Sandbox
from tests.server.plans import counter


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
    assert min(run.tally[role] for role in ("plan", "manage", "alter", "interrupt", "declare")) > 0
