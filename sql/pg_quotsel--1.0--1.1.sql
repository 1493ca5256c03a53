\echo Use "ALTER EXTENSION pg_quotsel UPDATE" to load this file. \quit

-- Functions that gain an argument or a column.
--
-- A view or a function body holds on to the function that it calls, so dropping one could block the
-- update. Each is kept under an internal name instead, which a dump of such a view then calls.

ALTER FUNCTION repair RENAME TO _repair_1_0;
ALTER FUNCTION repair_batch RENAME TO _repair_batch_1_0;
ALTER FUNCTION combine RENAME TO _combine_1_0;
ALTER FUNCTION explain RENAME TO _explain_1_0;

CREATE FUNCTION repair(
    conjuncts integer[], selectivities float8[], method text DEFAULT 'q1',
    tolerance float8 DEFAULT 1e-6, weights float8[] DEFAULT NULL, device text DEFAULT 'auto',
    algorithm text DEFAULT 'auto'
)
RETURNS TABLE (
    conjunct integer, given float8, repaired float8, quotient float8, status text, gap float8,
    algorithm text
) LANGUAGE plpython3u AS $$
if "quotsel" not in GD: plpy.execute("SELECT quotsel._start()")
return GD["quotsel"]("solve").repair(*args)
$$;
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
) LANGUAGE plpython3u AS $$
if "quotsel" not in GD: plpy.execute("SELECT quotsel._start()")
return GD["quotsel"]("solve").repair_batch(*args)
$$;
COMMENT ON FUNCTION repair_batch IS
    'Repairs many problems in one call. Fact i belongs to problems[i].';

CREATE FUNCTION combine(
    conjuncts integer[], selectivities float8[], target integer, method text DEFAULT 'q1',
    algorithm text DEFAULT 'auto'
)
RETURNS float8 LANGUAGE plpython3u AS $$
if "quotsel" not in GD: plpy.execute("SELECT quotsel._start()")
return GD["quotsel"]("solve").combine(*args)
$$;
COMMENT ON FUNCTION combine IS
    'Repairs facts, and returns the maximum-entropy selectivity of a conjunct.';

CREATE FUNCTION explain(query text, all_joins boolean DEFAULT false)
RETURNS TABLE (
    relation text, postgres_rows float8, quotsel_rows float8, method text, reason text,
    aliases text[], count_query text, facts jsonb, algorithm text, note text
) LANGUAGE plpython3u AS $$
if "quotsel" not in GD: plpy.execute("SELECT quotsel._start()")
return GD["quotsel"]("inspect").explain(*args)
$$;
COMMENT ON FUNCTION explain IS
    'For each scan and join of a query: PostgreSQL''s rows, ours, and the method or the reason for none.';

-- Each new function may be called by whoever could call the old one.
DO $$
DECLARE
    old pg_proc;
    new pg_proc;
    entry record;
BEGIN
    FOR old IN
        SELECT * FROM pg_proc WHERE pronamespace = 'quotsel'::regnamespace AND proname ~ '_1_0$'
    LOOP
        SELECT * INTO STRICT new FROM pg_proc
        WHERE pronamespace = old.pronamespace AND old.proname = '_' || proname || '_1_0';
        EXECUTE format('COMMENT ON FUNCTION %s IS %L', old.oid::regprocedure,
                       format('Version 1.0 of %s(), for the views that call it.', new.proname));
        CONTINUE WHEN old.proacl IS NOT DISTINCT FROM new.proacl;

        FOR entry IN
            SELECT 'REVOKE ALL ON FUNCTION %s FROM %s' AS command, grantee, 1 AS step
            FROM aclexplode(coalesce(new.proacl, acldefault('f', new.proowner)))
            UNION ALL
            SELECT 'GRANT EXECUTE ON FUNCTION %s TO %s'
                || CASE WHEN is_grantable THEN ' WITH GRANT OPTION' ELSE '' END, grantee, 2
            FROM aclexplode(coalesce(old.proacl, acldefault('f', old.proowner)))
            ORDER BY step
        LOOP
            EXECUTE format(entry.command, new.oid::regprocedure,
                           coalesce(nullif(entry.grantee, 0)::regrole::text, 'PUBLIC'));
        END LOOP;
        -- These are the DBA's privileges and not the extension's, so pg_dump must save them.
        DELETE FROM pg_init_privs WHERE classoid = 'pg_proc'::regclass AND objoid = new.oid;
    END LOOP;
END $$;

DROP FUNCTION _trace;
CREATE FUNCTION _trace(query text, all_joins boolean)
RETURNS TABLE (
    relation text, aliases text[], postgres_rows float8, quotsel_rows float8, method text,
    reason text, count_query text, predicates text[], details text, algorithm text, note text
) LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_trace';
COMMENT ON FUNCTION _trace IS
    'Plans a query, and returns what was done for each scan and join.';

CREATE FUNCTION _planned_rows(query text)
RETURNS float8 LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_planned_rows_sql';
COMMENT ON FUNCTION _planned_rows IS
    'The rows that EXPLAIN would show for a query.';


-- The public functions move to a language of our own. It is PL/Python, except that it imports the
-- package first, and that its errors read like the server's. Each keeps its OID and privileges.

CREATE FUNCTION _call_handler()
RETURNS language_handler LANGUAGE c AS 'MODULE_PATHNAME', 'qs_call_handler';
COMMENT ON FUNCTION _call_handler IS
    'Runs a function of the language quotsel_python.';

CREATE LANGUAGE quotsel_python HANDLER _call_handler;
COMMENT ON LANGUAGE quotsel_python IS
    'PL/Python as pg_quotsel''s own functions use it';

DO $$
DECLARE
    start constant text := E'if "quotsel" not in GD: plpy.execute("SELECT quotsel._start()")\n';
    definition text;
BEGIN
    FOR definition IN
        SELECT pg_get_functiondef(p.oid) FROM pg_proc p
        JOIN pg_depend ON classid = 'pg_proc'::regclass AND objid = p.oid AND deptype = 'e'
        WHERE pronamespace = 'quotsel'::regnamespace AND strpos(prosrc, start) > 0
    LOOP
        EXECUTE replace(replace(definition, start, ''), ' LANGUAGE plpython3u', ' LANGUAGE quotsel_python');
    END LOOP;
END $$;


-- Enabling a whole schema.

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


-- How much has been written since a synopsis was built, whatever has happened to the counters.

ALTER TABLE _synopses
    ADD stats_epoch bigint, ADD tally_epoch bigint, ADD tally bigint,
    ADD pages bigint, ADD filenode bigint, ADD next_xid bigint, ADD drift float8,
    ADD distinct_values float8[], ADD attributes bigint, ADD checksum bigint;

CREATE FUNCTION _checksum(data bytea)
RETURNS bigint LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_checksum';
COMMENT ON FUNCTION _checksum IS
    'What lets ANALYZE see, without Python, that a synopsis is undamaged.';

CREATE FUNCTION _mark(
    rel regclass, OUT stats_epoch bigint, OUT tally_epoch bigint, OUT tally bigint,
    OUT pages bigint, OUT filenode bigint, OUT next_xid bigint
) LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_mark';
COMMENT ON FUNCTION _mark IS
    'Where a table and its counters stand, for a synopsis to keep.';

CREATE FUNCTION _written_since(
    rel regclass, changes bigint, stats_epoch bigint, tally_epoch bigint, tally bigint
) RETURNS float8 LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_written_since';
COMMENT ON FUNCTION _written_since IS
    'The rows written to a table since a mark, or NULL if that is not known.';

-- A table with children has no tally of its own, so the cumulative statistics are summed.
CREATE OR REPLACE VIEW _freshness WITH (security_barrier) AS
SELECT root, rel, inherited, built_at, sample_rows, pairs, retired,
    octet_length(data) + octet_length(join_keys) AS bytes,
    CASE WHEN own IS NULL OR NOT inherited AND filenode <> pg_relation_filenode(rel)::bigint THEN 1
         WHEN NOT inherited THEN own / greatest(table_rows, 1)
         ELSE (SELECT greatest(sum(_changes(below)) - changes, 0) FROM _family(rel) AS below)
             / greatest(table_rows, 1)
    END AS changed,
    greatest(pg_stat_get_last_analyze_time(rel), pg_stat_get_last_autoanalyze_time(rel)) AS analyzed_at
FROM _members LEFT JOIN _synopses USING (rel, inherited),
    _written_since(rel, CASE WHEN inherited THEN 0 ELSE coalesce(changes, 0) END, coalesce(stats_epoch, 0),
                   CASE WHEN inherited THEN 0 ELSE coalesce(tally_epoch, 0) END, coalesce(tally, 0)) AS own;


-- Format 1 gave NULLIF(a, b) the key of NULLIF(b, a). Each such fact gets its keys anew from its text.

CREATE FUNCTION _describe(rel regclass, query text)
RETURNS text LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'qs_describe';
COMMENT ON FUNCTION _describe IS
    'The keys under which a count of this query''s rows would be stored.';

DO $$
DECLARE
    fact _facts;
    described jsonb;
    new_keys bigint[];
BEGIN
    FOR fact IN SELECT * FROM _facts WHERE format = 1 AND strpos(conjunct, 'NULLIF(') > 0 LOOP
        BEGIN
            described := _describe(fact.rel, CASE WHEN fact.joined IS NOT NULL THEN fact.conjunct
                ELSE _filter_query(fact.rel, _spell(fact.rel, fact.conjunct)) END);
            CONTINUE WHEN described IS NULL;
            new_keys := ARRAY(SELECT key::bigint FROM jsonb_object_keys(described -> 'clauses') key ORDER BY 1);
            UPDATE _facts SET format = 2, keys = new_keys, id = md5(new_keys::text)::uuid
            WHERE (rel, inherited, id) = (fact.rel, fact.inherited, fact.id);
        EXCEPTION
            WHEN unique_violation THEN
                -- It was stored again under the new library, and that count is the later one.
                DELETE FROM _facts WHERE (rel, inherited, id) = (fact.rel, fact.inherited, fact.id);
            WHEN OTHERS THEN
                RAISE WARNING 'pg_quotsel keeps but cannot use a fact about %: %', fact.rel, SQLERRM;
        END;
    END LOOP;
END $$;


-- Statistics on these columns would keep users' values after forget() and disable().

ALTER TABLE _facts ALTER conjunct SET STATISTICS 0, ALTER keys SET STATISTICS 0, ALTER id SET STATISTICS 0;
ALTER TABLE _synopses ALTER data SET STATISTICS 0, ALTER join_keys SET STATISTICS 0;
DELETE FROM pg_statistic WHERE starelid IN ('_facts'::regclass, '_synopses'::regclass);


-- Default privileges may have granted anything on the new functions that are the owner's alone.

DO $$
DECLARE
    grantee text;
BEGIN
    FOR grantee IN
        SELECT 'PUBLIC' UNION
        SELECT acl.grantee::regrole::text FROM pg_default_acl, aclexplode(defaclacl) AS acl
        WHERE acl.grantee NOT IN (0, defaclrole)
    LOOP
        EXECUTE 'REVOKE ALL ON FUNCTION _mark, _describe FROM ' || grantee;
    END LOOP;
END $$;
