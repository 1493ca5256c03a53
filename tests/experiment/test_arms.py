"""The experiment's arms, through the command."""

import re
from pathlib import Path

import pytest

from pg_quotsel.cli.main import main
from tests.experiment.support import CORRELATED, JOIN, SCAN

GUIDE = Path(__file__).parents[2] / "docs/developers/experiments.md"


def test_default_arms_are_compared(shop, experiment):
    outcome = experiment(shop, f"{SCAN};\n{JOIN}")
    assert outcome.status == 0
    for index, query in enumerate(outcome.queries):
        assert query["true_rows"] == 400
        assert outcome.estimates(index) == {
            "postgres": 2,
            "quotsel": pytest.approx(400, rel=0.2),
            "oracle": 400,
        }
        assert all(len(arm["execution_ms"]) == 2 for arm in query["arms"].values())
    summary = outcome.results["summary"]
    assert summary["postgres"]["q_errors"]["max"] == 200
    assert summary["quotsel"]["changed"] == summary["oracle"]["changed"] == [2]
    assert re.search(r"postgres +200 +200 +200 +200", outcome.out)
    assert len(outcome.table("results.csv")) == 6
    counts = {
        row["aliases"]: row["rows"] for row in outcome.table("counts.csv") if row["query"] == "2"
    }
    assert counts == {"o": "400", "u": "2000", "o u": "400"}
    for shown in ("Nested Loop", "Hash Join", "<code>(a = 1) AND (b = 1)</code>"):
        assert shown in outcome.report


def activity(db):
    return dict(db.execute("SELECT name, count FROM quotsel.activity WHERE name !~ 'background'"))


def test_every_timed_plan_pays_for_its_estimate(shop, experiment):
    before = activity(shop)
    outcome = experiment(shop, SCAN, "--plan-only", "--set=quotsel.track_activity=on")
    after = activity(shop)
    assert len(outcome.queries[0]["arms"]["quotsel"]["planning_ms"]) == 3
    assert after["cache_hits"] == before["cache_hits"]
    assert after["python_calls"] >= before["python_calls"] + 3


def test_no_arm_moves_the_servers_counters(shop, experiment):
    before = activity(shop)
    assert experiment(shop, f"{JOIN}; {SCAN} LIMIT 1").results["arms"][-1] == "oracle"
    assert activity(shop) == before


def test_worst_node_is_found_below_a_top_that_is_right(shop, experiment):
    stopped = "SELECT * FROM customers LIMIT 3"
    outcome = experiment(shop, f"SELECT (SELECT count(*) FROM ({SCAN}) s); {stopped}")
    hidden, _, _, limited, *_ = outcome.table("results.csv")
    assert (hidden["q_error"], hidden["worst_q_error"]) == ("1.0", "200.0")
    assert hidden["worst_node"] == "Seq Scan on orders"
    assert limited["worst_q_error"] == "1.0"
    assert "worst node: Seq Scan on orders, 2 rows expected, 400 found" in outcome.report


def test_estimate_is_judged_below_an_aggregate(shop, experiment):
    script = f"EXPLAIN SELECT c, max(id) FROM orders WHERE {CORRELATED} GROUP BY c LIMIT 1"
    outcome = experiment(shop, script, "--arm=oracle")
    assert outcome.queries[0]["true_rows"] == 400
    assert outcome.estimates() == {"postgres": 2, "oracle": 400}


def test_plan_only_runs_nothing_and_uses_given_counts(shop, experiment):
    table = f"400\tSELECT count(*) FROM orders WHERE {CORRELATED}\n\tSELECT 1 / (a - a) FROM orders"
    outcome = experiment(shop, table, "--plan-only", name="queries.tsv")
    assert outcome.status == 0
    assert outcome.results["arms"] == ["postgres", "quotsel"]
    assert outcome.results["summary"]["postgres"]["q_errors"]["median"] == 200
    assert "No true count, so no q-error, for 1 query" in outcome.out


def test_stale_count_is_replaced(shop, experiment):
    outcome = experiment(shop, f"7\t{SCAN}", "--arm=postgres", name="queries.tsv")
    assert outcome.queries[0]["true_rows"] == 400
    assert "gives 7 rows, but there are 400" in outcome.out


def test_generated_workload_can_be_replayed(shop, experiment):
    first = experiment(shop, None, "--generate=orders", "--count=4", "--seed=3", "--arm=postgres")
    drawn = [(query["text"], query["true_rows"]) for query in first.queries]
    again = experiment(shop, None, "--plan-only", str(first.folder / "workload.tsv"))
    assert [(query["text"], query["true_rows"]) for query in again.queries] == drawn
    assert len(drawn) == 4


def test_oracle_counts_can_be_injected_and_reach_no_other_arm(shop, experiment, tmp_path):
    counts = tmp_path / "mine.csv"
    counts.write_text((experiment(shop, JOIN).folder / "counts.csv").read_text() + "1,typo,5\n")
    outcome = experiment(shop, f"{JOIN}; {JOIN}", f"--arm=inject:{counts}")
    assert list(outcome.estimates(0).values()) == [2, 400]
    assert list(outcome.estimates(1).values()) == [2, 2]
    assert "no scan or join has the aliases typo" in outcome.out


def test_oracle_says_what_it_cannot_count(shop, experiment):
    outer = "SELECT * FROM orders o LEFT JOIN customers u ON u.id = o.customer"
    reused = "SELECT a FROM orders x WHERE a = 1 EXCEPT SELECT a FROM orders x WHERE a < 9"
    outcome = experiment(shop, f"{outer}; {reused}", "--arm=oracle")
    assert [query["warnings"] for query in outcome.queries] == [
        ["the oracle has no count for: o u"],
        ["the oracle has no count for: x, '(set operation)' x"],
    ]


def test_examples_in_the_guide_work(db, experiment, tmp_path):
    hooks = GUIDE.read_text().partition("## Hooks for researchers")[2].partition("\n## ")[0]
    estimates = []
    for block in re.findall(r"```sql\n(.*?)```", hooks, re.DOTALL):
        cursor = db.execute(block)
        while True:
            if cursor.statusmessage == "EXPLAIN":
                estimates.append(int(re.search(r"rows=(\d+)", cursor.fetchone()[0])[1]))
            if not cursor.nextset():
                break
    assert estimates == [250000, pytest.approx(1000, rel=0.25)]

    options = re.search(r"pg-quotsel experiment (.*)", hooks)[1].split()
    assert experiment(db, None, *options, "--count=2").status == 0

    (tmp_path / "counts.csv").write_text(re.search(r"```csv\n(.*?)```", hooks, re.DOTALL)[1])
    join, scan = re.findall(r"EXPLAIN (.*?;)", hooks)
    arms = [f"--arm=inject:{tmp_path / 'counts.csv'}", "--arm=estimator:public.by_sample"]
    outcome = experiment(db, join + scan, "--plan-only", *arms)
    assert list(outcome.estimates(0).values())[1] == 250000
    assert list(outcome.estimates(1).values()) == [100, 100, estimates[1]]


def test_failing_estimator_is_reported(shop, experiment):
    shop.execute("CREATE FUNCTION broken(text[], text, float8) RETURNS float8 RETURN $3 / 0")
    outcome = experiment(shop, SCAN, "--arm=estimator:public.broken")
    assert outcome.queries[0]["warnings"] == ["quotsel.estimator failed: division by zero"]


def test_postgres_runs_alone_without_the_extension(plain_db, experiment):
    outcome = experiment(plain_db, "SELECT * FROM generate_series(1, 5)")
    assert (outcome.status, outcome.results["arms"]) == (0, ["postgres"])
    assert "CREATE EXTENSION pg_quotsel" in outcome.out
    named = experiment(plain_db, "SELECT 1", "--arm=q1")
    assert named.status == 1
    assert "the arm q1 cannot run: the extension is not in this database" in named.err


def test_ordinary_user_gets_the_oracle_by_the_grant_it_suggests(shop, experiment):
    shop.execute("CREATE ROLE experimenter LOGIN IN ROLE pg_read_all_data")
    outcome = experiment(shop, SCAN, user="experimenter")
    assert outcome.results["arms"] == ["postgres", "quotsel"]
    shop.execute(re.search("GRANT .*", outcome.out)[0])
    assert experiment(shop, SCAN, user="experimenter").estimates()["oracle"] == 400


def test_bad_arm_or_setting_stops_before_measuring(db, experiment):
    for options, message in [
        (["--arm=best"], "there is no arm 'best'"),
        (["--arm=estimator:public.absent"], "there is no function public.absent"),
        (["--arm=oracle", "--plan-only"], "cannot only plan"),
        (["--arm=quotsel", "--arm=q1"], "the same arm"),
        (["--set=work_mem=lots"], 'refuses a setting: invalid value for parameter "work_mem"'),
        (["--generate=orders"], "either a workload"),
        (["--seed=1"], "goes with --generate"),
        (["--output=/dev/null/out"], "not a writable folder"),
    ]:
        outcome = experiment(db, "SELECT 1", *options)
        assert (outcome.status, outcome.folder.exists()) == (1, False)
        assert message in outcome.err


@pytest.mark.parametrize("option", ["--repeats=1", "--timeout=nan", "--timeout=0", "--count=x"])
def test_number_out_of_range_is_a_usage_error(option, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["experiment", option, "queries.sql"])
    assert "number from" in capsys.readouterr().err
