"""Building synopses from a table, and storing them."""

import json
from typing import Any

from pg_quotsel.server.dependencies import own_packages
from pg_quotsel.server.locks import ROWS, SYNOPSIS, lock
from pg_quotsel.server.runtime import check_for_interrupts, is_updated, query

SCAN_ROWS = 100_000
# Wide tables scan fewer rows, so that a build's time stays bounded.
SCAN_CELLS = 4_000_000
MAX_COLUMNS = 256
# A table of this many pages may be kept whole.
FEW_PAGES = 10
# Partitions share their root's limits, but each gets at least this.
LEAST_BUDGET, LEAST_SCAN_ROWS = 24 * 1024, 5_000
# The share of a table's rows that is written before a rebuild, as in planner_hook/store/store.h.
STALE = 0.01
# Other tables whose join keys are looked at, and rebuilt, when one is enabled.
MAX_NEIGHBOURS, MAX_REFERENCED = 50, 4

_PARTS = """
    SELECT clock_timestamp() AS now, m.rel::text AS relname, inherited, root::oid, build, budget_kb,
        sample_rows,
        quotsel._column_names(root, columns) AS columns,
        (SELECT count(*) FROM quotsel._members other WHERE other.root = m.root) AS parts,
        reltuples::float8 AS catalog_rows, relnatts,
        pg_relation_size(m.rel) / current_setting('block_size')::int AS pages
    FROM quotsel._members m JOIN quotsel._tables t ON t.rel = root JOIN pg_class c ON c.oid = m.rel
    WHERE m.rel = $1::regclass"""

_COLUMNS = f"""
    SELECT attnum FROM pg_attribute
    WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped
        AND ($2 IS NULL OR attname::text = ANY ($2))
    ORDER BY attnum LIMIT {MAX_COLUMNS}"""

# Only one owner's tables inform each other: which rows are kept tells something of the keys.
_NEIGHBOURS = f"""
    SELECT rel::oid, join_keys FROM quotsel._synopses JOIN pg_class c ON c.oid = rel
    WHERE join_keys <> '' AND relpersistence <> 't'
        AND relowner = (SELECT relowner FROM pg_class WHERE oid = $1)
    ORDER BY rel = $1 DESC, built_at DESC LIMIT {MAX_NEIGHBOURS}"""

_INSERT = """
    INSERT INTO quotsel._synopses (rel, inherited, built_at, changes, table_rows, catalog_rows,
        sample_rows, pairs, columns, retired, join_keys, data{})
    VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, '{{}}', $10, $11{})"""

_FAMILY = "SELECT member::oid, quotsel._changes(member) AS changes FROM quotsel._family($1) member"


def _neighbours(rel: int) -> dict[int, Any]:
    with own_packages():
        from pg_quotsel.synopsis.references import SUMMARY_VERSION

    summaries = {row["rel"]: json.loads(row["join_keys"]) for row in query(_NEIGHBOURS, "oid", rel)}
    return {table: keys for table, keys in summaries.items() if keys["version"] == SUMMARY_VERSION}


def _share(rel: int, part: dict[str, Any]) -> float:
    """The whole family's synopsis, which joins use, gets a third. The others divide the rest."""
    if part["parts"] == 1:
        return 1.0
    is_whole = rel == part["root"] and part["inherited"]
    return 1 / 3 if is_whole else 2 / 3 / float(part["parts"] - 1)


def _most_rows(part: dict[str, Any], share: float, table_rows: int) -> int:
    """A row may be in its partition's sample and its ancestors', which together get the fifth."""
    most = part["sample_rows"] * share
    if part["parts"] > 1:
        most = min(most, table_rows / 5 * (share if part["inherited"] else 0.4))
    elif part["pages"] > FEW_PAGES:
        most = min(most, table_rows / 5)
    return max(int(most), 1)


def _build(rel: int, part: dict[str, Any]) -> None:
    inherited, share = part["inherited"], _share(rel, part)
    columns = query(_COLUMNS, "oid text[]", rel, part["columns"])
    scan_rows = min(
        max(int(max(SCAN_ROWS, 2 * part["sample_rows"]) * min(3 * share, 1)), LEAST_SCAN_ROWS),
        SCAN_CELLS // max(len(columns), 1),
    )
    family = query(_FAMILY, "regclass", rel)
    changes = sum(row["changes"] for row in family if inherited or row["member"] == rel)
    # Taken first, so that a row written during the scan counts as new.
    mark = (
        dict(query("SELECT * FROM quotsel._mark($1)", "regclass", rel)[0]) if is_updated() else {}
    )
    ranked = query(
        "SELECT * FROM quotsel._sample($1, $2, $3, $4)",
        "regclass bool int2[] int4",
        *(rel, inherited, [column["attnum"] for column in columns], scan_rows),
    )
    _store(rel, part, ranked, changes, mark)


@own_packages()
def _store(rel: int, part: dict[str, Any], ranked: Any, changes: int, mark: dict[str, int]) -> None:
    from pg_quotsel.synopsis.build import build_synopsis
    from pg_quotsel.synopsis.distinct import table_distinct
    from pg_quotsel.synopsis.references import summarise_keys
    from pg_quotsel.synopsis.sample import read_sample

    inherited, share = part["inherited"], _share(rel, part)
    sample = read_sample(ranked, part["relname"])
    if sample is None:
        return

    budget = max(int(part["budget_kb"] * 1024 * share), LEAST_BUDGET)
    most_rows = _most_rows(part, share, sample.table_rows)
    is_joined = rel == part["root"] and (inherited or part["parts"] == 1)
    join_keys = json.dumps(summarise_keys(sample, budget // 20)) if is_joined else ""
    others = _neighbours(rel) if is_joined else {}
    neighbours = [keys for other, keys in others.items() if other != rel]

    built = build_synopsis(
        sample, budget - len(join_keys), most_rows, neighbours, check_for_interrupts
    )
    if built is None:
        return
    # Version 1.0 of the extension has no columns for the mark.
    values = [table_distinct(sample, c) for c in sample.columns if c.identity[0] in built.columns]
    more = {**mark, "drift": sample.drift, "distinct_values": values} if mark else {}
    more |= {"attributes": part["relnatts"]} if mark else {}
    names, places = "".join(f", {name}" for name in more), range(12, 12 + len(more))
    query(
        _INSERT.format(
            names + ", checksum" * bool(mark),
            "".join(f", ${place}" for place in places) + ", quotsel._checksum($11)" * bool(mark),
        ),
        "regclass bool timestamptz int8 float8 float8 int4 int4 int2[] text bytea"
        + " int8" * len(mark)
        + " float8 float8[] int8" * bool(mark),
        *(rel, inherited, part["now"], changes, sample.table_rows, part["catalog_rows"]),
        *(built.kept_rows, built.pair_count, list(built.columns), join_keys, built.data),
        *more.values(),
    )


def rebuild(rel: int, *, wait: bool) -> bool:
    """Replace a table's synopses. Without `wait`, return False if a lock is not free."""
    if not lock(rel, SYNOPSIS, wait=wait):
        return False
    for row in query(_FAMILY, "regclass", rel):
        if not lock(row["member"], ROWS, wait=wait) and not wait:
            return False
    delete(rel)
    for part in query(_PARTS, "oid", rel):
        if part["build"]:
            _build(rel, part)
    return True


def rebuild_referenced(rel: int) -> None:
    """Rebuild the tables that this one seems to refer to, so that they keep its frequent keys."""
    keys = _neighbours(rel)
    if rel not in keys:
        return
    own = keys.pop(rel)
    with own_packages():
        from pg_quotsel.synopsis.references import reference_strength

        strengths = {other: reference_strength(own, theirs) for other, theirs in keys.items()}
    for other in sorted(strengths, key=strengths.__getitem__, reverse=True)[:MAX_REFERENCED]:
        if strengths[other] > 0:
            rebuild(other, wait=False)


def delete(rel: int) -> None:
    query(
        """DELETE FROM quotsel._synopses WHERE ctid IN (
        SELECT ctid FROM quotsel._synopses WHERE rel = $1 FOR UPDATE SKIP LOCKED)""",
        *("regclass", rel),
    )


def due() -> list[int]:
    """Return the tables whose synopses are missing or have been overtaken, oldest first."""
    statement = f"""
        SELECT f.rel::oid FROM quotsel._freshness f
        JOIN quotsel._tables t ON t.rel = root JOIN pg_class c ON c.oid = f.rel
        WHERE build AND relpersistence <> 't' AND CASE
            WHEN built_at IS NULL THEN EXISTS (
                SELECT FROM quotsel._family(f.rel) member JOIN pg_class m ON m.oid = member
                WHERE (inherited OR member = f.rel) AND m.relkind IN ('r', 'm')
                    AND (m.reltuples > 0 OR pg_stat_get_live_tuples(member) > 0))
            ELSE analyzed_at > built_at AND changed > 0 OR retired <> '{{}}' OR changed >= {STALE}
            END
        GROUP BY f.rel ORDER BY min(built_at) NULLS FIRST"""
    return [row["rel"] for row in query(statement, "")]
