"""Counting the true rows of every scan and join that the planner considers."""

import shlex
from collections import defaultdict

import psycopg

from pg_quotsel.experiment.measure.arms import POSTGRES, Arm
from pg_quotsel.experiment.measure.confinement import Actor
from pg_quotsel.experiment.measure.results import Count
from pg_quotsel.experiment.measure.session import Session
from pg_quotsel.experiment.workload.query import Setting


class Oracle:
    """Remembers its counts, since the queries of a workload share many parts."""

    def __init__(self) -> None:
        self._rows: dict[tuple[str, tuple[Setting, ...], Actor | None], int | None] = {}

    def count(
        self, session: Session, arm: Arm, query: str, settings: tuple[Setting, ...]
    ) -> tuple[list[Count], list[str]]:
        """Return the counts, and the names of the scans and joins that have none."""
        with session.transaction(arm.settings, None, settings):
            relations = session.trace(query, all_joins=True)
        count_queries: dict[frozenset[str], set[str | None]] = defaultdict(set)
        for relation in relations:
            count_queries[frozenset(relation.aliases)].add(relation.count_query)

        counts, uncounted = [], []
        for aliases, candidates in count_queries.items():
            # Subqueries may reuse an alias, and an injection would reach them all.
            count_query = candidates.pop() if len(candidates) == 1 else None
            if count_query and (rows := self._run(session, count_query, settings)) is not None:
                counts.append(Count(sorted(aliases), rows, count_query))
            else:
                uncounted.append(shlex.join(sorted(aliases)))
        return counts, uncounted

    def _run(self, session: Session, count_query: str, settings: tuple[Setting, ...]) -> int | None:
        key = count_query, settings, session.actor
        if key not in self._rows:
            try:
                with session.transaction(POSTGRES.settings, None, settings):
                    self._rows[key] = session.count(count_query)
            except psycopg.Error:
                # A part can time out or fail where the whole query does not, as behind a view.
                if session.connection.closed:
                    raise
                self._rows[key] = None
        return self._rows[key]
