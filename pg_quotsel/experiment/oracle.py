"""Counting the true rows of every scan and join that the planner considers."""

import shlex
from collections import defaultdict

import psycopg

from pg_quotsel.experiment.arms import POSTGRES, Arm
from pg_quotsel.experiment.results import Count
from pg_quotsel.experiment.session import Session


class Oracle:
    """Remembers its counts, since the queries of a workload share many parts."""

    def __init__(self) -> None:
        self._rows: dict[str, int | None] = {}

    def count(self, session: Session, arm: Arm, query: str) -> tuple[list[Count], list[str]]:
        """Return the counts, and the names of the scans and joins that have none."""
        with session.transaction(arm.settings):
            relations = session.trace(query, all_joins=True)
        count_queries: dict[frozenset[str], set[str | None]] = defaultdict(set)
        for relation in relations:
            count_queries[frozenset(relation.aliases)].add(relation.count_query)

        counts, uncounted = [], []
        for aliases, candidates in count_queries.items():
            # Subqueries may reuse an alias, and an injection would reach them all.
            count_query = candidates.pop() if len(candidates) == 1 else None
            if count_query and (rows := self._run(session, count_query)) is not None:
                counts.append(Count(sorted(aliases), rows, count_query))
            else:
                uncounted.append(shlex.join(sorted(aliases)))
        return counts, uncounted

    def _run(self, session: Session, count_query: str) -> int | None:
        if count_query not in self._rows:
            try:
                with session.transaction(POSTGRES.settings):
                    self._rows[count_query] = session.value(count_query)
            except psycopg.Error:
                # A part can time out or fail where the whole query does not, as behind a view.
                if session.connection.closed:
                    raise
                self._rows[count_query] = None
        return self._rows[count_query]
