\echo Use "ALTER EXTENSION cardest UPDATE TO '0.3.0'" to load this file. \quit

-- It would follow this script's own commands.
DROP EVENT TRIGGER cardest_after_alter;

-- Declarations follow names, so that a table which is rebuilt is the same table.

CREATE FUNCTION cardest.object_named(kind text, name text) RETURNS oid LANGUAGE sql STABLE
RETURN CASE WHEN kind LIKE '% schema' THEN pg_catalog.to_regnamespace(name)::oid ELSE pg_catalog.to_regclass(name)::oid END;

-- What defines each materialized view. For now it gives the first rows of the new ones.
CREATE OR REPLACE FUNCTION cardest.kept_rows(name text) RETURNS SETOF record
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN QUERY EXECUTE CASE name
        WHEN 'stored_names' THEN 'SELECT *, cardest.object_named(kind, a), to_regclass(b)::oid FROM cardest.declarations()'
        WHEN 'analyzed_names' THEN 'SELECT oid::regclass::text, oid, sample_rows
                                    FROM cardest.synopses JOIN pg_class ON oid = relid WHERE NOT relispartition'
        ELSE 'SELECT 0::oid, false WHERE false'
    END;
END
$$;

-- Each declaration by name, with the objects that had those names when it was last given to them.
CREATE MATERIALIZED VIEW cardest.stored_names USING heap AS SELECT * FROM cardest.kept_rows('stored_names') AS (
    kind text, a text, a_columns text[], b text, b_columns text[], sample_rows integer, block_share double precision,
    a_holder oid, b_holder oid
);

-- The names under which tables were analyzed, with the setting that a refresh keeps.
CREATE MATERIALIZED VIEW cardest.analyzed_names USING heap AS
SELECT * FROM cardest.kept_rows('analyzed_names') AS (name text, relid oid, sample_rows integer);
CREATE INDEX analyzed_names_name ON cardest.analyzed_names (name);

-- Whether new tables get a synopsis. The rule of schema 0 holds for those without one.
CREATE MATERIALIZED VIEW cardest.stored_adoptions USING heap AS
SELECT * FROM cardest.kept_rows('stored_adoptions') AS (schema oid, adopts boolean);

CREATE OR REPLACE FUNCTION cardest.kept_rows(name text) RETURNS SETOF record
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN QUERY EXECUTE format('TABLE cardest.%I', name);
END
$$;

CREATE OR REPLACE FUNCTION cardest.declarations()
RETURNS TABLE (kind text, a text, a_columns text[], b text, b_columns text[], sample_rows integer, block_share double precision)
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT DISTINCT 'join', a::text, a_columns, b::text, b_columns, NULL::integer, NULL::float8
    FROM cardest.stored_joins
    WHERE cardest.column_names(a, a_numbers) IS NOT NULL AND cardest.column_names(b, b_numbers) IS NOT NULL
    UNION ALL
    SELECT 'options', relation::text, NULL, NULL, NULL, sample_rows, block_share
    FROM cardest.stored_options JOIN pg_class ON oid = relation
    UNION ALL
    SELECT 'excluded schema', oid::regnamespace::text, NULL, NULL, NULL, NULL, NULL
    FROM cardest.stored_exclusions JOIN pg_namespace ON oid = object AND number < 0
    UNION ALL
    SELECT 'excluded table', oid::regclass::text, columns, NULL, NULL, NULL, NULL
    FROM cardest.stored_exclusions JOIN pg_class ON oid = object, cardest.column_names(object, ARRAY[number]) columns
    WHERE number = 0 OR number > 0 AND columns IS NOT NULL
    UNION ALL
    SELECT CASE WHEN bool_and(adopts) THEN 'adopting schema' ELSE 'ignored schema' END, oid::regnamespace::text,
           NULL, NULL, NULL, NULL, NULL
    FROM cardest.stored_adoptions JOIN pg_namespace ON oid = schema GROUP BY oid
$$;

CREATE OR REPLACE FUNCTION cardest.restore() RETURNS trigger LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    -- The two views take the dumps of release 0.1.0.
    IF TG_TABLE_NAME = 'declared_joins' THEN
        PERFORM @extschema@.cardest_add_join(NEW.a, NEW.a_columns, NEW.b, NEW.b_columns);
    ELSIF TG_TABLE_NAME = 'options' THEN
        PERFORM @extschema@.cardest_configure(NEW.relation, NEW.sample_rows, NEW.block_share);
    ELSIF NEW.kind = 'join' THEN
        PERFORM @extschema@.cardest_add_join(NEW.a::regclass, NEW.a_columns, NEW.b::regclass, NEW.b_columns);
    ELSIF NEW.kind = 'options' THEN
        PERFORM @extschema@.cardest_configure(NEW.a::regclass, NEW.sample_rows, NEW.block_share);
    ELSIF NEW.kind = 'excluded table' THEN
        PERFORM @extschema@.cardest_exclude(NEW.a::regclass, NEW.a_columns);
    ELSIF NEW.kind = 'excluded schema' THEN
        PERFORM @extschema@.cardest_exclude_schema(NEW.a::regnamespace);
    ELSIF NEW.kind IN ('adopting schema', 'ignored schema') THEN
        PERFORM @extschema@.cardest_adopt(NEW.a::regnamespace, NEW.kind = 'adopting schema');
    ELSE
        RAISE invalid_parameter_value USING MESSAGE = format('cardest knows no declaration of kind "%s"', NEW.kind);
    END IF;
    RETURN NULL;
-- A dump may leave a table out, and a configured table may have become a partition.
EXCEPTION WHEN undefined_table OR invalid_schema_name OR undefined_column OR datatype_mismatch OR invalid_parameter_value THEN
    RAISE WARNING 'cardest did not restore %: %', NEW, SQLERRM;
    RETURN NULL;
END
$$;

-- The three views that follow must be read with an empty search path, so that names are qualified.
CREATE VIEW cardest.resolved_names AS
SELECT ctid AS place, *, (a_now, b_now) IS NOT DISTINCT FROM (a_holder, b_holder) AS is_held,
       ROW(kind, a, a_columns, b, b_columns, sample_rows, block_share)::text AS declaration
FROM cardest.stored_names, LATERAL (SELECT cardest.object_named(kind, a) AS a_now, pg_catalog.to_regclass(b)::oid AS b_now) now;

-- The rows whose names have passed to other objects, which have all the columns that they name.
CREATE VIEW cardest.inherited_names AS
SELECT place FROM cardest.resolved_names
WHERE NOT is_held AND a_now IS NOT NULL AND (b IS NULL) = (b_now IS NULL)
  AND pg_catalog.cardinality(cardest.column_numbers(a_now, a_columns)) IS NOT DISTINCT FROM pg_catalog.cardinality(a_columns)
  AND pg_catalog.cardinality(cardest.column_numbers(b_now, b_columns)) IS NOT DISTINCT FROM pg_catalog.cardinality(b_columns)
  AND (kind LIKE '% schema'
       OR NOT EXISTS (SELECT FROM pg_catalog.pg_class WHERE oid IN (a_now, b_now) AND relkind NOT IN ('r', 'm', 'p', 'f')));

-- The rows of declarations that were withdrawn, and without a place, the declarations that have no row.
CREATE VIEW cardest.outdated_names AS
SELECT place, made.*
FROM (SELECT place, declaration FROM cardest.resolved_names WHERE is_held) held
FULL JOIN cardest.declarations() made ON declaration = ROW(made.*)::text
WHERE place IS NULL OR made.kind IS NULL;

-- The rows of cardest.synopses with which these tables wait for their first analysis, if they are due one.
CREATE FUNCTION cardest.awaited(tables oid[], are_adopted boolean)
RETURNS TABLE (relid oid, descriptor bytea, analyzed_at timestamptz, stored_bytes bigint, partitions oid[], sample_rows integer)
LANGUAGE plpgsql STABLE ROWS 1 SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN QUERY
    SELECT c.oid, NULL::bytea, NULL::timestamptz, 0::bigint, '{}'::oid[], earlier.sample_rows
    FROM pg_class c
    LEFT JOIN LATERAL (SELECT * FROM cardest.analyzed_names n WHERE n.name = c.oid::regclass::text AND n.relid <> c.oid LIMIT 1) earlier ON true
    WHERE c.oid = ANY (tables) AND c.relkind IN ('r', 'm', 'p', 'f') AND NOT c.relispartition AND c.relpersistence <> 't'
      AND NOT EXISTS (SELECT FROM cardest.synopses s WHERE s.relid = c.oid)
      AND (earlier.name IS NOT NULL
           OR are_adopted AND c.relkind <> 'f' AND (SELECT adopts FROM cardest.stored_adoptions WHERE schema IN (0, c.relnamespace)
                                                    ORDER BY schema DESC, adopts LIMIT 1));
END
$$;

CREATE FUNCTION cardest.follow_names(tables oid[], are_new boolean) RETURNS void
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'follow_names_wrapper';

CREATE FUNCTION cardest.after_naming() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off SET cardest.enabled = off AS $$
DECLARE
    objects oid[] := ARRAY(
        SELECT DISTINCT objid FROM pg_event_trigger_ddl_commands()
        WHERE classid IN ('pg_class'::regclass, 'pg_namespace'::regclass) AND NOT in_extension
          AND schema_name IS DISTINCT FROM 'pg_temp');
    are_new boolean := TG_TAG !~ '^ALTER';
BEGIN
    IF objects = '{}' THEN
        RETURN;
    END IF;
    BEGIN
        PERFORM FROM cardest.awaited(objects, are_new);
        IF NOT FOUND AND EXISTS (TABLE cardest.stored_names) THEN
            PERFORM FROM cardest.inherited_names UNION ALL SELECT FROM cardest.outdated_names LIMIT 1;
        END IF;
        IF FOUND THEN
            PERFORM cardest.follow_names(objects, are_new);
        END IF;
    EXCEPTION
        WHEN undefined_table OR invalid_schema_name THEN
            -- The extension was dropped while this waited.
            NULL;
        WHEN OTHERS THEN
            RAISE WARNING 'cardest could not update what it stores: %', SQLERRM
            USING HINT = 'Run cardest_analyze on a new table, which also gives it the declarations of its name.';
    END;
END
$$;

CREATE FUNCTION cardest_adopt(schema regnamespace DEFAULT NULL, adopts boolean DEFAULT true) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'cardest_adopt_wrapper';
COMMENT ON FUNCTION cardest_adopt IS 'sets whether the new tables of a schema, or of the database, get a synopsis';

CREATE VIEW cardest_adoptions AS
SELECT nullif(schema, 0)::regnamespace AS schema, pg_catalog.bool_and(adopts) AS adopts FROM cardest.stored_adoptions
WHERE schema = 0 OR schema IN (SELECT oid FROM pg_catalog.pg_namespace) GROUP BY stored_adoptions.schema;
COMMENT ON VIEW cardest_adoptions IS 'whether new tables get a synopsis, in each schema with a rule, and else in the database';

CREATE FUNCTION cardest.waiting_names()
RETURNS TABLE (kind text, a text, a_columns text[], b text, b_columns text[], sample_rows integer, block_share double precision)
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT DISTINCT kind, a, a_columns, b, b_columns, sample_rows, block_share FROM cardest.resolved_names WHERE NOT is_held
$$;

CREATE VIEW cardest_waiting AS SELECT * FROM cardest.waiting_names();
COMMENT ON VIEW cardest_waiting IS 'the declarations that wait for a table, a column or a schema of their name';

CREATE FUNCTION cardest_forget_name(name text) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'cardest_forget_name_wrapper';
COMMENT ON FUNCTION cardest_forget_name IS 'withdraws the declarations that wait under a name';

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
        -- At other isolation levels, these queries could miss what was committed lately.
        IF current_setting('transaction_isolation') <> 'read committed' THEN
            PERFORM (SELECT 1 FROM cardest.synopses LIMIT 0);
        ELSIF TG_EVENT = 'sql_drop' THEN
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
        IF FOUND THEN
            PERFORM cardest.clean_up(objects);
        END IF;
    EXCEPTION
        WHEN undefined_table OR invalid_schema_name THEN
            -- The extension was dropped while this waited.
            NULL;
        WHEN OTHERS THEN
            RAISE WARNING 'cardest could not update what it stores: %', SQLERRM
            USING HINT = 'The next analysis or refresh does that.';
    END;
END
$$;

-- Functions

-- Three routines gain arguments, and two of them columns. The old ones make way under other names.
ALTER PROCEDURE cardest_analyze_all(bigint, bigint) RENAME TO cardest_analyze_all_0_2;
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

CREATE FUNCTION cardest.analysis_steps(schema oid, only_due boolean)
RETURNS TABLE (tables oid[], peers oid[], is_preview boolean)
LANGUAGE c AS 'MODULE_PATHNAME', 'analysis_steps_wrapper';

CREATE FUNCTION cardest.take_analysis_step(tables oid[], peers oid[], is_preview boolean)
RETURNS TABLE (analyzed bigint, skipped bigint)
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'take_analysis_step_wrapper';

-- A procedure that commits cannot set its search path, so every name is qualified.
CREATE PROCEDURE cardest_analyze_all(INOUT analyzed bigint DEFAULT 0, INOUT skipped bigint DEFAULT 0,
                                     schema regnamespace DEFAULT NULL, only_due boolean DEFAULT false)
LANGUAGE plpgsql AS $$
DECLARE
    step record;
    done record;
BEGIN
    FOR step IN SELECT * FROM cardest.analysis_steps(schema, only_due) LOOP
        COMMIT;
        SELECT * INTO done FROM cardest.take_analysis_step(step.tables, step.peers, step.is_preview);
        analyzed := analyzed OPERATOR(pg_catalog.+) done.analyzed;
        skipped := skipped OPERATOR(pg_catalog.+) done.skipped;
    END LOOP;
END
$$;
COMMENT ON PROCEDURE cardest_analyze_all IS 'builds the synopses of all that the caller may analyze, with a commit for each large table';

-- The new ones get the privileges of the old, which stay only if a view depends on them.
DO $$
DECLARE
    name text;
    old pg_catalog.regproc;
    grantee text;
BEGIN
    FOREACH name IN ARRAY ARRAY['cardest_explain', 'cardest_compare', 'cardest_analyze_all'] LOOP
        old := name || '_0_2';
        IF (SELECT proacl IS NOT NULL FROM pg_catalog.pg_proc WHERE oid = old) THEN
            EXECUTE pg_catalog.format('REVOKE ALL ON ROUTINE %I FROM PUBLIC', name);
            FOR grantee IN
                SELECT CASE a.grantee WHEN 0 THEN 'PUBLIC' ELSE a.grantee::pg_catalog.regrole::text END
                FROM pg_catalog.pg_proc, pg_catalog.aclexplode(proacl) a WHERE oid = old
            LOOP
                EXECUTE pg_catalog.format('GRANT EXECUTE ON ROUTINE %I TO %s', name, grantee);
            END LOOP;
        END IF;
        BEGIN
            EXECUTE pg_catalog.format('DROP ROUTINE %s', old);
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

CREATE VIEW cardest_health (problem, relation, detail, advice) AS
WITH large AS (
    -- A smaller table is read within a few milliseconds under any plan. A new one has no size in pg_class yet.
    SELECT oid, relnamespace, relkind FROM pg_catalog.pg_class
    WHERE oid >= 16384 AND relnamespace <> 'cardest'::regnamespace AND relpersistence <> 't'
      AND (relkind IN ('p', 'f') OR relkind IN ('r', 'm') AND (relpages >= 128 OR pg_catalog.pg_stat_get_live_tuples(oid) >= 10000)))
SELECT 'not preloaded', NULL::regclass, 'Nothing is refreshed in the background, and no slower query is noticed.',
       'Add cardest to shared_preload_libraries, and restart.'
WHERE NOT cardest.is_preloaded()
UNION ALL
SELECT 'no synopsis', oid, 'The table is large, and is neither analyzed nor excluded.',
       'Run cardest_analyze on it, or cardest_exclude.'
FROM large
WHERE relkind IN ('r', 'm') AND NOT EXISTS (SELECT FROM cardest.synopses WHERE relid = oid AND analyzed_at IS NOT NULL)
  AND NOT EXISTS (SELECT FROM cardest.stored_exclusions
                  WHERE number = -1 AND object = relnamespace OR number = 0 AND oid = ANY (cardest.family(object)))
UNION ALL
SELECT pg_catalog.split_part(status, ':', 1) || ' synopsis', relation, status, 'Run cardest_refresh().'
FROM cardest_tables
WHERE status LIKE 'damaged%'
   OR status LIKE 'stale%' AND relation IN (SELECT oid FROM large) AND NOT (pg_catalog.pg_is_in_recovery() AND status ~ 'unlogged')
UNION ALL
SELECT 'full cache', relation, 'The cache holds only a part of the synopsis.', 'Raise cardest.cache_size.'
FROM cardest_cache, pg_catalog.unnest(partly_held) relation WHERE write_error IS NULL
UNION ALL
SELECT 'unwritable cache', NULL, write_error, 'Free some space in base/pgsql_tmp, or correct its permissions.'
FROM cardest_cache WHERE write_error IS NOT NULL
UNION ALL
-- A failure is tried again within 256 rounds, and then either renews this time or is over.
SELECT 'failing worker', NULL, last_error, 'Remove the cause, and run cardest_refresh().'
FROM cardest_worker
WHERE last_error ~ 'in a row'
  AND last_error_at > pg_catalog.clock_timestamp() - pg_catalog.current_setting('cardest.refresh_interval')::interval
      * (2 + 2 ^ least(pg_catalog.substring(last_error, 'failure (\d+) in a row')::integer, 8))
UNION ALL
SELECT 'lagging worker', NULL, 'Its last round began at ' || coalesce(round_began_at::text, 'no time since the start') || '.',
       'Check cardest_worker, the server''s log, and that max_worker_processes has two free slots.'
FROM (SELECT) one LEFT JOIN cardest_worker ON true
WHERE CASE WHEN cardest.is_preloaded() THEN
    coalesce(round_began_at, pg_catalog.pg_postmaster_start_time())
    < pg_catalog.clock_timestamp() - greatest(10 * pg_catalog.current_setting('cardest.refresh_interval')::interval, '10 s')
END
UNION ALL
SELECT 'update pending', NULL, 'This database has ' || installed_version || ', and ' || default_version || ' is installed.',
       'Run ALTER EXTENSION cardest UPDATE.'
FROM pg_catalog.pg_available_extensions WHERE name = 'cardest' AND installed_version <> default_version;
COMMENT ON VIEW cardest_health IS 'a row for each problem, with what to do about it';

CREATE EVENT TRIGGER cardest_after_alter ON ddl_command_end
WHEN TAG IN ('ALTER TABLE', 'ALTER FOREIGN TABLE', 'ALTER MATERIALIZED VIEW', 'ALTER TYPE')
EXECUTE FUNCTION cardest.after_ddl();
CREATE EVENT TRIGGER cardest_after_naming ON ddl_command_end
WHEN TAG IN ('CREATE TABLE', 'CREATE TABLE AS', 'SELECT INTO', 'CREATE MATERIALIZED VIEW', 'CREATE FOREIGN TABLE', 'CREATE SCHEMA',
             'ALTER TABLE', 'ALTER FOREIGN TABLE', 'ALTER MATERIALIZED VIEW', 'ALTER SCHEMA')
EXECUTE FUNCTION cardest.after_naming();
ALTER EVENT TRIGGER cardest_after_alter DISABLE;
ALTER EVENT TRIGGER cardest_after_naming DISABLE;

-- Privileges

-- Everything goes to the superuser that initdb made, which cannot be dropped. Default privileges could have opened the
-- new relations to other roles.
DO $$
DECLARE
    member record;
BEGIN
    FOR member IN
        SELECT o.type, o.identity
        FROM pg_catalog.pg_depend d
        JOIN pg_catalog.pg_extension e ON (d.refclassid, d.refobjid) = (e.tableoid, e.oid) AND e.extname = 'cardest',
        pg_catalog.pg_identify_object(d.classid, d.objid, 0) o
        WHERE d.deptype = 'e' AND o.type IN ('function', 'procedure', 'view', 'materialized view', 'event trigger')
    LOOP
        EXECUTE pg_catalog.format('ALTER %s %s OWNER TO %s', member.type, member.identity, 10::pg_catalog.regrole);
    END LOOP;
    FOR member IN
        SELECT DISTINCT c.oid::pg_catalog.regclass AS relation, a.grantee
        FROM pg_catalog.pg_class c, pg_catalog.aclexplode(c.relacl) a
        WHERE c.relnamespace = 'cardest'::pg_catalog.regnamespace AND c.relname ~ '_(names|adoptions)$' AND a.grantee <> 10
    LOOP
        EXECUTE pg_catalog.format('REVOKE ALL ON %s FROM %s', member.relation,
            CASE member.grantee WHEN 0 THEN 'PUBLIC' ELSE member.grantee::pg_catalog.regrole::text END);
    END LOOP;
END
$$;

REVOKE ALL ON FUNCTION cardest.cache_state, cardest.awaited, cardest.follow_names,
                       cardest_pin, cardest_reset_decision, cardest_reset_decisions FROM PUBLIC;
GRANT EXECUTE ON FUNCTION cardest.cache_state TO pg_read_all_stats;
GRANT SELECT ON cardest_cache, cardest_health TO pg_read_all_stats;
GRANT SELECT ON cardest_decisions, cardest_savings, cardest_adoptions, cardest_waiting TO PUBLIC;

-- Also under session_replication_role = replica.
ALTER EVENT TRIGGER cardest_after_alter ENABLE ALWAYS;
ALTER EVENT TRIGGER cardest_after_naming ENABLE ALWAYS;
