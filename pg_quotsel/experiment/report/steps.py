"""What to do after an experiment, in sentences and SQL."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from psycopg import sql

from pg_quotsel.experiment.measure.policies import ALLOW_LEAKPROOF
from pg_quotsel.experiment.measure.results import QueryResult
from pg_quotsel.experiment.report import wording
from pg_quotsel.experiment.report.analysis import Analysis, Cause, Samples, Verdict
from pg_quotsel.experiment.report.stakes import Doubt
from pg_quotsel.experiment.report.tables import Advice, Table

_ON_TRIAL = (
    "Only pg_quotsel itself can measure that, in a trial of the table that no other connection "
    'takes part in: see "A trial" in docs/experiments.md.'
)
_BY_PLAN, _BY_PLANNING = "Slower with pg_quotsel", "Slower by the time that planning takes"
_DOUBTS = {
    Doubt.PLAN_ONLY: "no query was run. Run the experiment without --plan-only.",
    Doubt.GENERIC: "the statements have no values for their parameters. A server log has those.",
    Doubt.NOT_RUN: "the statements were only planned. Put a SELECT of their rows in a script.",
    Doubt.TIMEOUT: "no plan finished in time. Raise --timeout.",
    Doubt.NO_ORACLE: "estimates are far off, but the oracle did not run. Add the arm oracle, "
    "or see the notice on why it was left out.",
    Doubt.LIMIT: f"a LIMIT finds its rows late, which true counts do not mend. {_ON_TRIAL}",
    Doubt.NO_COUNT: f"estimates are far off where the oracle has no count. {_ON_TRIAL}",
    Doubt.POLICY: "the oracle's gain also needs a table that is under a policy. "
    f"Run the experiment with --set {ALLOW_LEAKPROOF}=on.",
}


@dataclass(frozen=True)
class Step:
    text: str
    sql: Sequence[str] = ()


def find_steps(analysis: Analysis, tables: Sequence[Table]) -> list[Step]:
    if not analysis.results.measured:
        return []
    steps = [
        *_table_steps(analysis, tables),
        *_policy_steps(analysis, tables),
        *_loser_steps(analysis),
    ]
    for doubt, text in _DOUBTS.items():
        if names := [table.name for table in tables if doubt in table.doubts]:
            steps.append(Step(f"Not measured for {wording.listed(names)}: {text}"))
    if steps:
        return steps
    if any(table.advice is Advice.LEAVE for table in tables):
        return [Step("Nothing. No table has a measured gain that would pay for its planning.")]
    return [Step("Nothing.")]


def losers(analysis: Analysis) -> list[Samples]:
    """Return the slower samples of each statement that is better off without pg_quotsel.

    A choice holds for all calls with one queryid, so one that wins more elsewhere is no loser.
    """
    statements: dict[object, Samples] = {}
    for c in analysis.ours.comparisons if analysis.ours else ():
        statements.setdefault(c.query.ledger_key, Samples([])).comparisons.append(c)
    found = []
    for samples in statements.values():
        slower = [c for c in samples.comparisons if c.verdict is Verdict.SLOWER]
        wins = any(c.verdict is Verdict.FASTER for c in samples.comparisons)
        is_ours = any(
            c.plan_changed or any(map(analysis.results.enabled.get, c.query.tables)) for c in slower
        )
        if is_ours and not (wins and samples.saved_in_all_ms > 0):
            found.append(Samples(sorted(slower, key=lambda c: c.query.calls * c.saved_ms)))
    return sorted(found, key=lambda samples: samples.saved_in_all_ms)


def switches(analysis: Analysis) -> dict[int, str]:
    """Return the call that switches off each losing query, by its number."""
    return {
        c.query.number: call
        for samples in losers(analysis)
        for c in samples.comparisons
        if (call := _switch(c.query))
    }


def _switch(query: QueryResult) -> str | None:
    if query.queryid is None:
        return None
    queryids = (query.queryid, *query.other_queryids)
    return _select([f"quotsel.set_statement({queryid}, 'postgres')" for queryid in queryids])


def _select(calls: Sequence[str]) -> str:
    return f"SELECT {', '.join(calls)};"


def _table_steps(analysis: Analysis, tables: Sequence[Table]) -> Iterator[Step]:
    def named(advice: Advice) -> list[str]:
        return [table.name for table in tables if table.advice is advice]

    def calls(advice: Advice) -> list[str]:
        return [_select([f"quotsel.{advice}({sql.quote(n).strip()})" for n in named(advice)])]

    if names := named(Advice.ENABLE):
        yield Step(
            f"Enable {wording.listed(names)}: true row counts saved more than planning would "
            "cost. The owner can run this, and then the experiment again:",
            calls(Advice.ENABLE),
        )
    if names := named(Advice.ANALYZE):
        yield Step(
            f"PostgreSQL has no statistics for {wording.listed(names)}, and guesses a wrong size. "
            "That needs no extension:",
            [f"ANALYZE {', '.join(names)};"],
        )
    if names := named(Advice.DISABLE):
        text = f"This workload's statements on {wording.listed(names)} are slower in all. "
        if analysis.results.has_guard:
            text += "The guard would hand back those that are repeated. "
        yield Step(f"{text}Unless others gain, run:", calls(Advice.DISABLE))


def _policy_steps(analysis: Analysis, tables: Sequence[Table]) -> Iterator[Step]:
    results = analysis.results
    at_stake = {t.name for t in tables if t.advice is Advice.POLICY or t.withheld_ms}
    queries = [query for query in results.measured if at_stake.intersection(query.uncorrected)]
    if not queries:
        return
    roles = sorted({str(query.role) for query in queries})
    names = sorted(at_stake.intersection(n for query in queries for n in query.uncorrected))
    database = f"DATABASE {sql.Identifier(results.server['database']).as_string()}"
    targets = {
        f"ROLE {sql.Identifier(query.login).as_string()} IN {database}" if query.login else database
        for query in queries
    }
    yield Step(
        f"{wording.under_policy(roles, names)} A superuser can allow corrections of leakproof "
        "conditions, for new connections of the role that logs in. Do so only if that does not "
        'write its own SQL, since EXPLAIN then tells of hidden rows ("Privacy" in '
        f"docs/operations.md). --set {ALLOW_LEAKPROOF}=on measures it first.",
        [f"ALTER {target} SET {ALLOW_LEAKPROOF} = on;" for target in sorted(targets)],
    )


def _loser_steps(analysis: Analysis) -> Iterator[Step]:
    lines: dict[str, list[str]] = {_BY_PLAN: [], _BY_PLANNING: []}
    unknown = []
    for samples in losers(analysis):
        first = samples.first
        if call := _switch(first.query):
            # A line break in a file's name would end the comment.
            origin = re.sub(r"\s", " ", first.query.origin)
            line = f"{call}  -- {origin}: {' -> '.join(wording.call_times(samples))}"
            lines[_BY_PLANNING if first.cause is Cause.PLANNING else _BY_PLAN].append(line)
        else:
            unknown.append(first.query.origin)
    remedy = "Once the guard is on, a superuser can give each to PostgreSQL's planner:"
    if analysis.results.has_guard:
        remedy = (
            "The guard hands a repeated statement back by itself. A superuser can do so at once, "
            "for all its values and for good:"
        )
    for heading, each in lines.items():
        if each:
            yield Step(f"{heading}: {wording.plural(len(each), 'statement')}. {remedy}", each)
    if unknown:
        yield Step(
            "Slower with pg_quotsel, but with no queryid for quotsel.set_statement(): "
            f"{wording.listed(unknown)}. Set compute_query_id = on, and run the experiment again."
        )
