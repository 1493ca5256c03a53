"""The advice as a script: SQL, with everything else in comments."""

import statistics
import textwrap
from collections.abc import Iterable, Iterator, Sequence

from pg_quotsel.advisor.advice import Advice, Effect, Step
from pg_quotsel.advisor.commands import commands
from pg_quotsel.advisor.proof import Proof
from pg_quotsel.advisor.usage import Beyond, Call
from pg_quotsel.experiment.measure.results import Measurement
from pg_quotsel.experiment.report.analysis import Verdict, judge
from pg_quotsel.experiment.report.wording import duration, number, one_line, plural, run_time
from pg_quotsel.experiment.workload import q_error

_WIDTH, _STATEMENTS_LISTED = 110, 5
# The runs before and after are not interleaved, so a small difference may be the machine's.
_NOISE = 1.3
_BEYOND = {
    Beyond.FILTER: "A filter that stays at least 3 times off",
    Beyond.JOIN: "A join of filtered tables, or on several columns, which is taken as independent",
    Beyond.LIMIT: "A LIMIT over a filter, whose matches are taken to be spread evenly",
    Beyond.GROUPS: "HAVING, or groups across tables",
    Beyond.CTE: "A filter on a materialized CTE",
}


def render(advice: Advice, proof: Proof | None) -> str:
    blocks: list[Iterable[str]] = [_opening(advice, proof)]
    previous = None
    for command in commands(advice):
        step = command.step
        comments = _reasons(step, proof) if step else []
        # The same object on each partition is explained once.
        if step and step is previous:
            comments = [_comment(f"The same statements. {_errors(step.effects, proof)}")]
        blocks.append([*comments, *(f"{statement};" for statement in command.statements)])
        previous = step
    blocks += [_proven(proof) if proof else [], _beyond(advice), _notes(advice)]
    script = "\n\n".join(filter(None, map("\n".join, blocks))) + "\n"
    return script if script.isascii() else "SET client_encoding = 'UTF8';\n\n" + script


def _opening(advice: Advice, proof: Proof | None) -> Iterator[str]:
    extent = f"{plural(len(_statements(advice.calls)), 'statement')} on {advice.database}"
    steps = [step for own in advice.tables for step in own.steps]
    if not steps:
        yield from _paragraph(f"Nothing to advise: no new statistics would help the {extent}.")
        return
    helped = _statements(c for step in steps for effect in step.effects for c in effect.calls)
    source = (
        "Errors were measured in a transaction that was rolled back."
        if proof
        else "Errors are worked out from a sample, and --prove measures them and the run times."
    )
    yield from _paragraph(
        f"Advice for {len(helped):,} of {extent}. Run it as the tables' owner. An error is the "
        f"factor by which an estimate of rows is off, so 1 is exact. {source}"
    )


def _reasons(step: Step, proof: Proof | None) -> list[str]:
    effects: dict[object, list[Effect]] = {}
    calls: dict[object, Call] = {}
    for effect in sorted(step.effects, key=lambda each: -q_error(each.before, each.rows)):
        for key, call in _statements(effect.calls).items():
            effects.setdefault(key, []).append(effect)
            calls.setdefault(key, call)
    lines = [_comment(f"Helps {plural(len(calls), 'statement')}. {_errors(step.effects, proof)}")]
    for key, call in list(calls.items())[:_STATEMENTS_LISTED]:
        errors = _errors(effects[key], proof).lower() if len(calls) > 1 else ""
        lines += _quoted(call, errors)
    if len(calls) > _STATEMENTS_LISTED:
        lines.append(_comment(f"  and {len(calls) - _STATEMENTS_LISTED:,} more"))
    if step.n_distinct:
        (effect,) = step.effects
        lines += _paragraph(
            f"ANALYZE finds {number(effect.before)} distinct values, and there are about "
            f"{number(effect.rows)}. A negative setting is a share of the rows."
        )
    if len(step.relations) > 1:
        lines.append(
            _comment("Filters use each partition's statistics, so a new one needs this too.")
        )
    return lines


def _errors(effects: Sequence[Effect], proof: Proof | None) -> str:
    measured = [proof.effects[e.question] for e in effects if proof and e.question in proof.effects]
    before, after = (
        [q_error(getattr(effect, side), effect.rows) for effect in measured or effects]
        for side in ("before", "after")
    )
    typical = [number(statistics.median(each)) for each in (before, after)]
    worst = [number(max(each)) for each in (before, after)]
    text = f"{'Measured error' if measured else 'Error'} {typical[0]} before, {typical[1]} after"
    if worst != typical:
        text += f" (at worst {worst[0]} and {worst[1]})"
    is_refuted = measured and statistics.geometric_mean(after) >= statistics.geometric_mean(before)
    return text + (": NO GAIN." if is_refuted else ".")


def _proven(proof: Proof) -> Iterator[str]:
    def total(side: int) -> str:
        return duration(sum(c.query.calls * pair[side].total_ms for c, pair in proof.times.items()))

    def saved(item: tuple[Call, tuple[Measurement, Measurement]]) -> float:
        return item[0].query.calls * (item[1][0].total_ms - item[1][1].total_ms)

    if proof.times:
        extent = plural(len(proof.times), "query", "queries")
        yield _comment(
            f"Run time of {extent}, over all calls: {total(0)} before, {total(1)} after."
        )
    for verdict, sign in ((Verdict.SLOWER, 1), (Verdict.FASTER, -1)):
        found = [item for item in proof.times.items() if judge(*item[1][::-1], _NOISE) is verdict]
        for call, pair in sorted(found, key=lambda item: sign * saved(item))[:_STATEMENTS_LISTED]:
            yield from _quoted(call, f"{verdict}, {run_time(pair[0])} to {run_time(pair[1])}")
    if proof.untimed:
        yield from _paragraph(
            f"Not timed: {plural(proof.untimed, 'query', 'queries')}. Only the heaviest are, if "
            "they only read, have values, and are a script's or ran as you. --role times others'."
        )
    for mode, relations in proof.locks.items():
        yield from _paragraph(f"The proof held {mode} on {', '.join(relations)}.")
    yield from _paragraph(
        "The script takes the same, one statement at a time. They block VACUUM and DDL, and no "
        "reads or writes. No rollback undoes ANALYZE's update of a table's size and counters."
    )


def _beyond(advice: Advice) -> Iterator[str]:
    if any(advice.beyond.values()):
        yield from _paragraph(
            "No statistics object reaches these estimates, which only the extension pg_quotsel "
            "would mend. Where it can be loaded, `pg-quotsel experiment` measures that gain."
        )
    for kind, title in _BEYOND.items():
        if calls := _statements(advice.beyond.get(kind, ())):
            yield _comment(f"{title}: {plural(len(calls), 'statement')}.")
            yield from _quoted(max(calls.values(), key=lambda call: call.weight))


def _notes(advice: Advice) -> Iterator[str]:
    if advice.tables:
        rows = sum(own.sampled_rows for own in advice.tables)
        pages = sum(own.sampled_pages for own in advice.tables)
        sampled = f"{plural(rows, 'row')} from about {plural(pages, 'page')}"
        yield _comment(f"Sampled {sampled} of {plural(len(advice.tables), 'table')}.")
    for note in advice.notes:
        yield from _paragraph(note)


def _statements(calls: Iterable[Call]) -> dict[object, Call]:
    """The samples of a recorded statement count as one."""
    return {call.query.shape or call: call for call in calls}


def _quoted(call: Call, remark: str = "") -> list[str]:
    text = one_line(call.query.text, _WIDTH, gap=" ... ")
    heading = f"{call.query.place}{': ' * bool(remark)}{remark}"
    return [_comment(f"  {heading}"), _comment(f"    {text}")]


def _paragraph(text: str) -> list[str]:
    lines = textwrap.wrap(text, _WIDTH, break_long_words=False, break_on_hyphens=False)
    return list(map(_comment, lines))


def _comment(line: str) -> str:
    """A line break would end the comment, and make SQL of the rest."""
    return "-- " + "".join(each if each.isprintable() else "?" for each in line)
