"""Which names could run another role's code with our rights.

Any client can put a statement into a log, and planning it runs the immutable and stable functions
that it reaches: directly, or through a view, a policy, an index, an operator or a domain.
"""

import re
from collections import defaultdict
from collections.abc import Collection

from pg_quotsel.experiment.measure.session import Session
from pg_quotsel.experiment.workload.tokens import words

# These built-in functions are stable, yet run a query on whatever table or view they are given.
_RUNS_A_QUERY = "_to_xml"
_SUSPECTS = """
    WITH RECURSIVE others AS (
        SELECT oid FROM pg_roles WHERE NOT pg_has_role(oid, current_user, 'USAGE')
    ),
    -- Whoever uses the first object may come to use the second.
    uses (class, id, used_class, used_id) AS (
        SELECT classid, objid, refclassid, refobjid FROM pg_depend
        WHERE classid NOT IN ('pg_trigger'::regclass, 'pg_attrdef'::regclass)
            AND NOT (classid = 'pg_constraint'::regclass
                AND objid IN (SELECT oid FROM pg_constraint WHERE contype = 'f'))
        UNION ALL SELECT refclassid, refobjid, classid, objid FROM pg_depend
        WHERE deptype IN ('a', 'i') OR classid = 'pg_cast'::regclass
        UNION ALL SELECT 'pg_class'::regclass, inhparent, 'pg_class'::regclass, inhrelid
        FROM pg_inherits
    ),
    suspects (class, id) AS (
        SELECT p.tableoid, p.oid FROM pg_proc p JOIN pg_language l ON l.oid = prolang
        WHERE lanname NOT IN ('internal', 'c') AND proowner IN (TABLE others)
            AND prorettype <> 'trigger'::regtype
        UNION SELECT t.tableoid, t.oid FROM pg_type t JOIN pg_constraint ON contypid = t.oid
        WHERE typowner IN (TABLE others)
        UNION SELECT tableoid, oid FROM pg_rewrite WHERE pg_get_ruledef(oid) ~ %(runs)s
        UNION SELECT tableoid, oid FROM pg_policy WHERE pg_get_expr(polqual, polrelid) ~ %(runs)s
        UNION SELECT u.class, u.id FROM suspects s
            JOIN uses u ON (used_class, used_id) = (s.class, s.id)
    )
    SELECT name::text, nspname::text FROM suspects JOIN (
        SELECT tableoid, oid, proname, pronamespace FROM pg_proc
        UNION ALL SELECT tableoid, oid, relname, relnamespace FROM pg_class
        UNION ALL SELECT tableoid, oid, typname, typnamespace FROM pg_type
        UNION ALL SELECT tableoid, oid, oprname, oprnamespace FROM pg_operator
    ) AS named (class, id, name, schema) USING (class, id) JOIN pg_namespace n ON n.oid = schema
"""
# The grammar turns these into operators.
_IMPLIED = ("=", "<>", "<", "<=", ">", ">=", "~~", "~~*", "!~~", "!~~*", "~", "!~")
LONGEST_NAME_BYTES = 63


class Suspects:
    """The functions of roles that lack some of our rights, and all that leads to them."""

    def __init__(self, session: Session) -> None:
        self._schemas: dict[str, set[str]] = defaultdict(set)
        for name, schema in session.look_up(_SUSPECTS, {"runs": _RUNS_A_QUERY}):  # type: ignore[arg-type]
            self._schemas[name].add(schema)

    def first_in(self, text: str, search_path: Collection[str]) -> str | None:
        """Return a name in the SQL that may mean one of them."""
        if not self._schemas and _RUNS_A_QUERY not in text.lower() and "&" not in text:
            return None
        names = []
        for token in words(text):
            spelling = text[token.start : token.stop]
            if token.name == "UIDENT":  # U&"...", whose escapes could spell anything
                return spelling
            if token.name != "SCONST":
                names.append(name_of(spelling))
        schemas = {*search_path, *names}
        found = (
            name
            for name in (*names, *_IMPLIED)
            if _RUNS_A_QUERY in name or self._schemas.get(name, set()) & schemas
        )
        return next(found, None)


def name_of(spelling: str) -> str:
    """Return the name that an identifier stands for."""
    if spelling.startswith('"'):
        name = spelling[1:-1].replace('""', '"')
    else:
        name = re.sub("[A-Z]+", lambda capitals: capitals[0].lower(), spelling)
    return name.encode(errors="replace")[:LONGEST_NAME_BYTES].decode(errors="ignore")
