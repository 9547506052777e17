\echo Use "CREATE EXTENSION cardest" to load this file. \quit

-- Storage. The planner reads these tables directly, so their leading columns and keys are fixed.

CREATE SCHEMA cardest;
GRANT USAGE ON SCHEMA cardest TO PUBLIC;

CREATE TABLE cardest.synopses (
    relid oid PRIMARY KEY,
    -- NULL once a partitioned table has lost a partition, until its synopsis is merged again.
    descriptor bytea,
    analyzed_at timestamptz NOT NULL,
    stored_bytes bigint NOT NULL,
    -- The partitions whose rows the synopsis holds.
    partitions oid[] NOT NULL,
    -- The setting that a refresh keeps, unless it was the default.
    sample_rows integer
);

CREATE TABLE cardest.parts (
    relid oid,
    sort smallint,
    number smallint,
    data bytea NOT NULL,
    -- The columns whose values the part derives from.
    columns smallint[] NOT NULL,
    PRIMARY KEY (relid, sort, number)
);
-- Blobs are compressed already.
ALTER TABLE cardest.parts ALTER data SET STORAGE EXTERNAL;

CREATE TABLE cardest.models (
    -- The least of the tables, and a number that tells its models apart.
    relid oid,
    number smallint,
    data bytea NOT NULL,
    tables oid[] NOT NULL,
    PRIMARY KEY (relid, number)
);

-- The joins that the analysis of relid knew of. A row is written only under that table's lock.
-- With a unique key, writing it could have to wait for the DROP of a partner.
CREATE TABLE cardest.known_joins (
    relid oid,
    columns smallint[],
    partner oid,
    partner_columns smallint[],
    source text NOT NULL
);
CREATE INDEX ON cardest.known_joins (relid);
ALTER TABLE cardest.known_joins REPLICA IDENTITY FULL;

-- A dump carries the names, since column numbers change when a table has dropped columns.
CREATE TABLE cardest.declared_joins (
    a regclass,
    a_columns text[],
    b regclass,
    b_columns text[],
    a_numbers smallint[],
    b_numbers smallint[],
    PRIMARY KEY (a, a_columns, b, b_columns)
);

CREATE TABLE cardest.options (
    relation regclass PRIMARY KEY,
    sample_rows integer CHECK (sample_rows > 0),
    block_share double precision CHECK (block_share > 0 AND block_share <= 1)
);

-- With no policy, this keeps out pg_read_all_data and pg_write_all_data, which the policies of the
-- sampled tables bind.
ALTER TABLE cardest.synopses ENABLE ROW LEVEL SECURITY;
ALTER TABLE cardest.parts ENABLE ROW LEVEL SECURITY;
ALTER TABLE cardest.models ENABLE ROW LEVEL SECURITY;

CREATE FUNCTION cardest.column_names(relation oid, numbers smallint[]) RETURNS text[]
LANGUAGE sql STABLE STRICT
RETURN (
    SELECT pg_catalog.array_agg(a.attname::text ORDER BY n.place)
    FROM pg_catalog.unnest(numbers) WITH ORDINALITY n (number, place)
    JOIN pg_catalog.pg_attribute a ON a.attrelid = relation AND a.attnum = n.number AND NOT a.attisdropped
    HAVING pg_catalog.count(*) = pg_catalog.cardinality(numbers)
);

CREATE FUNCTION cardest.column_numbers(relation oid, names text[]) RETURNS smallint[]
LANGUAGE sql STABLE STRICT
RETURN (
    SELECT pg_catalog.array_agg(a.attnum ORDER BY n.place)
    FROM pg_catalog.unnest(names) WITH ORDINALITY n (name, place)
    JOIN pg_catalog.pg_attribute a ON a.attrelid = relation AND a.attname::text = n.name
);

CREATE FUNCTION cardest.number_declared_columns() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    NEW.a_numbers := cardest.column_numbers(NEW.a, NEW.a_columns);
    NEW.b_numbers := cardest.column_numbers(NEW.b, NEW.b_columns);
    RETURN NEW;
END
$$;

CREATE TRIGGER number_columns BEFORE INSERT ON cardest.declared_joins
FOR EACH ROW EXECUTE FUNCTION cardest.number_declared_columns();

-- Upkeep after DDL. The library is loaded only when there is something to do.

-- A table with its partitions or heirs. Unlike pg_partition_tree, this locks none of them.
CREATE FUNCTION cardest.family(relation oid) RETURNS oid[]
LANGUAGE sql STABLE STRICT
RETURN ARRAY(
    WITH RECURSIVE members (relid) AS (
        SELECT relation
        UNION
        SELECT inhrelid FROM pg_catalog.pg_inherits JOIN members ON inhparent = relid WHERE NOT inhdetachpending)
    SELECT relid FROM members
);

CREATE VIEW cardest.tracked_tables (relid) AS
SELECT relid FROM cardest.synopses
UNION SELECT partner FROM cardest.known_joins
UNION SELECT pg_catalog.unnest(ARRAY[a, b])::oid FROM cardest.declared_joins
UNION SELECT relation::oid FROM cardest.options;

CREATE VIEW cardest.broken_merges AS
SELECT relid FROM cardest.synopses
WHERE CASE WHEN partitions <> '{}' THEN NOT partitions <@ cardest.family(relid) END;

CREATE VIEW cardest.renamed_joins (place) AS
SELECT ctid FROM cardest.declared_joins
WHERE cardest.column_names(a, a_numbers) <> a_columns AND cardest.column_names(b, b_numbers) IS NOT NULL
   OR cardest.column_names(b, b_numbers) <> b_columns AND cardest.column_names(a, a_numbers) IS NOT NULL;

CREATE FUNCTION cardest.clean_up(tables oid[]) RETURNS void
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'clean_up_wrapper';

CREATE FUNCTION cardest.after_ddl() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    tables oid[] := '{}';
BEGIN
    IF TG_EVENT = 'sql_drop' THEN
        tables := ARRAY(
            SELECT DISTINCT objid FROM pg_event_trigger_dropped_objects()
            WHERE classid = 'pg_class'::regclass AND NOT is_temporary
              AND object_type ~ '^(table|foreign table|materialized view)');
        IF tables = '{}' THEN
            RETURN;
        END IF;
    END IF;
    BEGIN
        LOCK cardest.synopses IN ACCESS SHARE MODE;
    EXCEPTION WHEN undefined_table OR invalid_schema_name THEN
        -- The extension was dropped while this waited.
        RETURN;
    END;
    -- At other isolation levels, these queries could miss what was committed lately.
    IF current_setting('transaction_isolation') = 'read committed' THEN
        IF TG_EVENT = 'sql_drop' THEN
            PERFORM FROM cardest.tracked_tables WHERE relid = ANY (tables);
        ELSE
            PERFORM FROM cardest.broken_merges UNION ALL SELECT FROM cardest.renamed_joins;
        END IF;
        IF NOT FOUND THEN
            RETURN;
        END IF;
    END IF;
    PERFORM cardest.clean_up(tables);
END
$$;

CREATE FUNCTION cardest.remove_scratch_files() RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'remove_scratch_files_wrapper';

-- An extension's triggers are gone before they could see it dropped.
CREATE FUNCTION cardest.before_drop_extension() RETURNS event_trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM cardest.remove_scratch_files();
END
$$;

CREATE EVENT TRIGGER cardest_after_drop ON sql_drop EXECUTE FUNCTION cardest.after_ddl();
CREATE EVENT TRIGGER cardest_after_alter ON ddl_command_end
WHEN TAG IN ('ALTER TABLE', 'ALTER FOREIGN TABLE', 'ALTER MATERIALIZED VIEW', 'ALTER TYPE')
EXECUTE FUNCTION cardest.after_ddl();
CREATE EVENT TRIGGER cardest_before_drop_extension ON ddl_command_start WHEN TAG IN ('DROP EXTENSION')
EXECUTE FUNCTION cardest.before_drop_extension();
-- Also under session_replication_role = replica.
ALTER EVENT TRIGGER cardest_after_drop ENABLE ALWAYS;
ALTER EVENT TRIGGER cardest_after_alter ENABLE ALWAYS;
ALTER EVENT TRIGGER cardest_before_drop_extension ENABLE ALWAYS;

-- Privileges

-- Default privileges could have opened the samples to other roles.
DO $$
DECLARE
    granted record;
BEGIN
    FOR granted IN
        SELECT DISTINCT c.oid::pg_catalog.regclass AS relation, a.grantee
        FROM pg_catalog.pg_class c, pg_catalog.aclexplode(c.relacl) a
        WHERE c.relnamespace = 'cardest'::pg_catalog.regnamespace AND a.grantee <> c.relowner
    LOOP
        EXECUTE pg_catalog.format('REVOKE ALL ON %s FROM %s', granted.relation,
            CASE granted.grantee WHEN 0 THEN 'PUBLIC' ELSE granted.grantee::pg_catalog.regrole::text END);
    END LOOP;
END
$$;

-- pg_dump must be able to read these two, whoever runs it. They hold nothing but names and numbers.
GRANT SELECT ON cardest.declared_joins, cardest.options TO PUBLIC;
SELECT pg_catalog.pg_extension_config_dump('cardest.declared_joins',
    'WHERE cardest.column_names(a, a_numbers) IS NOT NULL AND cardest.column_names(b, b_numbers) IS NOT NULL');
SELECT pg_catalog.pg_extension_config_dump('cardest.options',
    'WHERE relation IN (SELECT oid FROM pg_catalog.pg_class)');

-- Functions

CREATE FUNCTION cardest_analyze(VARIADIC tables regclass[] DEFAULT '{}')
RETURNS TABLE (relation regclass, total_rows bigint, sampled_rows bigint, join_keys integer,
               stored_bytes bigint, seconds double precision, status text)
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'cardest_analyze_wrapper';
COMMENT ON FUNCTION cardest_analyze IS 'builds the synopses of the given tables, or of all that the caller may analyze';

CREATE FUNCTION cardest_refresh()
RETURNS TABLE (relation regclass, total_rows bigint, sampled_rows bigint, join_keys integer,
               stored_bytes bigint, seconds double precision, status text)
LANGUAGE c AS 'MODULE_PATHNAME', 'cardest_refresh_wrapper';
COMMENT ON FUNCTION cardest_refresh IS 'builds the synopses of the tables that have changed enough again';

CREATE FUNCTION cardest_configure(relation regclass, sample_rows integer DEFAULT NULL,
                                  block_share double precision DEFAULT NULL) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'cardest_configure_wrapper';
COMMENT ON FUNCTION cardest_configure IS 'replaces the options that a table is analyzed with';

CREATE FUNCTION cardest_forget(VARIADIC tables regclass[]) RETURNS void
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'cardest_forget_wrapper';
COMMENT ON FUNCTION cardest_forget IS 'drops the synopses of the given tables';

CREATE FUNCTION cardest_add_join(a regclass, a_columns text[], b regclass, b_columns text[]) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'cardest_add_join_wrapper';
COMMENT ON FUNCTION cardest_add_join IS 'declares a join for the next analysis to cover';

CREATE FUNCTION cardest_drop_join(a regclass, a_columns text[], b regclass, b_columns text[]) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'cardest_drop_join_wrapper';
COMMENT ON FUNCTION cardest_drop_join IS 'withdraws a declared join';

CREATE FUNCTION cardest_estimate(query text)
RETURNS TABLE ("rows" double precision, low double precision, high double precision,
               upper_bound double precision, method text)
LANGUAGE c STRICT ROWS 1 AS 'MODULE_PATHNAME', 'cardest_estimate_wrapper';
COMMENT ON FUNCTION cardest_estimate IS 'estimates the rows of a query';

CREATE FUNCTION cardest_explain(query text, execute boolean DEFAULT false)
RETURNS TABLE (node text, relations text[], stock_rows double precision, cardest_rows double precision,
               low double precision, high double precision, upper_bound double precision, method text,
               actual_rows double precision)
LANGUAGE c STRICT ROWS 10 AS 'MODULE_PATHNAME', 'cardest_explain_wrapper';
COMMENT ON FUNCTION cardest_explain IS 'compares the estimates of each scan and join of a plan';

CREATE FUNCTION cardest_sample(query text, n integer) RETURNS SETOF jsonb
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'cardest_sample_wrapper';
COMMENT ON FUNCTION cardest_sample IS 'draws uniform random rows of a join without running it';

CREATE FUNCTION cardest_train(VARIADIC tables regclass[])
RETURNS TABLE (estimator text, queries integer, p50 double precision, p90 double precision,
               p99 double precision, used_by_auto boolean)
LANGUAGE c STRICT ROWS 2 AS 'MODULE_PATHNAME', 'cardest_train_wrapper';
COMMENT ON FUNCTION cardest_train IS 'fits a learned model for a table or a join';

-- Views. Their functions return only what the caller may see.

CREATE FUNCTION cardest.table_states()
RETURNS TABLE (relation regclass, total_rows bigint, sampled_rows bigint, join_keys integer,
               stored_bytes bigint, analyzed_at timestamptz, changed_share double precision, status text)
LANGUAGE c AS 'MODULE_PATHNAME', 'table_states_wrapper';

CREATE VIEW cardest_tables AS SELECT * FROM cardest.table_states();
COMMENT ON VIEW cardest_tables IS 'the tables that have a synopsis';

CREATE FUNCTION cardest.join_states()
RETURNS TABLE (a regclass, a_numbers smallint[], b regclass, b_numbers smallint[], source text, covered boolean)
LANGUAGE c AS 'MODULE_PATHNAME', 'join_states_wrapper';

CREATE VIEW cardest_joins AS
SELECT *
FROM (SELECT a, cardest.column_names(a, a_numbers) AS a_columns,
             b, cardest.column_names(b, b_numbers) AS b_columns, source, covered
      FROM cardest.join_states()) joins
WHERE a_columns IS NOT NULL AND b_columns IS NOT NULL;
COMMENT ON VIEW cardest_joins IS 'the known joins, and whether the synopses cover them';

GRANT SELECT ON cardest_tables, cardest_joins TO PUBLIC;
