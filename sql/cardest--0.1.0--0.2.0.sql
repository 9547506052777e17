\echo Use "ALTER EXTENSION cardest UPDATE TO '0.2.0'" to load this file. \quit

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
