\echo Use "ALTER EXTENSION cardest UPDATE TO '0.3.0'" to load this file. \quit

-- Upkeep after DDL. The library is loaded only when there is something to do, and DDL works without it.

CREATE OR REPLACE FUNCTION cardest.after_ddl() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off SET cardest.enabled = off AS $$
DECLARE
    objects oid[];
BEGIN
    IF TG_EVENT = 'sql_drop' THEN
        objects := ARRAY(
            SELECT DISTINCT objid FROM pg_event_trigger_dropped_objects()
            WHERE NOT is_temporary AND object_type ~ '^(table( column)?|foreign table( column)?|materialized view.*|schema)$');
        IF objects = '{}' THEN
            RETURN;
        END IF;
    ELSE
        objects := ARRAY(SELECT DISTINCT objid FROM pg_event_trigger_ddl_commands() WHERE classid = 'pg_class'::regclass);
    END IF;
    BEGIN
        PERFORM FROM cardest.synopses LIMIT 0;
    EXCEPTION WHEN undefined_table OR invalid_schema_name THEN
        -- The extension was dropped while this waited.
        RETURN;
    END;
    -- At other isolation levels, these queries could miss what was committed lately.
    IF current_setting('transaction_isolation') = 'read committed' THEN
        IF TG_EVENT = 'sql_drop' THEN
            PERFORM FROM cardest.tracked_tables WHERE relid = ANY (objects)
            UNION ALL SELECT FROM cardest.stored_exclusions WHERE object = ANY (objects);
        ELSE
            -- Only a command on a partitioned table can take a partition away.
            PERFORM FROM cardest.broken_merges WHERE EXISTS (SELECT FROM pg_class WHERE oid = ANY (objects) AND relkind = 'p')
            UNION ALL SELECT FROM cardest.renamed_joins
            UNION ALL SELECT FROM cardest.stored_exclusions
            UNION ALL SELECT FROM pg_attribute WHERE attrelid = ANY (objects) AND attnum > 0 AND attstattarget = 0 AND NOT attisdropped
            LIMIT 1;
        END IF;
        IF NOT FOUND THEN
            RETURN;
        END IF;
    END IF;
    BEGIN
        PERFORM cardest.clean_up(objects);
    EXCEPTION WHEN OTHERS THEN
        RAISE WARNING 'cardest could not update what it stores: %', SQLERRM
        USING HINT = 'The next analysis or refresh does that.';
    END;
END
$$;

-- Functions

-- cardest_explain and cardest_compare gain an argument and columns. The old ones make way under other names.
ALTER FUNCTION cardest_explain(text, boolean) RENAME TO cardest_explain_0_2;
ALTER FUNCTION cardest_compare(text, interval, integer) RENAME TO cardest_compare_0_2;

CREATE FUNCTION cardest_explain(query text, execute boolean DEFAULT false, parameters text[] DEFAULT '{}')
RETURNS TABLE (node text, relations text[], stock_rows double precision, cardest_rows double precision,
               low double precision, high double precision, upper_bound double precision, method text,
               actual_rows double precision, tier integer, steps bigint, decision text)
LANGUAGE c STRICT ROWS 10 AS 'MODULE_PATHNAME', 'cardest_explain_wrapper';
COMMENT ON FUNCTION cardest_explain IS 'compares the estimates of each scan and join of a plan';

CREATE FUNCTION cardest_compare(query text, time_limit interval DEFAULT '10 s', runs integer DEFAULT 2,
                                parameters text[] DEFAULT '{}')
RETURNS TABLE (planner text, planning_ms double precision, execution_ms double precision, timed_out boolean,
               plans_differ boolean, plan text, jit_ms double precision, workers integer)
LANGUAGE c STRICT ROWS 2 AS 'MODULE_PATHNAME', 'cardest_compare_wrapper';
COMMENT ON FUNCTION cardest_compare IS 'runs a statement under PostgreSQL''s plan and under cardest''s, and rolls it back';

-- The new ones get the privileges of the old, which stay only if a view depends on them.
DO $$
DECLARE
    name text;
    old pg_catalog.regproc;
    grantee text;
BEGIN
    FOREACH name IN ARRAY ARRAY['cardest_explain', 'cardest_compare'] LOOP
        old := name || '_0_2';
        IF (SELECT proacl IS NOT NULL FROM pg_catalog.pg_proc WHERE oid = old) THEN
            EXECUTE pg_catalog.format('REVOKE ALL ON FUNCTION %I FROM PUBLIC', name);
            FOR grantee IN
                SELECT CASE a.grantee WHEN 0 THEN 'PUBLIC' ELSE a.grantee::pg_catalog.regrole::text END
                FROM pg_catalog.pg_proc, pg_catalog.aclexplode(proacl) a WHERE oid = old
            LOOP
                EXECUTE pg_catalog.format('GRANT EXECUTE ON FUNCTION %I TO %s', name, grantee);
            END LOOP;
        END IF;
        BEGIN
            EXECUTE pg_catalog.format('DROP FUNCTION %s', old);
        EXCEPTION WHEN dependent_objects_still_exist THEN
            NULL;
        END;
    END LOOP;
END
$$;

CREATE FUNCTION cardest_pin(query_key bigint, planner text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'cardest_pin_wrapper';
COMMENT ON FUNCTION cardest_pin IS 'has stock or cardest plan a watched query, whatever its times';

CREATE FUNCTION cardest_reset_decision(query_key bigint) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'cardest_reset_decision_wrapper';
COMMENT ON FUNCTION cardest_reset_decision IS 'forgets the times, the decisions and the pin of a watched query';

CREATE FUNCTION cardest_reset_decisions() RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'cardest_reset_decisions_wrapper';
COMMENT ON FUNCTION cardest_reset_decisions IS 'forgets all watched queries of this database';

-- Views

CREATE FUNCTION cardest.is_preloaded() RETURNS boolean LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'is_preloaded_wrapper';

-- Each array has PostgreSQL's side first.
CREATE FUNCTION cardest.decision_states()
RETURNS TABLE (userid oid, query_key bigint, queryid bigint, query text, size_class text, planner text,
               effort double precision, reason text, calls bigint[], failures bigint[], mean_ms double precision[],
               stddev_ms double precision[], saved_ms double precision, is_measured boolean)
LANGUAGE c AS 'MODULE_PATHNAME', 'decision_states_wrapper';

CREATE VIEW cardest_decisions AS
SELECT userid, query_key, queryid, query, size_class, planner, effort, reason,
       calls[1] AS stock_calls, failures[1] AS stock_failures, mean_ms[1] AS stock_mean_ms, stddev_ms[1] AS stock_stddev_ms,
       calls[2] AS cardest_calls, failures[2] AS cardest_failures, mean_ms[2] AS cardest_mean_ms,
       stddev_ms[2] AS cardest_stddev_ms,
       saved_ms, CASE WHEN is_measured THEN 'measured' WHEN NOT is_measured THEN 'inferred' END AS basis
FROM cardest.decision_states();
COMMENT ON VIEW cardest_decisions IS 'the times of each watched query under both planners, and which one plans it now';

CREATE VIEW cardest_savings AS
SELECT CASE WHEN cardest.is_preloaded() THEN pg_catalog.current_setting('cardest.watch')
            ELSE 'needs shared_preload_libraries' END AS watch,
       coalesce(pg_catalog.sum(saved_ms) FILTER (WHERE saved_ms > 0), 0) AS saved_ms,
       coalesce(-pg_catalog.sum(saved_ms) FILTER (WHERE saved_ms < 0), 0) AS lost_ms,
       coalesce(pg_catalog.sum(saved_ms) FILTER (WHERE basis = 'measured'), 0) AS measured_net_ms,
       coalesce(pg_catalog.sum(saved_ms) FILTER (WHERE basis = 'inferred'), 0) AS inferred_net_ms,
       coalesce(pg_catalog.sum(cardest_calls * cardest_mean_ms) FILTER (WHERE basis IS NULL), 0) AS uncompared_ms
FROM cardest_decisions;
COMMENT ON VIEW cardest_savings IS 'the time that cardest has saved and lost in this database';

CREATE FUNCTION cardest.cache_state()
RETURNS TABLE (size_bytes bigint, used_bytes bigint, partly_held oid[], write_error text)
LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME', 'cache_state_wrapper';

CREATE VIEW cardest_cache AS
SELECT size_bytes, used_bytes, partly_held::regclass[], write_error FROM cardest.cache_state();
COMMENT ON VIEW cardest_cache IS 'how full the cache of decoded synopses is, and which tables it holds only in part';

-- Privileges

-- Everything goes to the superuser that initdb made, which cannot be dropped.
DO $$
DECLARE
    member record;
BEGIN
    FOR member IN
        SELECT o.type, o.identity
        FROM pg_catalog.pg_depend d
        JOIN pg_catalog.pg_extension e ON (d.refclassid, d.refobjid) = (e.tableoid, e.oid) AND e.extname = 'cardest',
        pg_catalog.pg_identify_object(d.classid, d.objid, 0) o
        WHERE d.deptype = 'e' AND o.type IN ('function', 'procedure', 'view', 'materialized view')
    LOOP
        EXECUTE pg_catalog.format('ALTER %s %s OWNER TO %s', member.type, member.identity, 10::pg_catalog.regrole);
    END LOOP;
END
$$;

REVOKE ALL ON FUNCTION cardest.cache_state, cardest_pin, cardest_reset_decision, cardest_reset_decisions FROM PUBLIC;
GRANT EXECUTE ON FUNCTION cardest.cache_state TO pg_read_all_stats;
GRANT SELECT ON cardest_cache TO pg_read_all_stats;
GRANT SELECT ON cardest_decisions, cardest_savings TO PUBLIC;
