\echo Use "CREATE EXTENSION pg_quotsel CASCADE" to load this file. \quit

-- The whole of version 1.2. A test checks that updating an older version gives the same.
-- Names that begin with an underscore are internal, and may change in any release.

-- Whoever can create objects in the schema could plant one that the writer would then call.
DO $$
DECLARE
    grantee text;
BEGIN
    PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);
    IF NOT (SELECT rolsuper FROM pg_namespace JOIN pg_roles r ON r.oid = nspowner
            WHERE nspname = 'quotsel')
        OR EXISTS (SELECT FROM pg_depend WHERE refclassid = 'pg_namespace'::regclass
            AND refobjid = 'quotsel'::regnamespace AND classid <> 'pg_extension'::regclass)
    THEN
        RAISE 'schema "quotsel" exists, and is not an empty schema of a superuser'
            USING ERRCODE = 'insufficient_privilege';
    END IF;
    FOR grantee IN
        SELECT CASE acl.grantee WHEN 0 THEN 'PUBLIC' ELSE acl.grantee::regrole::text END
        FROM pg_namespace, aclexplode(nspacl) AS acl
        WHERE nspname = 'quotsel' AND acl.grantee <> nspowner
    LOOP
        EXECUTE 'REVOKE ALL ON SCHEMA quotsel FROM ' || grantee || ' CASCADE';
    END LOOP;
    PERFORM set_config('search_path', 'quotsel, pg_temp', true);
END $$;

GRANT USAGE ON SCHEMA quotsel TO PUBLIC;
COMMENT ON SCHEMA quotsel IS 'pg_quotsel: repaired and combined selectivities for the planner';


-- The language of the public functions. It is PL/Python, except that it imports the package first,
-- and that its errors read like the server's.

CREATE FUNCTION _call_handler()
RETURNS language_handler LANGUAGE c AS 'MODULE_PATHNAME', 'qs_call_handler';
COMMENT ON FUNCTION _call_handler IS
    'Runs a function of the language quotsel_python.';

CREATE LANGUAGE quotsel_python HANDLER _call_handler;
COMMENT ON LANGUAGE quotsel_python IS
    'PL/Python as pg_quotsel''s own functions use it';


-- Stored state. The hook reads it directly, and only _steward(), the writer, changes it.
-- VACUUM may not shorten these tables, since that takes a lock which cancels readers on a standby.

CREATE TABLE _tables (
    rel regclass PRIMARY KEY,
    columns int2[],
    build boolean NOT NULL,
    budget_kb integer NOT NULL,
    sample_rows integer NOT NULL
) WITH (vacuum_truncate = false);
COMMENT ON TABLE _tables IS 'The arguments of each call of enable(). Read enabled_tables instead.';

CREATE TABLE _synopses (
    rel regclass,
    inherited boolean,
    built_at timestamptz NOT NULL,
    changes bigint NOT NULL,
    table_rows float8 NOT NULL,
    catalog_rows float8 NOT NULL,
    sample_rows integer NOT NULL,
    pairs integer NOT NULL,
    columns int2[] NOT NULL,
    retired int2[] NOT NULL DEFAULT '{}',
    join_keys text NOT NULL,
    data bytea NOT NULL,
    stats_epoch bigint,
    tally_epoch bigint,
    tally bigint,
    pages bigint,
    filenode bigint,
    next_xid bigint,
    drift float8,
    distinct_values float8[],
    attributes bigint,
    checksum bigint,
    open_xids bigint[],
    PRIMARY KEY (rel, inherited)
) WITH (vacuum_truncate = false, toast.vacuum_truncate = false);
COMMENT ON TABLE _synopses IS 'Histograms and samples, which hold copies of the tables'' values.';
-- Each connection reads a synopsis once, and should not wait for it to be decompressed.
ALTER TABLE _synopses ALTER data SET STORAGE EXTERNAL;

-- The worker's rebuilds. Nothing that happens to this table reaches the WAL or a standby, but an
-- ANALYZE of it would replace rows of pg_statistic.
CREATE UNLOGGED TABLE _unlogged_synopses (LIKE _synopses INCLUDING STORAGE, PRIMARY KEY (rel, inherited))
WITH (autovacuum_analyze_threshold = 2147483647, vacuum_truncate = false, toast.vacuum_truncate = false);
COMMENT ON TABLE _unlogged_synopses IS 'Synopses that are newer than those in _synopses.';

-- A build looks at the join keys of the newest synopses.
CREATE INDEX _synopses_built_at ON _synopses (built_at);
CREATE INDEX _unlogged_synopses_built_at ON _unlogged_synopses (built_at);

CREATE TABLE _facts (
    rel regclass,
    inherited boolean,
    id uuid,
    format int2 NOT NULL,
    keys bigint[] NOT NULL,
    conjunct text NOT NULL,
    columns int2[] NOT NULL,
    joined regclass[],
    declared boolean NOT NULL,
    rows float8 NOT NULL,
    estimated float8,
    table_rows float8 NOT NULL,
    changes bigint NOT NULL,
    recorded_at timestamptz NOT NULL,
    PRIMARY KEY (rel, inherited, id)
) WITH (vacuum_truncate = false, toast.vacuum_truncate = false);
COMMENT ON TABLE _facts IS 'Declared and learnt row counts. Read stored_facts instead.';

CREATE TABLE _choices (
    queryid bigint PRIMARY KEY,
    planner text NOT NULL CHECK (planner IN ('postgres', 'quotsel')),
    chosen_at timestamptz NOT NULL
) WITH (vacuum_truncate = false);
COMMENT ON TABLE _choices IS 'The arguments of each call of set_statement(). Read statements instead.';

CREATE TABLE _postponed (
    id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
    schema oid NOT NULL,
    name name NOT NULL,
    restored_by oid NOT NULL,
    restored_at timestamptz NOT NULL,
    entry jsonb NOT NULL
);
COMMENT ON TABLE _postponed IS 'Rows of _dump that wait for their materialized view.';

-- Statistics on these columns would keep users' values after forget() and disable().
ALTER TABLE _synopses ALTER data SET STATISTICS 0, ALTER join_keys SET STATISTICS 0;
ALTER TABLE _unlogged_synopses ALTER data SET STATISTICS 0, ALTER join_keys SET STATISTICS 0;
ALTER TABLE _facts ALTER conjunct SET STATISTICS 0, ALTER keys SET STATISTICS 0, ALTER id SET STATISTICS 0;
ALTER TABLE _postponed ALTER entry SET STATISTICS 0;

CREATE FUNCTION _invalidate()
RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'qs_invalidate';
COMMENT ON FUNCTION _invalidate IS
    'Tells every connection that what is stored about a table changed.';

-- Row-level security with no policy keeps out pg_read_all_data and pg_write_all_data too.
DO $$
DECLARE
    name text;
BEGIN
    FOREACH name IN ARRAY ARRAY['_tables', '_synopses', '_unlogged_synopses', '_facts'] LOOP
        EXECUTE pg_catalog.format(
            'CREATE TRIGGER changed AFTER INSERT OR UPDATE OR DELETE ON quotsel.%1$I
                 FOR EACH ROW EXECUTE FUNCTION quotsel._invalidate();
             CREATE TRIGGER emptied AFTER TRUNCATE ON quotsel.%1$I
                 EXECUTE FUNCTION quotsel._invalidate();
             ALTER TABLE quotsel.%1$I ENABLE ALWAYS TRIGGER changed, ENABLE ALWAYS TRIGGER emptied,
                 ENABLE ROW LEVEL SECURITY',
            name);
    END LOOP;
END $$;
ALTER TABLE _choices ENABLE ROW LEVEL SECURITY;
ALTER TABLE _postponed ENABLE ROW LEVEL SECURITY;


-- What the hook calls in Python.

CREATE FUNCTION _import(home text, protocol integer)
RETURNS text LANGUAGE plpython3u AS $$
import sys; home in sys.path or sys.path.insert(0, home)
from pg_quotsel.server import runtime; GD["quotsel"] = runtime.start(home, protocol)
$$;
COMMENT ON FUNCTION _import IS
    'Imports the package from the server''s library folder.';

CREATE FUNCTION _load_synopsis(id bigint, data bytea, forget_others boolean)
RETURNS bytea LANGUAGE plpython3u AS $$
return GD["quotsel"]("planner").load_synopsis(id, data, forget_others)
$$;
COMMENT ON FUNCTION _load_synopsis IS
    'Checks and keeps a synopsis, and returns its columns'' values for the hook.';

CREATE FUNCTION _synopsis_fault(data bytea)
RETURNS text LANGUAGE quotsel_python STRICT AS $$
return GD["quotsel"]("doctor").synopsis_fault(data)
$$;
COMMENT ON FUNCTION _synopsis_fault IS
    'Why the planner would ignore a synopsis, or NULL.';

CREATE FUNCTION _estimate(method text, request bytea)
RETURNS bytea LANGUAGE plpython3u AS $$
return GD["quotsel"]("planner").estimate(method, request)
$$;
COMMENT ON FUNCTION _estimate IS
    'Repairs and combines the facts that the hook gathered.';

CREATE FUNCTION _review(request bytea)
RETURNS bytea LANGUAGE plpython3u AS $$
return GD["quotsel"]("planner").review(request)
$$;
COMMENT ON FUNCTION _review IS
    'Decides from a statement''s timings who plans it, and when it is next tried.';

CREATE FUNCTION _repair(
    conjuncts bytea, selectivities bytea, method text, tolerance float8, weights bytea, device text,
    algorithm text
)
RETURNS bytea LANGUAGE plpython3u AS $$
return GD["quotsel"]("solve").repair_packed(*args)
$$;
COMMENT ON FUNCTION _repair IS
    'The work of repair(), on the bytes of its arrays.';

-- The writer looks rows up by key, with plans that may date from when its tables were empty.
CREATE FUNCTION _steward(action text, rel oid, arguments text, observations text)
RETURNS text LANGUAGE plpython3u
SET search_path = pg_catalog, pg_temp SET datestyle = 'ISO' SET extra_float_digits = 3
SET jit = off SET enable_seqscan = off AS $$
return GD["quotsel"]("steward").act(action, rel, arguments, observations)
$$;
COMMENT ON FUNCTION _steward IS
    'Changes the stored state, as the extension''s owner.';


-- What the public functions call in the hook's library.

CREATE FUNCTION _start()
RETURNS void LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_start';
COMMENT ON FUNCTION _start IS
    'Makes the package available to PL/Python in this connection.';

CREATE FUNCTION _is_preloaded()
RETURNS boolean LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_is_preloaded';
COMMENT ON FUNCTION _is_preloaded IS
    'Whether the library is in shared_preload_libraries.';

CREATE FUNCTION _filter_query(rel regclass, predicate text)
RETURNS text LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_filter_query_sql';
COMMENT ON FUNCTION _filter_query IS
    'A query for the rows under a predicate, which must be a single expression.';

CREATE FUNCTION _planned_rows(query text)
RETURNS float8 LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_planned_rows_sql';
COMMENT ON FUNCTION _planned_rows IS
    'The rows that EXPLAIN would show for a query.';

CREATE FUNCTION _trace(query text, all_joins boolean)
RETURNS TABLE (
    relation text, aliases text[], postgres_rows float8, quotsel_rows float8, method text,
    reason text, count_query text, predicates text[], details text, algorithm text, note text
) LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_trace';
COMMENT ON FUNCTION _trace IS
    'Plans a query, and returns what was done for each scan and join.';

CREATE FUNCTION _requests(query text)
RETURNS TABLE (synopsis bigint, data bytea, reply bytea) LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_requests';
COMMENT ON FUNCTION _requests IS
    'Plans a query, and returns its synopses and requests, if the caller owns and may read their tables.';

CREATE FUNCTION _manage(rel regclass, action text, arguments text, predicate text)
RETURNS text LANGUAGE c AS 'MODULE_PATHNAME', 'qs_manage';
COMMENT ON FUNCTION _manage IS
    'Passes a request to the steward, if the caller owns the table.';

CREATE FUNCTION _learn(query text)
RETURNS text LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_learn';
COMMENT ON FUNCTION _learn IS
    'Runs a read-only query, and passes its row counts to the steward.';

CREATE FUNCTION _relearn(rel regclass, query text)
RETURNS text LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_relearn';
COMMENT ON FUNCTION _relearn IS
    'Runs a read-only query as a table''s owner, and passes its row counts to the writer.';

CREATE FUNCTION _postpone(entry text)
RETURNS boolean LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_postpone';
COMMENT ON FUNCTION _postpone IS
    'Keeps a row of _dump whose table does not exist, if the caller could create it.';


-- What the writer calls.

CREATE FUNCTION _sample(rel regclass, inherited boolean, attnums int2[], max_rows integer)
RETURNS TABLE (
    attnum int2, type oid, typmod integer, collation_oid oid, hash_family oid, table_rows float8,
    codes bytea, hashes bytea, sizes bytea, packed bytea
) LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_sample';
COMMENT ON FUNCTION _sample IS
    'Samples a table, and ranks each sortable column.';

CREATE FUNCTION _lock(rel regclass, part integer, wait boolean)
RETURNS boolean LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_lock';
COMMENT ON FUNCTION _lock IS
    'Keeps other stewards from one part of a table''s state until the transaction ends.';

CREATE FUNCTION _changes(rel regclass)
RETURNS bigint LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_changes';
COMMENT ON FUNCTION _changes IS
    'The rows written to a table, as the cumulative statistics count them.';

CREATE FUNCTION _mark(
    rel regclass, OUT stats_epoch bigint, OUT tally_epoch bigint, OUT tally bigint,
    OUT pages bigint, OUT filenode bigint, OUT next_xid bigint, OUT open_xids bigint[]
) LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_mark';
COMMENT ON FUNCTION _mark IS
    'Where a table and its counters stand, for a synopsis to keep.';

CREATE FUNCTION _checksum(data bytea)
RETURNS bigint LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_checksum';
COMMENT ON FUNCTION _checksum IS
    'What lets ANALYZE see, without Python, that a synopsis is undamaged.';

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

CREATE FUNCTION _describe(rel regclass, query text)
RETURNS text LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_describe';
COMMENT ON FUNCTION _describe IS
    'The keys under which a count of this query''s rows would be stored.';


-- What the views call. A standby may not even plan a query of an unlogged table, so they read
-- synopses through functions.

CREATE FUNCTION _may_read(rel regclass) RETURNS boolean LANGUAGE sql STABLE STRICT
RETURN coalesce(has_table_privilege(rel, 'SELECT'), false) AND NOT row_security_active(rel);
COMMENT ON FUNCTION _may_read IS
    'Whether the current user may read every row and column of a table.';

CREATE FUNCTION _owns(rel regclass) RETURNS boolean LANGUAGE sql STABLE STRICT
RETURN EXISTS (SELECT FROM pg_class WHERE oid = rel AND pg_has_role(relowner, 'USAGE'));
COMMENT ON FUNCTION _owns IS
    'Whether the current user has the privileges of a table''s owner.';

CREATE FUNCTION _spell(rel regclass, template text) RETURNS text LANGUAGE sql STABLE STRICT
RETURN (
    SELECT string_agg(coalesce(quote_ident(attname), token[1]), '' ORDER BY place)
    FROM regexp_matches(template, $re$'[^']*'|"[^"]*"|\$\d+|[^'"$]+|.$re$, 'g')
        WITH ORDINALITY AS tokens (token, place)
    LEFT JOIN pg_attribute ON attrelid = rel AND token[1] = '$' || attnum
);
COMMENT ON FUNCTION _spell IS
    'A stored conjunct, with each $n replaced by the present name of column n.';

CREATE FUNCTION _column_names(rel regclass, attnums int2[]) RETURNS text[] LANGUAGE sql STABLE STRICT
RETURN ARRAY(
    SELECT attname::text FROM pg_attribute
    WHERE attrelid = rel AND attnum = ANY (attnums) AND NOT attisdropped ORDER BY attnum
);
COMMENT ON FUNCTION _column_names IS
    'The present names of those of these columns that still exist.';

CREATE FUNCTION _family(rel regclass) RETURNS SETOF regclass LANGUAGE sql STABLE STRICT ROWS 10
BEGIN ATOMIC
    WITH RECURSIVE family (member) AS (
        SELECT rel UNION SELECT inhrelid::regclass FROM family JOIN pg_inherits ON inhparent = member
    )
    SELECT member FROM family;
END;
COMMENT ON FUNCTION _family IS
    'A table and its descendants. Unlike pg_partition_tree(), it waits for no lock.';

CREATE FUNCTION _parts(root regclass)
RETURNS TABLE (rel regclass, inherited boolean) LANGUAGE c STABLE STRICT ROWS 2
AS 'MODULE_PATHNAME', 'qs_parts';
COMMENT ON FUNCTION _parts IS
    'The tables that are enabled through this one, each with or without its children.';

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

CREATE FUNCTION _activity()
RETURNS TABLE (kind text, name text, count bigint, description text) LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_activity';
COMMENT ON FUNCTION _activity IS
    'The counters behind the view activity.';

CREATE FUNCTION _statements()
RETURNS TABLE (
    queryid bigint, role regrole, query text, planner text, reason text,
    quotsel_calls bigint, quotsel_ms float8, postgres_calls bigint, postgres_ms float8,
    cancelled bigint, trials bigint, trial_ms float8, saved_ms float8, decided_at timestamptz,
    learnt text, learnt_calls bigint, before_ms float8, after_ms float8
) LANGUAGE c AS 'MODULE_PATHNAME', 'qs_statements';
COMMENT ON FUNCTION _statements IS
    'The guard''s ledger, with a row for each statement and role.';


-- Views. Each shows only what its reader could find out by querying the tables.

CREATE VIEW _members AS
SELECT t.rel AS root, part.rel, inherited FROM _tables t, _parts(t.rel) AS part;
COMMENT ON VIEW _members IS
    'Each table that could have a synopsis, with or without its children, and the enabled root.';

CREATE VIEW _freshness AS
SELECT root, rel, inherited, built_at, sample_rows, pairs, retired, bytes, changed,
    greatest(pg_stat_get_last_analyze_time(rel), pg_stat_get_last_autoanalyze_time(rel)) AS analyzed_at,
    table_rows
FROM _members, _synopsis(rel, inherited);
COMMENT ON VIEW _freshness IS
    'How much each synopsis''s table has changed since it was built.';

CREATE VIEW _health WITH (security_barrier) AS
SELECT f.rel AS relation, inherited, built_at, changed, retired <> '{}' AS has_retired,
    _stored_fault(f.rel, inherited) AS fault
FROM _freshness f JOIN _tables t ON t.rel = root JOIN pg_class c ON c.oid = f.rel
WHERE build AND (built_at IS NOT NULL OR reltuples <> 0) AND (_may_read(root) OR _owns(root));
COMMENT ON VIEW _health IS
    'What doctor() needs to know about each synopsis that there is or should be.';

-- A role under a policy could learn this much from quotsel.explain().
CREATE VIEW _enabled WITH (security_barrier) AS
SELECT rel AS relation FROM _tables WHERE has_any_column_privilege(rel, 'SELECT') OR _owns(rel);
COMMENT ON VIEW _enabled IS
    'The enabled tables that the caller owns, or of which it may read any part.';

CREATE VIEW enabled_tables WITH (security_barrier) AS
SELECT t.rel AS relation, _column_names(t.rel, t.columns) AS columns, build, budget_kb,
    t.sample_rows AS sample_limit, synopses, synopsis_bytes, f.sample_rows, pairs, built_at, staleness,
    (SELECT count(*) FROM _facts WHERE _facts.rel = t.rel) AS facts
FROM _tables t, LATERAL (
    SELECT count(built_at) AS synopses, sum(bytes) AS synopsis_bytes, sum(sample_rows) AS sample_rows,
        sum(pairs) AS pairs, min(built_at) AS built_at, max(changed) AS staleness
    FROM _parts(t.rel) AS part, _synopsis(part.rel, inherited)
) f
WHERE _may_read(t.rel) OR _owns(t.rel);
COMMENT ON VIEW enabled_tables IS
    'Enabled tables, the size of their synopses, and the share of rows written since (staleness).';

-- A learnt conjunct has constants from other users' queries, so only owners see it.
CREATE VIEW stored_facts WITH (security_barrier) AS
SELECT rel AS relation, CASE WHEN joined IS NULL THEN _spell(rel, conjunct) ELSE conjunct END AS conjunct,
    CASE WHEN declared THEN 'declared' ELSE 'learnt' END AS source,
    rows, estimated, table_rows, recorded_at, joined
FROM _facts
WHERE cardinality(_column_names(rel, columns)) = cardinality(columns)
    AND (declared AND (_may_read(rel) OR _owns(rel))
         OR (SELECT bool_and(_owns(member) AND _may_read(member))
             FROM unnest(coalesce(joined, ARRAY[rel])) AS member));
COMMENT ON VIEW stored_facts IS
    'Declared and learnt row counts. For a join, the conjunct is the query that counts it.';

CREATE VIEW misestimates WITH (security_barrier) AS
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
COMMENT ON VIEW misestimates IS
    'Learnt conjuncts that were planned at least twice off, worst first, with the statement that mends each.';

CREATE VIEW activity AS SELECT * FROM _activity();
COMMENT ON VIEW activity IS
    'Corrections, fallbacks by reason and time spent, in the whole server since it started.';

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


-- Enabling tables.

CREATE FUNCTION enable(
    rel regclass, columns text[] DEFAULT NULL, build boolean DEFAULT true,
    budget_kb integer DEFAULT NULL, sample_rows integer DEFAULT NULL
)
RETURNS void LANGUAGE quotsel_python AS $$
GD["quotsel"]("tables").enable(rel, columns, build, budget_kb, sample_rows)
$$;
COMMENT ON FUNCTION enable IS
    'Corrects a table''s estimates from now on, and refreshes its synopsis if called again.';

CREATE FUNCTION _own_tables(schema regnamespace)
RETURNS TABLE (rel regclass, enabled boolean) LANGUAGE sql STABLE STRICT
BEGIN ATOMIC
    WITH own AS (
        SELECT oid::regclass AS rel, relname FROM pg_class
        WHERE relnamespace = schema AND relkind IN ('r', 'p', 'm') AND _owns(oid)
    ), enabled AS (SELECT relation AS rel FROM enabled_tables)
    SELECT rel, rel IN (TABLE enabled) FROM own
    WHERE rel NOT IN (
        SELECT below FROM (SELECT rel FROM own UNION TABLE enabled) AS above, _family(above.rel) AS below
        WHERE below <> above.rel)
    ORDER BY relname;
END;
COMMENT ON FUNCTION _own_tables IS
    'The caller''s tables in a schema, except those that are enabled through a parent or will be.';

CREATE FUNCTION enable_schema(schema regnamespace)
RETURNS TABLE (relation regclass, was_enabled boolean, built text) LANGUAGE quotsel_python AS $$
return GD["quotsel"]("tables").enable_schema(schema)
$$;
COMMENT ON FUNCTION enable_schema IS
    'Enables every table in a schema that the caller owns.';

CREATE FUNCTION disable(rel regclass)
RETURNS void LANGUAGE quotsel_python AS $$
GD["quotsel"]("tables").disable(rel)
$$;
COMMENT ON FUNCTION disable IS
    'Undoes enable(), deleting the table''s synopses and facts.';


-- Counts as facts.

CREATE FUNCTION set_rows(rel regclass, predicate text, rows float8)
RETURNS void LANGUAGE quotsel_python AS $$
GD["quotsel"]("tables").set_rows(rel, predicate, rows)
$$;
COMMENT ON FUNCTION set_rows IS
    'Declares how many rows satisfy a predicate.';

CREATE FUNCTION forget(rel regclass, predicate text DEFAULT NULL)
RETURNS bigint LANGUAGE quotsel_python AS $$
return GD["quotsel"]("tables").forget(rel, predicate)
$$;
COMMENT ON FUNCTION forget IS
    'Drops one stored fact about a table, or all of them, and returns how many.';

CREATE FUNCTION learn(query text)
RETURNS TABLE (relation text, conjunct text, estimated float8, rows float8) LANGUAGE quotsel_python AS $$
return GD["quotsel"]("tables").learn(query)
$$;
COMMENT ON FUNCTION learn IS
    'Runs a read-only query, and keeps the complete row counts of its scans and joins.';

-- A remedy in misestimates is a query that someone else wrote, and a superuser may run it. Its names
-- are qualified, and under another search_path they could find that user's functions.
CREATE FUNCTION set_rows_qualified(rel regclass, predicate text, rows float8)
RETURNS void LANGUAGE quotsel_python SET search_path = pg_catalog, pg_temp AS $$
GD["quotsel"]("tables").set_rows(rel, predicate, rows)
$$;
COMMENT ON FUNCTION set_rows_qualified IS
    'Like set_rows(), for a predicate in which every name that is not built in has its schema.';

CREATE FUNCTION relearn(rel regclass, query text)
RETURNS TABLE (relation text, conjunct text, estimated float8, rows float8) LANGUAGE quotsel_python
SET search_path = pg_catalog, pg_temp AS $$
return GD["quotsel"]("tables").relearn(rel, query)
$$;
COMMENT ON FUNCTION relearn IS
    'Like learn(), but as the table''s owner, and only if the query has no other role''s code.';


-- Looking at estimates. The first two show what we know, whoever plans a statement.

CREATE FUNCTION estimate(rel regclass, predicate text)
RETURNS float8 LANGUAGE quotsel_python
SET quotsel.guard = off AS $$
return GD["quotsel"]("inspect").estimate(rel, predicate)
$$;
COMMENT ON FUNCTION estimate IS
    'The rows that the planner expects a WHERE clause to keep.';

CREATE FUNCTION facts(rel regclass, predicate text)
RETURNS TABLE (
    conjunct text, source text, given float8, repaired float8, quotient float8, weight float8,
    relation text
) LANGUAGE quotsel_python
SET quotsel.guard = off AS $$
return GD["quotsel"]("inspect").facts(rel, predicate)
$$;
COMMENT ON FUNCTION facts IS
    'The facts behind an estimate, as selectivities before and after the repair.';

CREATE FUNCTION explain(query text, all_joins boolean DEFAULT false)
RETURNS TABLE (
    relation text, postgres_rows float8, quotsel_rows float8, method text, reason text,
    aliases text[], count_query text, facts jsonb, algorithm text, note text
) LANGUAGE quotsel_python AS $$
return GD["quotsel"]("inspect").explain(*args)
$$;
COMMENT ON FUNCTION explain IS
    'For each scan and join of a query: PostgreSQL''s rows, ours, and the method or the reason for none.';

CREATE FUNCTION record(query text, known_synopses bigint[] DEFAULT '{}')
RETURNS SETOF text LANGUAGE quotsel_python AS $$
return GD["quotsel"]("inspect").record(query, known_synopses)
$$;
COMMENT ON FUNCTION record IS
    'The lines of a file from which Python replays a query''s estimates.';

CREATE FUNCTION doctor()
RETURNS TABLE (subject text, ok boolean, detail text, remedy text) LANGUAGE quotsel_python
SET search_path = pg_catalog, pg_temp AS $$
return GD["quotsel"]("doctor").examine()
$$;
COMMENT ON FUNCTION doctor IS
    'Checks the installation and the enabled tables, and says how to mend each fault.';


-- The mathematics. Bit i of a conjunct is predicate i.

CREATE FUNCTION repair(
    conjuncts integer[], selectivities float8[], method text DEFAULT 'q1',
    tolerance float8 DEFAULT 1e-6, weights float8[] DEFAULT NULL, device text DEFAULT 'auto',
    algorithm text DEFAULT 'auto'
)
RETURNS TABLE (
    conjunct integer, given float8, repaired float8, quotient float8, status text, gap float8,
    algorithm text
) LANGUAGE c AS 'MODULE_PATHNAME', 'qs_repair';
COMMENT ON FUNCTION repair IS
    'The consistent selectivities nearest to the given ones.';

CREATE FUNCTION repair_batch(
    problems integer[], conjuncts integer[], selectivities float8[], method text DEFAULT 'q1',
    tolerance float8 DEFAULT 1e-6, weights float8[] DEFAULT NULL, device text DEFAULT 'auto',
    algorithm text DEFAULT 'auto'
)
RETURNS TABLE (
    problem integer, conjunct integer, given float8, repaired float8, quotient float8,
    status text, gap float8, algorithm text
) LANGUAGE quotsel_python AS $$
return GD["quotsel"]("solve").repair_batch(*args)
$$;
COMMENT ON FUNCTION repair_batch IS
    'Repairs many problems in one call. Fact i belongs to problems[i].';

CREATE FUNCTION combine(
    conjuncts integer[], selectivities float8[], target integer, method text DEFAULT 'q1',
    algorithm text DEFAULT 'auto'
)
RETURNS float8 LANGUAGE quotsel_python AS $$
return GD["quotsel"]("solve").combine(*args)
$$;
COMMENT ON FUNCTION combine IS
    'Repairs facts, and returns the maximum-entropy selectivity of a conjunct.';

CREATE FUNCTION bounds(
    conjuncts integer[], selectivities float8[], target integer, method text DEFAULT 'q1',
    OUT lower float8, OUT upper float8
)
RETURNS record LANGUAGE quotsel_python AS $$
return GD["quotsel"]("solve").bounds(conjuncts, selectivities, target, method)
$$;
COMMENT ON FUNCTION bounds IS
    'The least and greatest selectivity of a conjunct that the repaired facts allow.';


-- The guard, experiments and counters. These are for superusers, who may grant them.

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

CREATE FUNCTION inject(aliases text[], rows float8)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'qs_inject';
COMMENT ON FUNCTION inject IS
    'Makes this connection''s planner expect so many rows of the scan or join with these aliases.';

CREATE FUNCTION clear_injections()
RETURNS void LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_clear_injections';
COMMENT ON FUNCTION clear_injections IS
    'Undoes every inject() in this connection.';

CREATE FUNCTION reset_activity()
RETURNS void LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_reset_activity';
COMMENT ON FUNCTION reset_activity IS
    'Sets the counters in the view activity to zero.';


-- A view holds on to the function that it calls. So an update from 1.0 renames those that gained an
-- argument or a column, and a dump of such a view calls them by these names.

CREATE FUNCTION _repair_1_0(
    conjuncts integer[], selectivities float8[], method text DEFAULT 'q1',
    tolerance float8 DEFAULT 1e-6, weights float8[] DEFAULT NULL, device text DEFAULT 'auto'
)
RETURNS TABLE (
    conjunct integer, given float8, repaired float8, quotient float8, status text, gap float8
) LANGUAGE quotsel_python AS $$
return GD["quotsel"]("solve").repair(conjuncts, selectivities, method, tolerance, weights, device)
$$;
COMMENT ON FUNCTION _repair_1_0 IS
    'Version 1.0 of repair(), for the views that call it.';

CREATE FUNCTION _repair_batch_1_0(
    problems integer[], conjuncts integer[], selectivities float8[], method text DEFAULT 'q1',
    tolerance float8 DEFAULT 1e-6, weights float8[] DEFAULT NULL, device text DEFAULT 'auto'
)
RETURNS TABLE (
    problem integer, conjunct integer, given float8, repaired float8, quotient float8,
    status text, gap float8
) LANGUAGE quotsel_python AS $$
return GD["quotsel"]("solve").repair_batch(problems, conjuncts, selectivities, method, tolerance, weights, device)
$$;
COMMENT ON FUNCTION _repair_batch_1_0 IS
    'Version 1.0 of repair_batch(), for the views that call it.';

CREATE FUNCTION _combine_1_0(
    conjuncts integer[], selectivities float8[], target integer, method text DEFAULT 'q1'
)
RETURNS float8 LANGUAGE quotsel_python AS $$
return GD["quotsel"]("solve").combine(conjuncts, selectivities, target, method)
$$;
COMMENT ON FUNCTION _combine_1_0 IS
    'Version 1.0 of combine(), for the views that call it.';

CREATE FUNCTION _explain_1_0(query text, all_joins boolean DEFAULT false)
RETURNS TABLE (
    relation text, postgres_rows float8, quotsel_rows float8, method text, reason text,
    aliases text[], count_query text, facts jsonb
) LANGUAGE quotsel_python AS $$
return GD["quotsel"]("inspect").explain(query, all_joins)
$$;
COMMENT ON FUNCTION _explain_1_0 IS
    'Version 1.0 of explain(), for the views that call it.';


-- pg_dump. Stored rows have OIDs and column numbers, which a restore changes. So the dump gets
-- names and SQL text from _export(), as if they were rows of _dump, and inserting them there
-- enables and declares again. _dump itself is always empty, so any user can dump and restore.

CREATE TABLE _dump (
    format integer, relation text, columns text[], build boolean, budget_kb integer,
    sample_rows integer, predicate text, rows float8, table_rows float8,
    CONSTRAINT "restore this table without --disable-triggers" CHECK (false)
);
COMMENT ON TABLE _dump IS 'The form in which pg_dump saves enabled tables and declared facts.';

-- pg_dump forbids views, in case a table was swapped for one. Format 2 is for a materialized view.
CREATE FUNCTION _export() RETURNS SETOF _dump LANGUAGE sql STABLE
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
COMMENT ON FUNCTION _export IS
    'The enabled tables and declared facts that the current user may see, for pg_dump.';

CREATE FUNCTION _restore()
RETURNS trigger LANGUAGE quotsel_python
SET search_path = pg_catalog, pg_temp SET standard_conforming_strings = on AS $$
return GD["quotsel"]("tables").restore(TD["new"])
$$;
COMMENT ON FUNCTION _restore IS
    'Enables a table or declares a fact from a row of a dump.';

CREATE TRIGGER restore BEFORE INSERT ON _dump FOR EACH ROW EXECUTE FUNCTION _restore();
ALTER TABLE _dump ENABLE ALWAYS TRIGGER restore;
SELECT pg_catalog.pg_extension_config_dump(
    '_dump', 'WHERE false UNION ALL SELECT * FROM quotsel._export()');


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
        EXECUTE 'REVOKE ALL ON ALL TABLES IN SCHEMA quotsel FROM ' || grantee;
        EXECUTE 'REVOKE ALL ON FUNCTION _invalidate, _import, _load_synopsis, _estimate, _review, _repair,
            _steward, _sample, _lock, _mark, _may_log, _erase_unlogged, _give_way, _built, _describe,
            set_statement, reset_statements, unlearn, inject, clear_injections, reset_activity FROM ' || grantee;
    END LOOP;
END $$;

GRANT EXECUTE ON FUNCTION
    _export, _may_read, _owns, _spell, _column_names, _family, _parts, _synopsis, _stored_fault, _activity,
    _statements
TO PUBLIC;
GRANT SELECT ON enabled_tables, stored_facts, misestimates, activity, statements, _health, _enabled TO PUBLIC;
GRANT SELECT, INSERT ON _dump TO PUBLIC;
