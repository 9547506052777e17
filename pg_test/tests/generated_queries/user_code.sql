-- Every way to put a user's code into a query. All of it calls tally(), whose calls the server counts
-- even where its caller is run outside the executor.
CREATE FUNCTION tally() RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN true; END';

CREATE FUNCTION same(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN PERFORM public.tally(); RETURN n; END';
CREATE FUNCTION is_short(t text) RETURNS boolean STABLE LANGUAGE plpgsql AS 'BEGIN RETURN public.tally() AND length(t) < 4; END';
-- It has the name of a built-in function.
CREATE FUNCTION length(n bigint) RETURNS int IMMUTABLE STRICT LANGUAGE plpgsql AS 'BEGIN RETURN public.same(length(n::text)); END';

CREATE TYPE parity AS ENUM ('even', 'odd');
CREATE FUNCTION parity_of(n int) RETURNS parity IMMUTABLE STRICT LANGUAGE plpgsql AS
    $$ BEGIN PERFORM public.tally(); RETURN CASE n % 2 WHEN 0 THEN 'even' ELSE 'odd' END; END $$;
CREATE CAST (int AS parity) WITH FUNCTION parity_of;
CREATE DOMAIN checked AS int CHECK (same(VALUE) > 0);

-- A B-tree operator class, whose functions an index probe would call.
CREATE FUNCTION compare(a int, b int) RETURNS int IMMUTABLE STRICT LANGUAGE plpgsql AS
    'BEGIN PERFORM public.tally(); RETURN btint4cmp(a, b); END';
CREATE FUNCTION is_below(a int, b int) RETURNS boolean IMMUTABLE STRICT LANGUAGE plpgsql AS 'BEGIN RETURN public.compare(a, b) < 0; END';
CREATE FUNCTION is_equal(a int, b int) RETURNS boolean IMMUTABLE STRICT LANGUAGE plpgsql AS 'BEGIN RETURN public.compare(a, b) = 0; END';
CREATE FUNCTION is_above(a int, b int) RETURNS boolean IMMUTABLE STRICT LANGUAGE plpgsql AS 'BEGIN RETURN public.compare(a, b) > 0; END';
CREATE OPERATOR <<< (FUNCTION = is_below, LEFTARG = int, RIGHTARG = int, COMMUTATOR = >>>);
CREATE OPERATOR >>> (FUNCTION = is_above, LEFTARG = int, RIGHTARG = int, COMMUTATOR = <<<);
CREATE OPERATOR === (FUNCTION = is_equal, LEFTARG = int, RIGHTARG = int, COMMUTATOR = ===, MERGES);
CREATE OPERATOR CLASS counted_ops FOR TYPE int USING btree AS
    OPERATOR 1 <<<, OPERATOR 3 ===, OPERATOR 5 >>>, FUNCTION 1 compare;
CREATE INDEX ON child (key counted_ops);
CREATE INDEX ON parent (id counted_ops);
CREATE INDEX ON parent (same(key));

-- PostgreSQL's own estimators try this one on the common values of its statistics.
CREATE OPERATOR ==? (FUNCTION = is_equal, LEFTARG = int, RIGHTARG = int, RESTRICT = eqsel, JOIN = eqjoinsel);

CREATE VIEW computed AS
SELECT id::checked::int, same(key) AS key, wide_key, label, amount, day, is_short(label) AS flag FROM child WHERE id >>> 20;
ANALYZE;
