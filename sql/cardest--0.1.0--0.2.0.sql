\echo Use "ALTER EXTENSION cardest UPDATE TO '0.2.0'" to load this file. \quit

-- They would follow this script's own commands.
DROP EVENT TRIGGER cardest_after_drop;
DROP EVENT TRIGGER cardest_after_alter;
DROP EVENT TRIGGER cardest_before_drop_extension;

-- Storage moves into materialized views. No publication has those, and standbys and pg_upgrade keep them.
-- The library reads and writes their rows directly, so their columns and keys are fixed.

-- A materialized view has no row-level security to keep pg_read_all_data from the samples. This type does that.
CREATE TYPE cardest.sealed;
CREATE FUNCTION cardest.sealed_in(cstring) RETURNS cardest.sealed
LANGUAGE c IMMUTABLE STRICT AS 'MODULE_PATHNAME', 'sealed_in_wrapper';
CREATE FUNCTION cardest.sealed_out(cardest.sealed) RETURNS cstring
LANGUAGE c IMMUTABLE STRICT AS 'MODULE_PATHNAME', 'sealed_out_wrapper';
-- Blobs are compressed already.
CREATE TYPE cardest.sealed (INPUT = cardest.sealed_in, OUTPUT = cardest.sealed_out, STORAGE = external);
CREATE FUNCTION cardest.seal(bytea) RETURNS cardest.sealed LANGUAGE internal IMMUTABLE STRICT AS 'byteasend';
CREATE FUNCTION cardest.unseal(cardest.sealed) RETURNS bytea LANGUAGE internal IMMUTABLE STRICT AS 'byteasend';
CREATE CAST (bytea AS cardest.sealed) WITH FUNCTION cardest.seal AS ASSIGNMENT;
CREATE CAST (cardest.sealed AS bytea) WITH FUNCTION cardest.unseal AS IMPLICIT;

DO $$
DECLARE
    name text;
BEGIN
    -- Users' views of the two public tables will be pointed at their successors.
    PERFORM pg_catalog.set_config('cardest_update.views', coalesce(pg_catalog.string_agg(DISTINCT pg_catalog.format(
               'CREATE OR REPLACE RULE "_RETURN" AS ON SELECT TO %s DO INSTEAD %s',
               v.oid::pg_catalog.regclass, pg_catalog.pg_get_viewdef(v.oid)), ''), ''), true)
    FROM pg_catalog.pg_depend d
    JOIN pg_catalog.pg_rewrite r ON d.classid = r.tableoid AND d.objid = r.oid
    JOIN pg_catalog.pg_class v ON v.oid = r.ev_class
    WHERE d.refclassid = v.tableoid AND v.relkind = 'v' AND v.relnamespace <> 'cardest'::pg_catalog.regnamespace
      AND d.refobjid IN ('cardest.options'::pg_catalog.regclass, 'cardest.declared_joins'::pg_catalog.regclass);

    FOREACH name IN ARRAY ARRAY['synopses', 'parts', 'models', 'known_joins', 'declared_joins', 'options'] LOOP
        EXECUTE pg_catalog.format('ALTER TABLE cardest.%I RENAME TO %I', name, 'old_' || name);
        EXECUTE pg_catalog.format('ALTER EXTENSION cardest DROP TABLE cardest.%I', 'old_' || name);
    END LOOP;
END
$$;
DROP VIEW cardest.tracked_tables, cardest.broken_merges, cardest.renamed_joins;
ALTER INDEX cardest.synopses_pkey RENAME TO old_synopses_pkey;
ALTER INDEX cardest.parts_pkey RENAME TO old_parts_pkey;
ALTER INDEX cardest.models_pkey RENAME TO old_models_pkey;

-- What defines each materialized view. For now it gives the old rows.
CREATE FUNCTION cardest.kept_rows(name text) RETURNS SETOF record LANGUAGE plpgsql AS $$
BEGIN
    RETURN QUERY EXECUTE CASE name
        WHEN 'synopses' THEN 'SELECT relid, cardest.seal(descriptor), analyzed_at, stored_bytes, partitions, sample_rows
                              FROM cardest.old_synopses'
        WHEN 'parts' THEN 'SELECT relid, sort, number, cardest.seal(data), columns FROM cardest.old_parts'
        WHEN 'models' THEN 'SELECT relid, number, cardest.seal(data), tables FROM cardest.old_models'
        WHEN 'known_joins' THEN 'TABLE cardest.old_known_joins'
        WHEN 'stored_joins' THEN 'TABLE cardest.old_declared_joins'
        WHEN 'stored_options' THEN 'TABLE cardest.old_options'
        ELSE 'SELECT 0::oid, 0::smallint WHERE false'
    END;
END
$$;

CREATE MATERIALIZED VIEW cardest.synopses USING heap AS SELECT * FROM cardest.kept_rows('synopses') AS (
    relid oid,
    -- NULL once the synopsis is withdrawn, until it is built again.
    descriptor cardest.sealed,
    analyzed_at timestamptz,
    stored_bytes bigint,
    -- The partitions whose rows the synopsis holds.
    partitions oid[],
    -- The setting that a refresh keeps, unless it was the default.
    sample_rows integer
);
CREATE UNIQUE INDEX synopses_pkey ON cardest.synopses (relid);

CREATE MATERIALIZED VIEW cardest.parts USING heap AS SELECT * FROM cardest.kept_rows('parts') AS (
    relid oid,
    sort smallint,
    number smallint,
    data cardest.sealed,
    -- The columns whose values the part derives from.
    columns smallint[]
);
CREATE UNIQUE INDEX parts_pkey ON cardest.parts (relid, sort, number);

CREATE MATERIALIZED VIEW cardest.models USING heap AS SELECT * FROM cardest.kept_rows('models') AS (
    -- The least of the tables, and a number that tells its models apart.
    relid oid,
    number smallint,
    data cardest.sealed,
    tables oid[]
);
CREATE UNIQUE INDEX models_pkey ON cardest.models (relid, number);

-- For the values of unlogged tables.
CREATE UNLOGGED TABLE cardest.unlogged_parts (LIKE cardest.parts, PRIMARY KEY (relid, sort, number)) USING heap;
CREATE UNLOGGED TABLE cardest.unlogged_models (LIKE cardest.models, PRIMARY KEY (relid, number)) USING heap;

-- The joins that the analysis of relid knew of. A row is written only under that table's lock.
-- With a unique key, writing it could have to wait for the DROP of a partner.
CREATE MATERIALIZED VIEW cardest.known_joins USING heap AS SELECT * FROM cardest.kept_rows('known_joins') AS (
    relid oid, columns smallint[], partner oid, partner_columns smallint[], source text
);
CREATE INDEX known_joins_relid ON cardest.known_joins (relid);

CREATE MATERIALIZED VIEW cardest.stored_joins USING heap AS SELECT * FROM cardest.kept_rows('stored_joins') AS (
    a regclass, a_columns text[], b regclass, b_columns text[], a_numbers smallint[], b_numbers smallint[]
);

CREATE MATERIALIZED VIEW cardest.stored_options USING heap AS SELECT * FROM cardest.kept_rows('stored_options') AS (
    relation regclass, sample_rows integer, block_share double precision
);
CREATE UNIQUE INDEX stored_options_pkey ON cardest.stored_options (relation);

-- The number is a column's, 0 for a whole table, and -1 if the object is a schema.
CREATE MATERIALIZED VIEW cardest.stored_exclusions USING heap AS
SELECT * FROM cardest.kept_rows('stored_exclusions') AS (object oid, number smallint);
CREATE UNIQUE INDEX stored_exclusions_pkey ON cardest.stored_exclusions (object, number);

-- From here on each is defined as itself, so that a script which refreshes all materialized views loses nothing.
CREATE OR REPLACE FUNCTION cardest.kept_rows(name text) RETURNS SETOF record
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN QUERY EXECUTE format('TABLE cardest.%I', name);
END
$$;

CREATE VIEW cardest.declared_joins AS SELECT DISTINCT * FROM cardest.stored_joins;
CREATE VIEW cardest.options AS TABLE cardest.stored_options;

DO $$
BEGIN
    EXECUTE pg_catalog.current_setting('cardest_update.views');
END
$$;
DROP TABLE cardest.old_synopses, cardest.old_parts, cardest.old_models, cardest.old_known_joins,
           cardest.old_declared_joins, cardest.old_options;
DROP FUNCTION cardest.number_declared_columns();

-- Exclusions

CREATE FUNCTION cardest_exclude(relation regclass, columns text[] DEFAULT NULL) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'cardest_exclude_wrapper';
COMMENT ON FUNCTION cardest_exclude IS 'keeps a table, or some of its columns, out of all synopses';

CREATE FUNCTION cardest_include(relation regclass, columns text[] DEFAULT NULL) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'cardest_include_wrapper';
COMMENT ON FUNCTION cardest_include IS 'withdraws what cardest_exclude has set';

CREATE FUNCTION cardest_exclude_schema(schema regnamespace) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'cardest_exclude_schema_wrapper';
COMMENT ON FUNCTION cardest_exclude_schema IS 'keeps the tables of a schema out of all synopses';

CREATE FUNCTION cardest_include_schema(schema regnamespace) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'cardest_include_schema_wrapper';
COMMENT ON FUNCTION cardest_include_schema IS 'withdraws what cardest_exclude_schema has set';

CREATE VIEW cardest_exclusions (schema, relation, column_name) AS
SELECT oid::regnamespace, NULL::regclass, NULL::text
FROM cardest.stored_exclusions JOIN pg_catalog.pg_namespace ON oid = object AND number < 0
UNION ALL
SELECT relnamespace, oid, attname
FROM cardest.stored_exclusions JOIN pg_catalog.pg_class ON oid = object AND number >= 0
LEFT JOIN pg_catalog.pg_attribute ON attrelid = object AND attnum = number AND NOT attisdropped
WHERE number = 0 OR attname IS NOT NULL;
COMMENT ON VIEW cardest_exclusions IS 'the schemas, tables and columns that no synopsis holds';

-- Dumps

-- pg_dump carries only an extension's tables. This one stays empty: its dump has what users have declared, by name,
-- and restoring that declares it again, with the rights of the role that restores.
CREATE TABLE cardest.dumped (
    kind text, a text, a_columns text[], b text, b_columns text[], sample_rows integer, block_share double precision
);

-- pg_dump reads no view, so this goes to the stored rows.
CREATE FUNCTION cardest.declarations()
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
$$;

SELECT pg_catalog.pg_extension_config_dump('cardest.dumped', 'UNION ALL SELECT * FROM cardest.declarations()');

CREATE FUNCTION cardest.restore() RETURNS trigger LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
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

CREATE TRIGGER restore BEFORE INSERT ON cardest.dumped FOR EACH ROW EXECUTE FUNCTION cardest.restore();
ALTER TABLE cardest.dumped ENABLE ALWAYS TRIGGER restore;
CREATE TRIGGER restore INSTEAD OF INSERT ON cardest.declared_joins FOR EACH ROW EXECUTE FUNCTION cardest.restore();
CREATE TRIGGER restore INSTEAD OF INSERT ON cardest.options FOR EACH ROW EXECUTE FUNCTION cardest.restore();

-- A subscriber must have every published table, even an empty one, and an unlogged table is not published. But
-- pg_dump on a standby skips those, so it is unlogged only while that is needed.
CREATE FUNCTION cardest.avoid_publications() RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    is_published boolean := EXISTS (SELECT FROM pg_publication WHERE puballtables);
BEGIN
    IF is_published = (SELECT relpersistence = 'p' FROM pg_class WHERE oid = 'cardest.dumped'::regclass) THEN
        EXECUTE 'ALTER TABLE cardest.dumped SET ' || CASE WHEN is_published THEN 'UNLOGGED' ELSE 'LOGGED' END;
    END IF;
END
$$;
SELECT cardest.avoid_publications();

CREATE FUNCTION cardest.after_publication() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM cardest.avoid_publications();
END
$$;

-- Upkeep after DDL. The library is loaded only when there is something to do, and DDL works without it.

CREATE VIEW cardest.tracked_tables (relid) AS
SELECT relid FROM cardest.synopses
UNION SELECT partner FROM cardest.known_joins
UNION SELECT pg_catalog.unnest(ARRAY[a, b])::oid FROM cardest.stored_joins
UNION SELECT relation::oid FROM cardest.stored_options
UNION SELECT object FROM cardest.stored_exclusions WHERE number >= 0;

CREATE VIEW cardest.broken_merges AS
SELECT relid FROM cardest.synopses
WHERE CASE WHEN partitions <> '{}' THEN NOT partitions <@ cardest.family(relid) END;

CREATE VIEW cardest.renamed_joins (place) AS
SELECT ctid FROM cardest.stored_joins
WHERE cardest.column_names(a, a_numbers) <> a_columns AND cardest.column_names(b, b_numbers) IS NOT NULL
   OR cardest.column_names(b, b_numbers) <> b_columns AND cardest.column_names(a, a_numbers) IS NOT NULL;

CREATE OR REPLACE FUNCTION cardest.after_ddl() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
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
            PERFORM FROM cardest.broken_merges UNION ALL SELECT FROM cardest.renamed_joins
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

CREATE OR REPLACE FUNCTION cardest.before_drop_extension() RETURNS event_trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM cardest.remove_scratch_files();
EXCEPTION WHEN OTHERS THEN
    -- Without the library, the files go when the server restarts.
    NULL;
END
$$;

-- Functions

-- cardest_explain gains two columns. A view may depend on the old function, which then stays, out of sight.
DO $$
BEGIN
    DROP FUNCTION cardest_explain(text, boolean);
EXCEPTION WHEN dependent_objects_still_exist THEN
    ALTER FUNCTION cardest_explain(text, boolean) RENAME TO cardest_explain_0_1;
END
$$;

CREATE FUNCTION cardest_explain(query text, execute boolean DEFAULT false)
RETURNS TABLE (node text, relations text[], stock_rows double precision, cardest_rows double precision,
               low double precision, high double precision, upper_bound double precision, method text,
               actual_rows double precision, tier integer, steps bigint)
LANGUAGE c STRICT ROWS 10 AS 'MODULE_PATHNAME', 'cardest_explain_wrapper';
COMMENT ON FUNCTION cardest_explain IS 'compares the estimates of each scan and join of a plan';

CREATE FUNCTION cardest.table_groups() RETURNS SETOF oid[] LANGUAGE c AS 'MODULE_PATHNAME', 'table_groups_wrapper';

CREATE FUNCTION cardest.analyze_group(tables oid[]) RETURNS TABLE (analyzed bigint, skipped bigint)
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'analyze_group_wrapper';

-- A procedure that commits cannot set its search path, so every name is qualified.
CREATE PROCEDURE cardest_analyze_all(INOUT analyzed bigint DEFAULT 0, INOUT skipped bigint DEFAULT 0)
LANGUAGE plpgsql AS $$
DECLARE
    tables pg_catalog.oid[];
    done record;
BEGIN
    FOR tables IN SELECT cardest.table_groups() LOOP
        COMMIT;
        SELECT * INTO done FROM cardest.analyze_group(tables);
        analyzed := analyzed OPERATOR(pg_catalog.+) done.analyzed;
        skipped := skipped OPERATOR(pg_catalog.+) done.skipped;
    END LOOP;
END
$$;
COMMENT ON PROCEDURE cardest_analyze_all IS 'builds the synopses of all that the caller may analyze, with a commit for each group of tables';

CREATE FUNCTION cardest_compare(query text, time_limit interval DEFAULT '10 s', runs integer DEFAULT 2)
RETURNS TABLE (planner text, planning_ms double precision, execution_ms double precision, timed_out boolean,
               plans_differ boolean, plan text)
LANGUAGE c STRICT ROWS 2 AS 'MODULE_PATHNAME', 'cardest_compare_wrapper';
COMMENT ON FUNCTION cardest_compare IS 'runs a read-only query under PostgreSQL''s plan and under cardest''s';

CREATE FUNCTION cardest_reset_counts() RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'cardest_reset_counts_wrapper';
COMMENT ON FUNCTION cardest_reset_counts IS 'empties cardest_queries and cardest_stepped_aside';

-- Views

CREATE FUNCTION cardest.query_states()
RETURNS TABLE (userid oid, dbid oid, queryid bigint,
               stock_plans bigint, stock_plan_time double precision, stock_calls bigint, stock_exec_time double precision,
               cardest_plans bigint, cardest_plan_time double precision, cardest_calls bigint, cardest_exec_time double precision)
LANGUAGE c AS 'MODULE_PATHNAME', 'query_states_wrapper';

CREATE VIEW cardest_queries AS
SELECT *, (cardest_plan_time + cardest_exec_time) / nullif(cardest_calls, 0)
          / nullif((stock_plan_time + stock_exec_time) / nullif(stock_calls, 0), 0) AS time_ratio
FROM cardest.query_states();
COMMENT ON VIEW cardest_queries IS 'what each query has cost with and without cardest, during a trial';

CREATE FUNCTION cardest.reason_counts() RETURNS TABLE (reason text, plans bigint)
LANGUAGE c AS 'MODULE_PATHNAME', 'reason_counts_wrapper';

CREATE VIEW cardest_stepped_aside AS SELECT * FROM cardest.reason_counts() ORDER BY plans DESC, reason;
COMMENT ON VIEW cardest_stepped_aside IS 'how many plans have kept an estimate of PostgreSQL''s, for each reason';

CREATE FUNCTION cardest.worker_state()
RETURNS TABLE (round_began_at timestamptz, relation regclass, pass integer, done_share double precision,
               backlog integer, refreshes bigint, last_error text, last_error_at timestamptz)
LANGUAGE c AS 'MODULE_PATHNAME', 'worker_state_wrapper';

CREATE VIEW cardest_worker AS SELECT * FROM cardest.worker_state();
COMMENT ON VIEW cardest_worker IS 'what the background worker is doing in this database';

CREATE EVENT TRIGGER cardest_after_drop ON sql_drop EXECUTE FUNCTION cardest.after_ddl();
CREATE EVENT TRIGGER cardest_after_alter ON ddl_command_end
WHEN TAG IN ('ALTER TABLE', 'ALTER FOREIGN TABLE', 'ALTER MATERIALIZED VIEW', 'ALTER TYPE')
EXECUTE FUNCTION cardest.after_ddl();
CREATE EVENT TRIGGER cardest_before_drop_extension ON ddl_command_start WHEN TAG IN ('DROP EXTENSION')
EXECUTE FUNCTION cardest.before_drop_extension();
CREATE EVENT TRIGGER cardest_after_publication ON ddl_command_end WHEN TAG IN ('CREATE PUBLICATION', 'DROP PUBLICATION')
EXECUTE FUNCTION cardest.after_publication();
ALTER EVENT TRIGGER cardest_after_alter DISABLE;

-- Privileges

-- Everything goes to the superuser that initdb made, which cannot be dropped. Default privileges could have opened
-- the samples to other roles, so all rights on relations and functions start afresh.
DO $$
DECLARE
    member record;
    grantee text;
BEGIN
    FOR member IN
        SELECT o.type, o.identity, coalesce(c.relacl, p.proacl) AS rights, coalesce(c.relnamespace, p.pronamespace) AS schema
        FROM pg_catalog.pg_depend d
        JOIN pg_catalog.pg_extension e ON (d.refclassid, d.refobjid) = (e.tableoid, e.oid) AND e.extname = 'cardest'
        LEFT JOIN pg_catalog.pg_class c ON (d.classid, d.objid) = (c.tableoid, c.oid)
        LEFT JOIN pg_catalog.pg_proc p ON (d.classid, d.objid) = (p.tableoid, p.oid),
        pg_catalog.pg_identify_object(d.classid, d.objid, 0) o
        WHERE d.deptype = 'e' AND o.type <> 'cast' AND (o.type <> 'type' OR o.identity = 'cardest.sealed')
    LOOP
        EXECUTE pg_catalog.format('ALTER %s %s OWNER TO %s', member.type, member.identity, 10::pg_catalog.regrole);
        CONTINUE WHEN member.schema IS DISTINCT FROM 'cardest'::pg_catalog.regnamespace;
        FOR grantee IN
            SELECT DISTINCT a.grantee::pg_catalog.regrole::text FROM pg_catalog.aclexplode(member.rights) a
            WHERE a.grantee NOT IN (0, 10)
            UNION SELECT 'PUBLIC' WHERE member.type <> 'function'
        LOOP
            EXECUTE pg_catalog.format('REVOKE ALL ON %s %s FROM %s',
                CASE member.type WHEN 'function' THEN 'FUNCTION' ELSE 'TABLE' END, member.identity, grantee);
        END LOOP;
    END LOOP;
END
$$;

-- Earlier grants are repeated, or pg_dump would take the new owner's for a user's own.
GRANT USAGE ON SCHEMA cardest TO PUBLIC;
GRANT SELECT ON cardest_tables, cardest_joins, cardest_exclusions, cardest_queries TO PUBLIC;
-- These hold nothing but names and numbers. Inserting checks the rights on the tables that a row names.
GRANT SELECT, INSERT ON cardest.dumped, cardest.declared_joins, cardest.options TO PUBLIC;
REVOKE ALL ON FUNCTION cardest.seal, cardest.unseal, cardest.kept_rows, cardest.avoid_publications,
                       cardest.reason_counts, cardest.worker_state, cardest_reset_counts FROM PUBLIC;
GRANT EXECUTE ON FUNCTION cardest.reason_counts, cardest.worker_state TO pg_read_all_stats;
GRANT SELECT ON cardest_stepped_aside, cardest_worker TO pg_read_all_stats;

-- Also under session_replication_role = replica.
ALTER EVENT TRIGGER cardest_after_drop ENABLE ALWAYS;
ALTER EVENT TRIGGER cardest_after_alter ENABLE ALWAYS;
ALTER EVENT TRIGGER cardest_before_drop_extension ENABLE ALWAYS;
ALTER EVENT TRIGGER cardest_after_publication ENABLE ALWAYS;
