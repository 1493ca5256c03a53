"""What an experiment says of a role under row-level security."""

import re

import pytest

from tests.experiment.support import SLOW, TWINS, log_of

POLICY = "blocked by a policy"
JOIN = SLOW.format(1)
LOGIN = 'we"b'


@pytest.fixture(scope="module", autouse=True)
def role(server):
    with server.connect() as db:
        db.execute('CREATE ROLE "we""b" LOGIN')


@pytest.fixture
def secured(db):
    db.execute(TWINS)
    for table in ("sent", "paid"):
        db.execute(f"""GRANT SELECT ON {table} TO PUBLIC; CREATE POLICY p ON {table} USING (id > 0);
            ALTER TABLE {table} ENABLE ROW LEVEL SECURITY""")
    return db


@pytest.fixture
def replay(secured, experiment):
    return lambda text, *options, **more: experiment(
        secured, log_of((LOGIN, text)), *options, name="server.json", **more
    )


def test_a_table_is_advised_only_once_its_role_can_gain(secured, replay):
    before = replay(JOIN, "--arm=oracle")
    assert before.results["advice"] == {"paid": POLICY, "sent": POLICY}
    assert "quotsel.enable" not in before.out
    assert f"The role {LOGIN} gets no correction on paid and sent" in before.out
    secured.execute(re.search("ALTER ROLE .*", before.out)[0])

    allowed = replay(JOIN, "--arm=oracle")
    assert "gets no correction" not in allowed.out
    secured.execute(re.search("SELECT quotsel.enable.*", allowed.out)[0])
    assert replay(JOIN, "--plan-only").results["summary"]["quotsel"]["changed"] == [1]


def test_the_role_itself_is_told_of_its_enabled_tables(secured, replay):
    secured.execute("SELECT quotsel.enable('sent'), quotsel.enable('paid')")
    outcome = replay(JOIN, "--plan-only", user=LOGIN)
    assert outcome.results["enabled"] == {"paid": True, "sent": True}
    assert outcome.results["advice"] == {"paid": POLICY, "sent": POLICY}
    assert "SET quotsel.allow_leakproof = on" in outcome.report


def test_a_role_that_cannot_log_in_has_no_setting_of_its_own(secured, experiment):
    secured.execute("CREATE ROLE tenants; ALTER ROLE tenants SET quotsel.allow_leakproof = on")
    before = experiment(secured, JOIN, "--plan-only", "--role=tenants")
    secured.execute(re.search("ALTER DATABASE .*", before.out)[0])
    assert experiment(secured, JOIN, "--plan-only", "--role=tenants").queries[0]["allows_leakproof"]


def test_a_view_of_the_owners_is_under_no_policy(secured, replay):
    secured.execute(f"CREATE VIEW v AS {JOIN}; GRANT SELECT ON v TO PUBLIC")
    assert replay("TABLE v", "--plan-only").queries[0]["under_policy"] == []
    secured.execute("ALTER VIEW v SET (security_invoker)")
    assert replay("TABLE v", "--plan-only").queries[0]["under_policy"] == ["paid", "sent"]
