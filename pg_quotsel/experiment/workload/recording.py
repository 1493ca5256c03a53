"""Grouping recorded calls by shape, and choosing the few that stand for the others."""

import math
import random
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

from pglast.visitors import referenced_relations

from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.workload.query import Query, Workload
from pg_quotsel.experiment.workload.server import Server
from pg_quotsel.experiment.workload.tokens import shape_of

# Ends each statement that an experiment sends, so that a later one does not find it in the record.
OWN_MARK = "\n/* pg-quotsel experiment */"
TOO_DEEP = "could not be read for the depth of the nesting"
DEFAULT_TOP, DEFAULT_SAMPLES = 100, 5
# A shape with more distinct calls is thinned to the most samples, so that any log fits in memory.
_MOST_KEPT, MOST_SAMPLES = 1000, 100
_PLANNED = ("select", "with", "values", "table", "(", "insert", "update", "delete", "merge")
# A log whose quickest statement took this long has surely left out quicker ones.
_THRESHOLD_MS = 10

_CATALOG = re.compile(r"pg_|information_schema\.")

_shape_of = lru_cache(maxsize=4096)(shape_of)


@dataclass
class Recording:
    """Calls, of which `samples` are measured for each of the `top` statements.

    With a name and an OID in `database`, the calls of other databases are left out. So is a call
    for which `obstacle` gives a reason, before it can take the place of one that can be measured.
    """

    database: Sequence[str] = ()
    top: int = DEFAULT_TOP
    samples: int = DEFAULT_SAMPLES
    server: Server = field(default_factory=Server)
    obstacle: Callable[[Query], str | None] = lambda query: None
    _shapes: dict[str, dict[Hashable, Query]] = field(default_factory=lambda: defaultdict(dict))
    _databases: Counter[str] = field(default_factory=Counter)
    _left_out: dict[tuple[str, str], tuple[int, str]] = field(default_factory=dict)
    _assumptions: dict[str, str] = field(default_factory=dict)
    _quickest_ms: float = math.inf
    _has_refused: bool = False

    def is_wanted(self, database: str, query: Query) -> bool:
        """Tell whether a call in that database belongs to the workload."""
        if OWN_MARK.strip() in query.text:
            return False
        if not database or not self.database or database in self.database:
            return True
        self._databases[database] += query.calls
        return False

    def add(self, query: Query) -> None:
        query = replace(query, recorded=True)
        self._quickest_ms = min(self._quickest_ms, query.recorded_ms or 0)
        shape = _shape_of(query.text)
        # Other settings may differ from call to call, as a tenant's number does.
        shape += "".join(f" in {s.value}" for s in query.settings if s.name == "search_path")
        if query.refusal:
            self.leave_out(f"cannot be measured: {query.refusal}", query.place, calls=query.calls)
        elif shape.partition(" ")[0] not in _PLANNED:
            self.leave_out("had no plan of its own, like VACUUM", query.place, calls=query.calls)
        elif shape not in self._shapes and _is_internal(query.text, shape):
            self.leave_out("read only the catalogs", query.place, calls=query.calls)
        elif obstacle := self.obstacle(query):
            self._has_refused = True
            self.leave_out(obstacle, query.place, calls=query.calls)
        else:
            calls = self._shapes[shape]
            key = _identity(query)
            calls[key] = _merged(calls[key], [calls[key], query]) if key in calls else query
            if len(calls) > _MOST_KEPT:
                kept = representatives(list(calls.values()), MOST_SAMPLES)
                self._shapes[shape] = {_identity(each): each for each in kept}

    def leave_out(self, reason: str, place: str, noun: str = "statement", calls: int = 1) -> None:
        count, first = self._left_out.get((reason, noun), (0, place))
        self._left_out[reason, noun] = count + calls, first

    def assume(self, note: str, place: str) -> None:
        """Keep a note once, with the first place that it applies to written in its braces."""
        self._assumptions.setdefault(note, note.format(place))

    def workload(self) -> Workload:
        """Return samples of the shapes that took most time, or else were called most."""
        ranked = sorted(
            ((shape, list(calls.values())) for shape, calls in self._shapes.items()),
            key=lambda item: (-_total_ms(item[1]), -_calls(item[1])),
        )
        others = ", ".join(f"{name} ({count:,})" for name, count in self._databases.most_common(5))
        if others and not ranked and not self._has_refused:
            message = (
                f"no statement is of the database {self.database[0]}. They are of: {others}.\n"
                "Name theirs with -d, or measure them all here with --any-database."
            )
            raise InvalidInput("\n".join([message, *self._assumptions.values()]))
        notes = [
            f"Left out: {count:,} {noun}{'s' * (count != 1)} that {reason}. "
            f"The first is at {place}."
            for (reason, noun), (count, place) in self._left_out.items()
        ]
        if others:
            notes.append(f"Left out: the statements of other databases: {others}.")
        if self._has_refused and not ranked:
            raise InvalidInput("\n".join(["no recorded statement can be replayed.", *notes]))
        if rest := [query for _, calls in ranked[self.top :] for query in calls]:
            whole_ms = sum(_total_ms(calls) for _, calls in ranked)
            share = f" and {_total_ms(rest) / whole_ms:.1%} of the time" if whole_ms else ""
            notes.append(
                f"Left out: the {len(ranked) - self.top:,} lightest of {len(ranked):,} "
                f"statements, with {_calls(rest):,} calls{share}. --top takes more."
            )
        if _THRESHOLD_MS < self._quickest_ms < math.inf:
            notes.append(
                f"No recorded statement took under {self._quickest_ms:,.0f} ms. Quicker ones pay "
                "for planning too, and are not in these figures."
            )
        queries = [
            replace(query, shape=shape)
            for shape, calls in ranked[: self.top]
            for query in representatives(calls, self.samples)
        ]
        return Workload(queries, [*notes, *self._assumptions.values()])


def representatives(calls: list[Query], count: int) -> list[Query]:
    """Sort calls into at most `count` strata by their time, and let one stand for each.

    The one slow call in a thousand is thus measured, and counts as one.
    """
    rng = random.Random(0)
    strata = [(_spread(calls), calls)]
    while len(strata) < min(count, len(calls)):
        widest = max(range(len(strata)), key=lambda index: strata[index][0])
        strata[widest : widest + 1] = [(_spread(half), half) for half in _halves(strata[widest][1])]

    def typical(stratum: list[Query]) -> Query:
        mean = _mean_ms(stratum)
        least = min(abs((query.recorded_ms or 0) - mean) for query in stratum)
        nearest = [query for query in stratum if abs((query.recorded_ms or 0) - mean) == least]
        return rng.choices(nearest, [query.calls for query in nearest])[0]

    return [_merged(typical(stratum), stratum) for _, stratum in strata]


@lru_cache(maxsize=4096)
def _is_internal(text: str, shape: str) -> bool:
    """Tell the statements of monitors, drivers and our own worker from an application's."""
    tables = referenced_relations(text)
    return " quotsel . " in shape or (bool(tables) and all(map(_CATALOG.match, tables)))


def _spread(stratum: list[Query]) -> tuple[float, int]:
    """Return how much a stratum needs another sample, by Neyman's rule or else by its calls."""
    if len(stratum) == 1:
        return -1, 0
    if len({query.recorded_ms or 0 for query in stratum}) == 1:
        return 0, _calls(stratum)
    mean = _mean_ms(stratum)
    squares = sum(query.calls * ((query.recorded_ms or 0) - mean) ** 2 for query in stratum)
    return math.sqrt(_calls(stratum) * squares), _calls(stratum)


def _halves(stratum: list[Query]) -> tuple[list[Query], list[Query]]:
    mean = _mean_ms(stratum)
    slow = [query for query in stratum if (query.recorded_ms or 0) > mean]
    if 0 < len(slow) < len(stratum):
        return slow, [query for query in stratum if (query.recorded_ms or 0) <= mean]
    # The most frequent calls come to stand alone.
    ordered, taken, half = sorted(stratum, key=lambda query: -query.calls), 0, _calls(stratum) / 2
    cut = next(n for n, query in enumerate(ordered, 1) if (taken := taken + query.calls) >= half)
    return ordered[:cut], ordered[cut:]


def _merged(query: Query, stratum: list[Query]) -> Query:
    return replace(query, calls=_calls(stratum), recorded_ms=_mean_ms(stratum) or None)


def _identity(query: Query) -> Hashable:
    return query.text, query.values, query.types, query.settings, query.login, bool(query.earlier)


def _calls(queries: list[Query]) -> int:
    return sum(query.calls for query in queries)


def _total_ms(queries: list[Query]) -> float:
    return sum(query.calls * (query.recorded_ms or 0) for query in queries)


def _mean_ms(queries: list[Query]) -> float:
    return _total_ms(queries) / _calls(queries)
