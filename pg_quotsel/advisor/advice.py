"""What is advised, and why."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from pg_quotsel.advisor.reader import Context
from pg_quotsel.advisor.relations import Relation, Statistics, Table
from pg_quotsel.advisor.usage import Beyond, Call
from pg_quotsel.experiment.workload import q_error

# A step must bring an estimate nearer by this factor, beyond what the sample leaves in doubt.
LEAST_GAIN = math.log(1.5)
# A plan seldom changes for a smaller error.
LARGE_LOSS = math.log(3)


@dataclass(frozen=True)
class Effect:
    """The rows of the query `question`: in truth, and as estimated before and after the advice."""

    calls: Sequence[Call]
    question: str
    rows: float
    before: float
    after: float

    @property
    def is_gain(self) -> bool:
        return q_error(self.after, self.rows) < q_error(self.before, self.rows)


@dataclass
class Step:
    """It makes `statistics` on each of the relations, or sets a column's n_distinct.

    With neither, it is an ANALYZE that is needed for its own sake.
    """

    relations: Sequence[Relation]
    effects: list[Effect]
    statistics: Statistics | None = None
    n_distinct: tuple[str, float] | None = None


@dataclass
class TableAdvice:
    """`search_path` is the one that its expressions need, if pg_catalog is not enough."""

    table: Table
    context: Context
    sampled_rows: int
    sampled_pages: int
    steps: list[Step]
    search_path: Sequence[str] = ()


@dataclass
class Advice:
    """`calls` are the workload's that could be planned. `taken` has all statistics' names."""

    database: str
    calls: list[Call]
    tables: list[TableAdvice]
    beyond: dict[Beyond, list[Call]]
    notes: list[str]
    taken: set[str] = field(default_factory=set)
