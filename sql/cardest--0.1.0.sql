\echo Use "CREATE EXTENSION cardest" to load this file. \quit

-- Storage. The planner reads these tables directly, so their leading columns and keys are fixed.

CREATE SCHEMA cardest;
GRANT USAGE ON SCHEMA cardest TO PUBLIC;

CREATE TABLE cardest.synopses (
    relid oid PRIMARY KEY,
    descriptor bytea NOT NULL,
    analyzed_at timestamptz NOT NULL,
    stored_bytes bigint NOT NULL,
    -- The partitions whose rows the synopsis holds.
    partitions oid[] NOT NULL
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
CREATE TABLE cardest.known_joins (
    relid oid,
    columns smallint[],
    partner oid,
    partner_columns smallint[],
    source text NOT NULL,
    PRIMARY KEY (relid, columns, partner, partner_columns)
);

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
    sample_rows integer,
    block_share double precision
);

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
SELECT pg_catalog.pg_extension_config_dump('cardest.declared_joins', '');
SELECT pg_catalog.pg_extension_config_dump('cardest.options', '');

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

-- Functions

CREATE FUNCTION cardest_analyze(VARIADIC tables regclass[] DEFAULT '{}')
RETURNS TABLE (relation regclass, total_rows bigint, sampled_rows bigint, join_keys integer,
               stored_bytes bigint, seconds double precision, status text)
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'cardest_analyze_wrapper';
COMMENT ON FUNCTION cardest_analyze IS 'builds the synopses of the given tables, or of all that the caller may analyze';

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
