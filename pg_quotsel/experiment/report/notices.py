"""What a reader must know before trusting the figures, with each kind said once."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence

from pg_quotsel.experiment.measure.policies import ALLOW_LEAKPROOF
from pg_quotsel.experiment.measure.results import QueryResult, Results
from pg_quotsel.experiment.report.analysis import Analysis, by_statement
from pg_quotsel.experiment.report.tables import Advice, Table
from pg_quotsel.experiment.report.wording import extent, listed, number, plural, under_policy


def find_notices(analysis: Analysis, tables: Sequence[Table]) -> list[str]:
    results = analysis.results
    warnings = ((query, warning) for query in results.queries for warning in query.warnings)
    return [
        *results.notes,
        *_remarks(analysis),
        *_policies(results, tables),
        *_grouped(warnings, _kind_of_warning),
    ]


def failures(results: Results) -> list[str]:
    return _grouped(((query, str(query.error)) for query in results.failed), str)


def _kind_of_warning(warning: str) -> str:
    """Leave out what differs from query to query: numbers, and the aliases that end a warning."""
    return re.sub(r"\b\d[\d,.e+-]*|(?<=no count for: ).*|(?<=has the aliases ).*", "", warning)


def _grouped(messages: Iterable[tuple[QueryResult, str]], kind: Callable[[str], str]) -> list[str]:
    groups: dict[str, dict[int, str]] = {}
    for query, message in messages:
        groups.setdefault(kind(message), {}).setdefault(query.number, f"{query.origin}: {message}")
    return [
        f"{len(lines):,} queries, such as " * (len(lines) > 1) + next(iter(lines.values()))
        for lines in groups.values()
    ]


def _policies(results: Results, tables: Sequence[Table]) -> Iterator[str]:
    """A policy that withholds a gain is among the steps instead."""
    idle = {t.name for t in tables if t.advice is not Advice.POLICY and not t.withheld_ms}
    pairs = [
        (str(q.role), name) for q in results.measured for name in q.uncorrected if name in idle
    ]
    if pairs:
        roles, names = (sorted(set(each)) for each in zip(*pairs, strict=True))
        yield (
            f"{under_policy(roles, names)} {ALLOW_LEAKPROOF} would lift that, but no gain from it "
            "was measured here."
        )
    if allowed := {n for q in results.measured if q.allows_leakproof for n in q.under_policy}:
        yield (
            f"Under the policies on {listed(sorted(allowed))}, only leakproof conditions are "
            "corrected, such as = and < on integers and text. The oracle has no such limit."
        )


def _remarks(analysis: Analysis) -> list[str]:
    results = analysis.results
    notes = []
    if roles := Counter(query.role for query in results.measured if query.role):
        extents = (f"{role} ({plural(n, 'query', 'queries')})" for role, n in roles.most_common())
        notes.append(
            f"Measured as the {'role' if len(roles) == 1 else 'roles'} {', '.join(extents)}."
        )
    reasons = dict.fromkeys(query.not_run for query in results.measured if query.not_run)
    for reason in () if results.plan_only else reasons:
        queries = [query for query in results.measured if query.not_run == reason]
        notes.append(f"Planned and not run, since {reason}: {extent(queries)}.")
    if unknown := sum(q.true_rows is None and not q.not_run for q in results.measured):
        remedy = " Give counts in a .tsv, or run the queries." * results.plan_only
        notes.append(
            f"No true count, so no q-error, for {plural(unknown, 'query', 'queries')}.{remedy}"
        )
    costed = (c for arm in analysis.rivals[:1] for c in arm.regressions if c.is_miscosted)
    if count := len(by_statement(costed)):
        notes.append(
            f"For {plural(count, 'query', 'queries')}, better estimates gave a worse plan, so the "
            "cost settings do not fit this server. If its data is mostly cached or on SSDs, try "
            "--set random_page_cost=1.1."
        )
    if any(arm.timeouts for arm in analysis.arms):
        notes.append(
            f"A query that timed out counts as {number(results.timeout_s)} s, "
            "so its arm's total is a lower bound."
        )
    return notes
