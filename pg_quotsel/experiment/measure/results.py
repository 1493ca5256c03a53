"""What an experiment measured. Times are in milliseconds."""

import statistics
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from pg_quotsel.experiment.measure.plans import Plan


@dataclass(frozen=True)
class Fact:
    conjunct: str
    source: str
    given: float
    repaired: float
    quotient: float
    weight: float


@dataclass(frozen=True)
class Relation:
    """A row of quotsel.explain(): one scan or join."""

    relation: str
    aliases: list[str]
    postgres_rows: float | None
    quotsel_rows: float
    method: str | None
    reason: str | None
    count_query: str | None
    facts: list[Fact]
    algorithm: str | None = None

    @classmethod
    def from_row(cls, row: Mapping[str, Any]) -> Self:
        names = Fact.__dataclass_fields__
        facts = [Fact(**{name: fact[name] for name in names}) for fact in row["facts"] or ()]
        # Version 1.0 of the extension has no column for the algorithm.
        cells: dict[str, Any] = {name: row.get(name) for name in cls.__dataclass_fields__}
        return cls(**{**cells, "facts": facts})


@dataclass(frozen=True)
class Count:
    """The true rows of a scan or a join, and the query that counted them."""

    aliases: list[str]
    rows: int
    count_query: str


@dataclass
class Measurement:
    """One query in one arm. After a timeout, the only execution time is the timeout itself."""

    plan: Plan
    estimated_rows: float
    planning_ms: list[float]
    execution_ms: list[float] = field(default_factory=list)
    timed_out: bool = False
    relations: list[Relation] = field(default_factory=list)

    @property
    def median_planning_ms(self) -> float:
        return statistics.median(self.planning_ms)

    @property
    def median_execution_ms(self) -> float:
        return statistics.median(self.execution_ms or [0.0])

    @property
    def total_ms(self) -> float:
        return self.median_planning_ms + self.median_execution_ms


@dataclass
class QueryResult:
    """`origin` is a file and line. A query has an `error`, or else a measurement for each arm.

    The samples of one recorded statement have its number as their `shape`, and share its `calls`.
    `not_run` says why it was only planned, and `role` is the one that it ran as.

    Attributes:
        queryid: That of the application's calls, if it is known.
        other_queryids: Those of its calls whose parameters had other types.
        login: The role whose `ALTER ROLE … SET` applies to the application's calls, if known.
        under_policy: The tables that it reads under row-level security.
        allows_leakproof: Whether `quotsel.allow_leakproof` is on for those.
        misestimated: If the oracle has another plan, the tables whose errors can account for it.
    """

    number: int
    origin: str
    text: str
    true_rows: int | None = None
    arms: dict[str, Measurement] = field(default_factory=dict)
    counts: list[Count] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    calls: int = 1
    shape: int | None = None
    kind: str | None = None
    values: tuple[str, ...] | None = None
    settings: dict[str, str] = field(default_factory=dict)
    recorded_ms: float | None = None
    not_run: str | None = None
    tables: list[str] = field(default_factory=list)
    role: str | None = None
    queryid: int | None = None
    other_queryids: list[int] = field(default_factory=list)
    login: str | None = None
    under_policy: list[str] = field(default_factory=list)
    allows_leakproof: bool = False
    misestimated: list[str] = field(default_factory=list)

    @property
    def statement(self) -> int:
        """What the samples of one statement share, and no other query."""
        return self.shape or -self.number

    @property
    def ledger_key(self) -> tuple[int | None, int | None]:
        """What the queries share that the guard and `set_statement` take for one statement."""
        return self.queryid, self.statement if self.queryid is None else None

    @property
    def uncorrected(self) -> list[str]:
        """The tables whose synopses a policy keeps from its role."""
        return [] if self.allows_leakproof else self.under_policy


@dataclass
class Results:
    """The first arm is the baseline. `stopped` says why some queries were not reached.

    `enabled` has each table that the workload reads. `unanalyzed` has the small ones that were
    never analyzed, whose size PostgreSQL only guesses.
    """

    title: str
    started_at: str
    server: dict[str, str]
    arms: list[str]
    repeats: int
    timeout_s: float
    plan_only: bool
    workload_size: int
    queries: list[QueryResult] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    stopped: str | None = None
    enabled: dict[str, bool] = field(default_factory=dict)
    unanalyzed: list[str] = field(default_factory=list)
    has_guard: bool = False

    @property
    def measured(self) -> list[QueryResult]:
        return [query for query in self.queries if query.error is None]

    @property
    def failed(self) -> list[QueryResult]:
        return [query for query in self.queries if query.error is not None]
