import json

from pg_quotsel.cli.main import main


def test_demo_shows_estimates_a_repair_and_a_new_plan(tmp_path, capsys):
    assert main(["demo", "--count=12", "--output", str(tmp_path)]) == 0
    out = capsys.readouterr().out
    for part in ("q-error", "PDHGMp repaired them", "The new plan that gains most"):
        assert part in out
    summary = json.loads((tmp_path / "results.json").read_text())["summary"]
    assert summary["quotsel"]["q_errors"]["95th"] < summary["postgres"]["q_errors"]["95th"]
    assert "New York flights" in (tmp_path / "report.html").read_text()
