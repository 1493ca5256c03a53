"""Storing synopses: in the logged table, or for the worker mostly in the unlogged one."""

from typing import Any

from pg_quotsel.server.runtime import query, version

Row = dict[str, Any]

LOGGED, UNLOGGED = "quotsel._synopses", "quotsel._unlogged_synopses"

# Cleaning up a replaced row cancels older queries on a standby, unless that reports its snapshots.
_STANDBY_AT_RISK = """
    SELECT FROM pg_stat_replication r LEFT JOIN pg_replication_slots s ON s.active_pid = r.pid
    WHERE replay_lsn IS NOT NULL AND slot_type IS DISTINCT FROM 'logical'
        AND backend_xmin IS NULL AND s.xmin IS NULL"""

_COLUMNS = """SELECT attname::text FROM pg_attribute
    WHERE attrelid = 'quotsel._synopses'::regclass AND attnum > 0 AND NOT attisdropped"""

_being_stored: list[Row] = []


def tables() -> list[str]:
    return [LOGGED, UNLOGGED] if version() >= (1, 2) else [LOGGED]


def built() -> Row:
    """quotsel._built(): a row as a function's result, which no plan or log of parameters shows."""
    return _being_stored[-1]


def _insert(table: str, row: Row) -> None:
    # Earlier versions of the extension have fewer columns.
    names = [column["attname"] for column in query(_COLUMNS, "")]
    values = ", ".join("quotsel._checksum(data)" if name == "checksum" else name for name in names)
    statement = f"INSERT INTO {table} ({', '.join(names)}) SELECT {values} FROM"
    _being_stored.append({name: row.get(name) for name in names})
    try:
        if version() >= (1, 2):
            query(f"{statement} quotsel._built()", "")
        else:
            query(f"{statement} (SELECT ($1).*) AS built", LOGGED, built())
    finally:
        _being_stored.clear()


def _delete_logged(rel: int, keeping: list[bool]) -> None:
    query(
        f"""DELETE FROM {LOGGED} WHERE ctid = ANY (ARRAY(SELECT ctid FROM {LOGGED}
        WHERE rel = $1 AND inherited <> ALL ($2) FOR UPDATE SKIP LOCKED))""",
        *("regclass bool[]", rel, keeping),
    )


def _may_log(row: Row) -> bool:
    if query(_STANDBY_AT_RISK, "").nrows():
        return False
    size = len(row["data"]) + len(row["join_keys"])
    statement = "SELECT quotsel._may_log($1, $2, $3) AS yes"
    return bool(
        query(statement, "regclass bool int8", row["rel"], row["inherited"], size)[0]["yes"]
    )


def replace(rel: int, rows: list[Row], *, must_log: bool) -> None:
    """Put these in place of a table's synopses. An unlogged one leaves the logged one as it is."""
    unlogged = []
    if UNLOGGED in tables():
        unlogged = [row["inherited"] for row in rows if not must_log and not _may_log(row)]
        query("SELECT quotsel._erase_unlogged($1)", "regclass", rel)
    _delete_logged(rel, keeping=unlogged)
    for row in rows:
        _insert(UNLOGGED if row["inherited"] in unlogged else LOGGED, row)


def delete(rel: int) -> None:
    replace(rel, [], must_log=True)
