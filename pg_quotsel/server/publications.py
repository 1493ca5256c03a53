"""Finding the publications that would send our tables to a subscriber."""

from pg_quotsel.server.runtime import query

HINT = "Publish FOR TABLES IN SCHEMA, or list the tables, and leave the schema quotsel out."


def publication_fault() -> str | None:
    """PostgreSQL has no way to keep a logged table out of FOR ALL TABLES."""
    statement = """SELECT pg_catalog.string_agg(DISTINCT pubname::pg_catalog.text, ', ') AS names
        FROM pg_catalog.pg_publication_tables WHERE schemaname OPERATOR(pg_catalog.=) 'quotsel'"""
    names = query(statement, "")[0]["names"]
    return names and (
        f"publication {names} includes pg_quotsel's tables, which can halt its subscribers"
    )
