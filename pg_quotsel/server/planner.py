"""The planner hook's two calls."""

from __future__ import annotations

import plpy

from pg_quotsel.estimator import messages
from pg_quotsel.estimator.factors import only_whole
from pg_quotsel.estimator.repairs import Repairs
from pg_quotsel.estimator.scan import estimate_scan
from pg_quotsel.synopsis.format import DamagedSynopsis, Synopsis

# The hook decides how long these are kept.
_synopses: dict[int, Synopsis] = {}


def load_synopsis(number: int, data: bytes, forget_others: bool) -> bytes | None:
    if forget_others:
        _synopses.clear()
    _synopses.pop(number, None)
    try:
        synopsis = _synopses[number] = Synopsis(data)
    except DamagedSynopsis as error:
        plpy.log(
            f"pg_quotsel ignores the synopsis of the table with OID {number // 2}: {error}",
            hint="ANALYZE the table to rebuild it.",
        )
        return None
    return messages.write_columns(synopsis)


def estimate(method: str, data: bytes) -> bytes | None:
    request = messages.Request(data, _synopses)
    repairs = Repairs(method, request.algorithm, request.max_predicates)
    if request.parts:
        from pg_quotsel.estimator.groups import estimate_groups

        figures, facts = estimate_groups(request, repairs)
        algorithm = repairs.describe() if repairs.ran else ""
        details = facts if request.wants_details else None
        return messages.write_reply([], algorithm, facts=details, figures=figures)
    if request.keys:
        from pg_quotsel.estimator.joins import estimate_join

        factors, matches = estimate_join(request, repairs)
        algorithm = repairs.describe() if repairs.ran else ""
        return messages.write_reply(factors, algorithm, matches) if factors else None

    factors, facts = estimate_scan(request.scans[0], repairs)
    if not request.wants_subsets:
        factors = only_whole(factors, request.scans[0].whole)
    return messages.write_reply(
        factors, repairs.describe(), facts=facts if request.wants_details else None
    )
