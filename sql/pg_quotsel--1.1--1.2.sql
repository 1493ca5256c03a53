\echo Use "ALTER EXTENSION pg_quotsel UPDATE" to load this file. \quit

-- The transactions that were open as a synopsis was built, whose rows it lacks.

ALTER TABLE _synopses ADD open_xids bigint[];

DROP FUNCTION _mark;
CREATE FUNCTION _mark(
    rel regclass, OUT stats_epoch bigint, OUT tally_epoch bigint, OUT tally bigint,
    OUT pages bigint, OUT filenode bigint, OUT next_xid bigint, OUT open_xids bigint[]
) LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_mark';
COMMENT ON FUNCTION _mark IS
    'Where a table and its counters stand, for a synopsis to keep.';


-- The worker's rebuilds. Nothing that happens to this table reaches the WAL or a standby, but an
-- ANALYZE of it would replace rows of pg_statistic.

CREATE UNLOGGED TABLE _unlogged_synopses (LIKE _synopses INCLUDING STORAGE, PRIMARY KEY (rel, inherited))
WITH (autovacuum_analyze_threshold = 2147483647);
ALTER TABLE _unlogged_synopses ALTER data SET STATISTICS 0, ALTER join_keys SET STATISTICS 0;
COMMENT ON TABLE _unlogged_synopses IS 'Synopses that are newer than those in _synopses.';

CREATE TRIGGER changed AFTER INSERT OR UPDATE OR DELETE ON _unlogged_synopses
    FOR EACH ROW EXECUTE FUNCTION _invalidate();
CREATE TRIGGER emptied AFTER TRUNCATE ON _unlogged_synopses EXECUTE FUNCTION _invalidate();
ALTER TABLE _unlogged_synopses
    ENABLE ALWAYS TRIGGER changed, ENABLE ALWAYS TRIGGER emptied, ENABLE ROW LEVEL SECURITY;

-- A build looks at the join keys of the newest synopses.
CREATE INDEX _synopses_built_at ON _synopses (built_at);
CREATE INDEX _unlogged_synopses_built_at ON _unlogged_synopses (built_at);

-- To shorten a table, VACUUM takes a lock that cancels its readers on a standby.
ALTER TABLE _tables SET (vacuum_truncate = false);
ALTER TABLE _facts SET (vacuum_truncate = false, toast.vacuum_truncate = false);
ALTER TABLE _synopses SET (vacuum_truncate = false, toast.vacuum_truncate = false);
ALTER TABLE _unlogged_synopses SET (vacuum_truncate = false, toast.vacuum_truncate = false);

CREATE FUNCTION _may_log(rel regclass, inherited boolean, bytes bigint)
RETURNS boolean LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_may_log';
COMMENT ON FUNCTION _may_log IS
    'Takes the WAL for a synopsis from the workers'' budget, if the workload has earned it.';

CREATE FUNCTION _erase_unlogged(rel regclass)
RETURNS void LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_erase_unlogged';
COMMENT ON FUNCTION _erase_unlogged IS
    'Deletes a table''s unlogged synopses, at any isolation level.';

CREATE FUNCTION _give_way()
RETURNS void LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_give_way_sql';
COMMENT ON FUNCTION _give_way IS
    'Raises an error if this is upkeep, and a statement waits for its transaction.';

CREATE FUNCTION _built()
RETURNS _synopses LANGUAGE plpython3u AS $$
return GD["quotsel"]("synopsis_store").built()
$$;
COMMENT ON FUNCTION _built IS
    'The synopsis that is being stored. As a parameter, it would reach whatever records statements.';

-- The writer looks rows up by key, with plans that may date from when its tables were empty.
ALTER FUNCTION _steward SET enable_seqscan = off;


-- The views. Each now does work only for the tables that it is asked about. A standby may not even
-- plan a query of an unlogged table, so they read synopses through functions.

CREATE FUNCTION _synopsis(
    rel regclass, inherited boolean, OUT built_at timestamptz, OUT table_rows float8,
    OUT sample_rows integer, OUT pairs integer, OUT retired int2[], OUT bytes integer, OUT changed float8
) LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'qs_synopsis_sql';
COMMENT ON FUNCTION _synopsis IS
    'The size and staleness of the synopsis that the planner uses, if the caller may see them.';

CREATE FUNCTION _stored_fault(rel regclass, inherited boolean)
RETURNS text LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'qs_stored_fault';
COMMENT ON FUNCTION _stored_fault IS
    'Why the planner would ignore a table''s synopsis, or NULL.';

CREATE FUNCTION _parts(root regclass)
RETURNS TABLE (rel regclass, inherited boolean) LANGUAGE c STABLE STRICT ROWS 2
AS 'MODULE_PATHNAME', 'qs_parts';
COMMENT ON FUNCTION _parts IS
    'The tables that are enabled through this one, each with or without its children.';

CREATE OR REPLACE VIEW _members AS
SELECT t.rel AS root, part.rel, inherited FROM _tables t, _parts(t.rel) AS part;

CREATE OR REPLACE VIEW _freshness AS
SELECT root, rel, inherited, built_at, sample_rows, pairs, retired, bytes, changed,
    greatest(pg_stat_get_last_analyze_time(rel), pg_stat_get_last_autoanalyze_time(rel)) AS analyzed_at,
    table_rows
FROM _members, _synopsis(rel, inherited);

CREATE OR REPLACE VIEW enabled_tables WITH (security_barrier) AS
SELECT t.rel AS relation, _column_names(t.rel, t.columns) AS columns, build, budget_kb,
    t.sample_rows AS sample_limit, synopses, synopsis_bytes, f.sample_rows, pairs, built_at, staleness,
    (SELECT count(*) FROM _facts WHERE _facts.rel = t.rel) AS facts
FROM _tables t, LATERAL (
    SELECT count(built_at) AS synopses, sum(bytes) AS synopsis_bytes, sum(sample_rows) AS sample_rows,
        sum(pairs) AS pairs, min(built_at) AS built_at, max(changed) AS staleness
    FROM _parts(t.rel) AS part, _synopsis(part.rel, inherited)
) f
WHERE _may_read(t.rel) OR _owns(t.rel);

CREATE OR REPLACE VIEW _health WITH (security_barrier) AS
SELECT f.rel AS relation, inherited, built_at, changed, retired <> '{}' AS has_retired,
    _stored_fault(f.rel, inherited) AS fault
FROM _freshness f JOIN _tables t ON t.rel = root JOIN pg_class c ON c.oid = f.rel
WHERE build AND (built_at IS NOT NULL OR reltuples <> 0) AND (_may_read(root) OR _owns(root));

-- A role under a policy could learn this much from quotsel.explain().
CREATE VIEW _enabled WITH (security_barrier) AS
SELECT rel AS relation FROM _tables WHERE has_any_column_privilege(rel, 'SELECT') OR _owns(rel);
COMMENT ON VIEW _enabled IS
    'The enabled tables that the caller owns, or of which it may read any part.';

DROP FUNCTION _written_since;


-- A remedy is a query that someone else wrote, and a superuser may run it. Its names are qualified, and
-- under another search_path they could find that user's functions.

CREATE FUNCTION set_rows_qualified(rel regclass, predicate text, rows float8)
RETURNS void LANGUAGE quotsel_python SET search_path = pg_catalog, pg_temp AS $$
GD["quotsel"]("tables").set_rows(rel, predicate, rows)
$$;
COMMENT ON FUNCTION set_rows_qualified IS
    'Like set_rows(), for a predicate in which every name that is not built in has its schema.';

CREATE FUNCTION _relearn(rel regclass, query text)
RETURNS text LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_relearn';
COMMENT ON FUNCTION _relearn IS
    'Runs a read-only query as a table''s owner, and passes its row counts to the writer.';

CREATE FUNCTION relearn(rel regclass, query text)
RETURNS TABLE (relation text, conjunct text, estimated float8, rows float8) LANGUAGE quotsel_python
SET search_path = pg_catalog, pg_temp AS $$
return GD["quotsel"]("tables").relearn(rel, query)
$$;
COMMENT ON FUNCTION relearn IS
    'Like learn(), but as the table''s owner, and only if the query has no other role''s code.';

CREATE OR REPLACE VIEW misestimates WITH (security_barrier) AS
SELECT relation, conjunct, estimated, rows, q_error, recorded_at,
    CASE WHEN joined IS NULL
        THEN format('SELECT quotsel.set_rows_qualified(%L, %L, %s);', relation, conjunct, rows)
        WHEN conjunct LIKE 'SELECT %'
            AND (SELECT count(DISTINCT relowner) FROM pg_class WHERE oid = ANY (joined)) = 1
        THEN format('SELECT * FROM quotsel.relearn(%L, %L);', relation, conjunct)
    END AS remedy
FROM stored_facts,
    LATERAL (SELECT greatest(greatest(rows, 1) / greatest(estimated, 1),
                             greatest(estimated, 1) / greatest(rows, 1))) AS q (q_error)
WHERE source = 'learnt' AND q_error >= 2
ORDER BY q_error DESC;


-- A dump's entries for a materialized view that the restore has yet to create. They have
-- format 2, which differs from 1 only in saying that such a view is what they are for.

CREATE OR REPLACE FUNCTION _export() RETURNS SETOF _dump LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp SET restrict_nonsystem_relation_kind = '' AS $$
    SELECT 1 + (relkind = 'm')::int, relation::text, columns, build, budget_kb, sample_limit,
        NULL, NULL::float8, NULL::float8
    FROM quotsel.enabled_tables JOIN pg_class ON oid = relation AND relpersistence <> 't'
    UNION ALL
    SELECT 1 + (relkind = 'm')::int, relation::text, NULL, NULL, NULL, NULL, conjunct, rows, table_rows
    FROM quotsel.stored_facts JOIN pg_class ON oid = relation AND relpersistence <> 't'
    WHERE source = 'declared'
    ORDER BY 7 NULLS FIRST, 2
$$;

CREATE TABLE _postponed (
    id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
    schema oid NOT NULL,
    name name NOT NULL,
    restored_by oid NOT NULL,
    restored_at timestamptz NOT NULL,
    entry jsonb NOT NULL
);
ALTER TABLE _postponed ALTER entry SET STATISTICS 0, ENABLE ROW LEVEL SECURITY;
COMMENT ON TABLE _postponed IS 'Rows of _dump that wait for their materialized view.';

CREATE FUNCTION _postpone(entry text)
RETURNS boolean LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_postpone';
COMMENT ON FUNCTION _postpone IS
    'Keeps a row of _dump whose table does not exist, if the caller could create it.';


-- The guard. Its ledger is in shared memory, and only the choices that overrule it are in a table.

CREATE TABLE _choices (
    queryid bigint PRIMARY KEY,
    planner text NOT NULL CHECK (planner IN ('postgres', 'quotsel')),
    chosen_at timestamptz NOT NULL
) WITH (vacuum_truncate = false);
ALTER TABLE _choices ENABLE ROW LEVEL SECURITY;
COMMENT ON TABLE _choices IS 'The arguments of each call of set_statement(). Read statements instead.';

CREATE FUNCTION _review(request bytea)
RETURNS bytea LANGUAGE plpython3u AS $$
return GD["quotsel"]("planner").review(request)
$$;
COMMENT ON FUNCTION _review IS
    'Decides from a statement''s timings who plans it, and when it is next tried.';

CREATE FUNCTION set_statement(queryid bigint, choice text)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'qs_set_statement';
COMMENT ON FUNCTION set_statement IS
    'Chooses who plans a statement: postgres, quotsel, or with auto whichever the guard finds faster.';

CREATE FUNCTION reset_statements(queryid bigint DEFAULT NULL)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'qs_reset_statements';
COMMENT ON FUNCTION reset_statements IS
    'Forgets the timings and the verdict of one statement, or of all in this database. Choices stay.';

CREATE FUNCTION unlearn(queryid bigint)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'qs_unlearn';
COMMENT ON FUNCTION unlearn IS
    'Drops what was learnt from a statement''s calls, and learns no more until reset_statements().';

CREATE FUNCTION _statements()
RETURNS TABLE (
    queryid bigint, role regrole, query text, planner text, reason text,
    quotsel_calls bigint, quotsel_ms float8, postgres_calls bigint, postgres_ms float8,
    cancelled bigint, trials bigint, trial_ms float8, saved_ms float8, decided_at timestamptz,
    learnt text, learnt_calls bigint, before_ms float8, after_ms float8
) LANGUAGE c AS 'MODULE_PATHNAME', 'qs_statements';
COMMENT ON FUNCTION _statements IS
    'The guard''s ledger, with a row for each statement and role.';

-- The guard judges each role's calls apart, since privileges and policies change their plans.
CREATE VIEW statements WITH (security_barrier) AS
SELECT queryid, query, coalesce(quotsel_calls + postgres_calls, 0) AS calls,
    coalesce(c.planner, s.planner) AS planner,
    CASE WHEN c.planner IS NULL THEN reason ELSE 'it was chosen with set_statement()' END AS reason,
    saved_ms, coalesce(quotsel_calls, 0) AS quotsel_calls, coalesce(quotsel_ms, 0) AS quotsel_ms,
    coalesce(postgres_calls, 0) AS postgres_calls, coalesce(postgres_ms, 0) AS postgres_ms,
    coalesce(cancelled, 0) AS cancelled, coalesce(trials, 0) AS trials, coalesce(trial_ms, 0) AS trial_ms,
    coalesce(c.planner, 'auto') AS choice, coalesce(chosen_at, decided_at) AS decided_at, roles,
    CASE WHEN c.planner IS NULL THEN learnt END AS learnt, coalesce(learnt_calls, 0) AS learnt_calls, before_ms, after_ms
FROM (
    SELECT queryid, min(query) AS query, array_agg(role ORDER BY role) AS roles,
        CASE count(DISTINCT planner) WHEN 1 THEN min(planner) ELSE 'both' END AS planner,
        CASE count(*) WHEN 1 THEN min(reason)
            ELSE string_agg(format('for %s, %s', role, reason), '; ' ORDER BY role) END AS reason,
        CASE count(saved_ms) WHEN count(*) THEN sum(saved_ms) END AS saved_ms,
        sum(quotsel_calls)::bigint AS quotsel_calls, sum(quotsel_ms) AS quotsel_ms,
        sum(postgres_calls)::bigint AS postgres_calls, sum(postgres_ms) AS postgres_ms,
        sum(cancelled)::bigint AS cancelled, sum(trials)::bigint AS trials, sum(trial_ms) AS trial_ms,
        max(decided_at) AS decided_at, string_agg(DISTINCT learnt, '; ') AS learnt,
        sum(learnt_calls)::bigint AS learnt_calls, avg(before_ms) AS before_ms, avg(after_ms) AS after_ms
    FROM _statements() WITH ORDINALITY
    GROUP BY queryid, CASE WHEN queryid IS NULL THEN ordinality END
) AS s FULL JOIN _choices c USING (queryid)
WHERE roles IS NOT NULL OR pg_has_role('pg_read_all_stats', 'USAGE');
COMMENT ON VIEW statements IS
    'Each statement that touches an enabled table: who plans it, why, and the time that saves.';

-- These two show what we know, whoever plans a statement.
ALTER FUNCTION estimate SET quotsel.guard = off;
ALTER FUNCTION facts SET quotsel.guard = off;


-- Recording a query's requests to the estimator, to replay them with no server.

CREATE FUNCTION _requests(query text)
RETURNS TABLE (synopsis bigint, data bytea, reply bytea) LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_requests';
COMMENT ON FUNCTION _requests IS
    'Plans a query, and returns its synopses and requests, if the caller owns and may read their tables.';

CREATE FUNCTION record(query text, known_synopses bigint[] DEFAULT '{}')
RETURNS SETOF text LANGUAGE quotsel_python AS $$
return GD["quotsel"]("inspect").record(query, known_synopses)
$$;
COMMENT ON FUNCTION record IS
    'The lines of a file from which Python replays a query''s estimates.';


-- PL/Python took longer over the arguments and the rows of repair() than the solver does.

CREATE OR REPLACE FUNCTION repair(
    conjuncts integer[], selectivities float8[], method text DEFAULT 'q1',
    tolerance float8 DEFAULT 1e-6, weights float8[] DEFAULT NULL, device text DEFAULT 'auto',
    algorithm text DEFAULT 'auto'
)
RETURNS TABLE (
    conjunct integer, given float8, repaired float8, quotient float8, status text, gap float8,
    algorithm text
) LANGUAGE c AS 'MODULE_PATHNAME', 'qs_repair';

CREATE FUNCTION _repair(
    conjuncts bytea, selectivities bytea, method text, tolerance float8, weights bytea, device text,
    algorithm text
)
RETURNS bytea LANGUAGE plpython3u AS $$
return GD["quotsel"]("solve").repair_packed(*args)
$$;
COMMENT ON FUNCTION _repair IS
    'The work of repair(), on the bytes of its arrays.';


-- Privileges. Default privileges may have granted anything on what is the owner's alone. They may
-- also have taken away what the views and pg_dump call as their user.

DO $$
DECLARE
    grantee text;
BEGIN
    FOR grantee IN
        SELECT 'PUBLIC' UNION
        SELECT acl.grantee::regrole::text FROM pg_default_acl, aclexplode(defaclacl) AS acl
        WHERE acl.grantee NOT IN (0, defaclrole)
    LOOP
        EXECUTE 'REVOKE ALL ON TABLE _unlogged_synopses, _postponed, _choices, statements, _enabled FROM ' || grantee;
        EXECUTE 'REVOKE ALL ON FUNCTION _mark, _may_log, _erase_unlogged, _give_way, _built, _review,
            _repair, set_statement, reset_statements, unlearn FROM ' || grantee;
    END LOOP;

    -- A new function must not open what a DBA has closed.
    IF NOT (has_function_privilege('public', 'learn(text)', 'EXECUTE')
            AND has_function_privilege('public', '_learn(text)', 'EXECUTE')) THEN
        REVOKE ALL ON FUNCTION relearn, _relearn FROM PUBLIC;
    END IF;
    IF NOT has_function_privilege('public', 'set_rows(regclass, text, float8)', 'EXECUTE') THEN
        REVOKE ALL ON FUNCTION set_rows_qualified FROM PUBLIC;
    END IF;
    -- That was the DBA's choice and not the extension's, so pg_dump must save it.
    DELETE FROM pg_init_privs WHERE classoid = 'pg_proc'::regclass
        AND objoid IN ('relearn'::regproc, '_relearn'::regproc, 'set_rows_qualified'::regproc);
END $$;

GRANT EXECUTE ON FUNCTION
    _export, _may_read, _owns, _spell, _column_names, _family, _parts, _synopsis, _stored_fault, _activity,
    _statements
TO PUBLIC;
GRANT SELECT ON statements, _enabled TO PUBLIC;
