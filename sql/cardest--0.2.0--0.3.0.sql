\echo Use "ALTER EXTENSION cardest UPDATE TO '0.3.0'" to load this file. \quit

-- Upkeep after DDL. The library is loaded only when there is something to do, and DDL works without it.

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

-- Views

CREATE FUNCTION cardest.cache_state()
RETURNS TABLE (size_bytes bigint, used_bytes bigint, partly_held oid[], write_error text)
LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME', 'cache_state_wrapper';

CREATE VIEW cardest_cache AS
SELECT size_bytes, used_bytes, partly_held::regclass[], write_error FROM cardest.cache_state();
COMMENT ON VIEW cardest_cache IS 'how full the cache of decoded synopses is, and which tables it holds only in part';

-- Privileges

-- Everything goes to the superuser that initdb made, which cannot be dropped.
DO $$
BEGIN
    EXECUTE pg_catalog.format('ALTER FUNCTION cardest.cache_state OWNER TO %s', 10::pg_catalog.regrole);
    EXECUTE pg_catalog.format('ALTER VIEW cardest_cache OWNER TO %s', 10::pg_catalog.regrole);
END
$$;

REVOKE ALL ON FUNCTION cardest.cache_state FROM PUBLIC;
GRANT EXECUTE ON FUNCTION cardest.cache_state TO pg_read_all_stats;
GRANT SELECT ON cardest_cache TO pg_read_all_stats;
