"""From a workload to advice, one table after another."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import psycopg

from pg_quotsel.advisor import groups
from pg_quotsel.advisor.advice import Advice, Step, TableAdvice
from pg_quotsel.advisor.filters import FilterSearch
from pg_quotsel.advisor.reader import Reader
from pg_quotsel.advisor.relations import Table, is_expression
from pg_quotsel.advisor.statements import plan_statement
from pg_quotsel.advisor.study import MOST_SCANS, Study, is_worth_a_sample
from pg_quotsel.advisor.usage import Beyond, Call, TableUsage, Usage, weighted
from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.measure.session import describe_error
from pg_quotsel.experiment.workload import Workload
from pg_quotsel.experiment.workload.textfile import printable

_REASONS_LISTED = 10
# ANALYZE counts every subset of the operands of an object that has ndistinct.
_MOST_MERGED = 5

logger = logging.getLogger(__name__)


class Advisor:
    """It only reads. `failed` counts the statements and tables that it had to leave out."""

    def __init__(self, reader: Reader, most_rows: int) -> None:
        self._reader, self._most_rows = reader, most_rows
        self._usage = Usage(reader)
        self._notes: list[str] = []
        self.failed = 0

    def advise(self, workload: Workload) -> Advice:
        calls = self._plan(weighted(workload.queries))
        tables: list[TableAdvice] = []
        for table, usage in self._usage.tables.items():
            try:
                with self._reader.under(usage.context):
                    tables += self._advise_on(table, usage)
            except (InvalidInput, psycopg.Error) as error:
                self._notes.append(f"Left out: the table {table.root}: {self._reason(error)}.")
                self.failed += 1
        [(database, taken)] = self._reader.session.look_up(
            "SELECT current_database()::text, ARRAY(SELECT stxname::text FROM pg_statistic_ext)"
        )
        notes = [*self._notes, *workload.notes]
        return Advice(database, calls, tables, self._usage.beyond, notes, set(taken))

    def _plan(self, calls: Sequence[Call]) -> list[Call]:
        """Return the calls that could be planned, and note why the others could not."""
        planned, places = [], defaultdict(list)
        for call in calls:
            try:
                if plan := plan_statement(self._reader, call.query):
                    self._usage.add(call, plan)
                planned.append(call)
            except (InvalidInput, psycopg.Error, RecursionError, UnicodeEncodeError) as error:
                places[self._reason(error)].append(call.query.place)
                self.failed += 1
        notes = [
            f"Left out: {own[0]}{f' and {len(own) - 1:,} more' * (len(own) > 1)}: {reason}."
            for reason, own in places.items()
        ]
        if len(notes) > _REASONS_LISTED:
            notes[_REASONS_LISTED:] = [f"Left out: {self.failed:,} queries in all."]
        if not planned:
            raise InvalidInput(printable("\n".join(["no statement could be planned.", *notes])))
        self._notes += notes
        return planned

    def _reason(self, error: Exception) -> str:
        if isinstance(error, RecursionError):
            return "it is nested too deeply to be read"
        if not isinstance(error, psycopg.Error):
            return str(error)
        if self._reader.session.connection.closed:
            raise error
        remedy = ". --timeout allows longer" * isinstance(error, psycopg.errors.QueryCanceled)
        return describe_error(error).removesuffix(".") + remedy

    def _advise_on(self, table: Table, usage: TableUsage) -> Iterator[TableAdvice]:
        scans = sum(map(is_worth_a_sample, usage.scans))
        if not (scans or groups.counted_columns(usage)) or not any(r.pages for r in table.leaves):
            return
        if any(member.kind == "f" for member in table.members):
            raise InvalidInput("it has foreign partitions, which cannot be sampled")
        if self._reader.value(f"SELECT to_json(row_security_active({table.root.oid}::oid))"):
            raise InvalidInput(
                f"a policy hides some of its rows from {self._reader.role}, so a sample would "
                "mislead. Connect as its owner, or as a role with BYPASSRLS"
            )
        logger.info("Sampling %s", table.root)
        study = Study(self._reader, table, usage, self._most_rows)
        if not len(study.sample):
            return
        if scans > MOST_SCANS:
            self._notes.append(f"Of {scans:,} filters on {table.root}, {MOST_SCANS} were studied.")
        filters = FilterSearch(study)
        groupings = groups.GroupSearch(study, filters.chosen)
        steps = _merged(list(filters.steps()), list(groupings.steps()))
        steps += groups.n_distinct_steps(study)
        explained = {effect.question for step in steps for effect in step.effects}
        effects = [*filters.mended_by_analyze(), *groupings.mended_by_analyze()]
        if effects := [effect for effect in effects if effect.question not in explained]:
            steps.append(Step([table.root], effects))
        for case in filters.still_wrong():
            self._usage.beyond[Beyond.FILTER] += case.calls
        sizes = len(study.sample), study.sampler.pages
        yield TableAdvice(table, usage.context, *sizes, steps, self._search_path(table, steps))

    def _search_path(self, table: Table, steps: Sequence[Step]) -> list[str]:
        """An expression needs its statement's search_path if it means another thing without."""
        reader, path = self._reader, self._reader.search_path
        operands = (o for step in steps if step.statistics for o in step.statistics.operands)
        query = f"SELECT {', '.join(filter(is_expression, operands))} FROM {table.root}"
        meant = reader.plan(query).get("Output")
        try:
            with reader.session.transaction({"search_path": "pg_catalog"}):
                return [] if reader.plan(query).get("Output") == meant else path
        except psycopg.ProgrammingError:
            return path


def _merged(for_filters: list[Step], for_groups: Sequence[Step]) -> list[Step]:
    """Give a filter's object the kind ndistinct, where it has the keys of a grouping."""
    steps = list(for_filters)
    for step in for_groups:
        assert step.statistics
        for host in for_filters:
            assert host.statistics
            operands = host.statistics.operands
            fits = step.statistics.operands <= operands and len(operands) <= _MOST_MERGED
            if fits and list(host.relations) == list(step.relations):
                kinds = host.statistics.kinds | step.statistics.kinds
                host.statistics = replace(host.statistics, kinds=kinds)
                host.effects += step.effects
                break
        else:
            steps.append(step)
    return steps
