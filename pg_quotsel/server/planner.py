"""The planner hook's calls. Only `load_synopsis` is sure to be inside PL/Python, as plpy needs."""

from __future__ import annotations

import plpy

from pg_quotsel.estimator.answers import describe_synopsis, estimator
from pg_quotsel.guard.review import answer
from pg_quotsel.synopsis.format import DamagedSynopsis, Synopsis

estimate = estimator().answer
review = answer


def describe(data: bytes) -> bytes:
    """Check a synopsis for the hook, which keeps it."""
    return describe_synopsis(Synopsis(data))


def load_synopsis(rel: int, data: bytes, _unused: bool) -> bytes | None:
    """Likewise, but log why one is unusable. The last argument is version 1.0's."""
    try:
        return describe(data)
    except DamagedSynopsis as error:
        plpy.log(
            f"pg_quotsel ignores the synopsis of the table with OID {rel}: {error}",
            hint="ANALYZE the table to rebuild it.",
        )
        return None
