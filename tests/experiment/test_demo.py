import json
import re

from pg_quotsel.cli import demo
from pg_quotsel.cli.main import main
from pg_quotsel.experiment.showcase import KINDS


def test_demo_shows_each_kind_a_repair_and_a_new_plan(tmp_path, capsys, monkeypatch):
    # ANALYZE reads every row, and no estimate is cut short on a busy machine.
    monkeypatch.setitem(demo._SETTINGS, "default_statistics_target", 1200)
    monkeypatch.setitem(demo._SETTINGS, "quotsel.max_planning_time", "1min")
    assert main(["demo", "--count=16", "--output", str(tmp_path)]) == 0
    out = capsys.readouterr().out
    for part in ("were chosen because", "PDHGMp repaired them", "The new plan that gains most"):
        assert part in out
    assert re.search(r"faster by itself.*It has learnt.*hands back.*planner is postgres", out, re.S)
    for kind in KINDS:
        assert re.search(rf"{kind} +2 .*(faster|slower|within noise)", out)
    summary = json.loads((tmp_path / "results.json").read_text())["summary"]
    assert summary["quotsel"]["q_errors"]["95th"] < summary["postgres"]["q_errors"]["95th"]
    assert "New York flights" in (tmp_path / "report.html").read_text()
