import csv
import json
from dataclasses import dataclass
from pathlib import Path

CORRELATED = "a = 1 AND b = 1 AND c = 1"
SCAN = f"SELECT * FROM orders WHERE {CORRELATED}"
JOIN = f"SELECT * FROM orders o JOIN customers u ON u.id = o.customer WHERE {CORRELATED}"


@dataclass
class Outcome:
    """What one run of `pg-quotsel experiment` printed and wrote."""

    status: int
    out: str
    err: str
    folder: Path

    @property
    def results(self):
        return json.loads((self.folder / "results.json").read_text(encoding="utf-8"))

    @property
    def queries(self):
        return self.results["queries"]

    @property
    def report(self):
        return (self.folder / "report.html").read_text(encoding="utf-8")

    def table(self, name):
        with (self.folder / name).open(encoding="utf-8", newline="") as file:
            return list(csv.DictReader(file))

    def estimates(self, index=0):
        return {name: arm["estimated_rows"] for name, arm in self.queries[index]["arms"].items()}
