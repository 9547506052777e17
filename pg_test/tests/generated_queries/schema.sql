-- Small tables with the same columns, so that any two can be joined in any way. Keys are skewed and
-- partly NULL, and the tables differ in what the planner does with them.
SELECT setseed(0.7);
CREATE TABLE parent (id int PRIMARY KEY, key int, wide_key bigint, label text, amount numeric, day date, flag boolean);
CREATE TABLE child (legacy text, LIKE parent, PRIMARY KEY (id), FOREIGN KEY (key) REFERENCES parent);
ALTER TABLE child DROP legacy;
CREATE TABLE unindexed (LIKE parent);
-- Its columns have other numbers than those of its partitions.
CREATE TABLE partitioned (legacy int, LIKE parent) PARTITION BY HASH (key);
ALTER TABLE partitioned DROP legacy;
CREATE TABLE partition_0 PARTITION OF partitioned FOR VALUES WITH (MODULUS 2, REMAINDER 0);
CREATE TABLE partition_1 PARTITION OF partitioned FOR VALUES WITH (MODULUS 2, REMAINDER 1);
CREATE TABLE empty (LIKE parent);
CREATE TABLE unanalyzed (LIKE parent);
CREATE VIEW filtered AS SELECT * FROM child WHERE amount > 2;

CREATE FUNCTION random_rows(n int) RETURNS SETOF parent LANGUAGE sql AS $$
    SELECT id, nullif(key, 2), nullif((key + 50 * random())::bigint, 30), 'v' || nullif(id % 150, 7),
           nullif(round((key % 10 + random())::numeric, id % 3), 5), date '2024-01-01' + id / 3, nullif(key % 3, 0) = 1
    FROM (SELECT id, 1 + (199 * random() ^ 1.5)::int AS key FROM generate_series(1, n) id) keys
$$;
INSERT INTO parent SELECT * FROM random_rows(200);
INSERT INTO child SELECT * FROM random_rows(600);
INSERT INTO unindexed SELECT * FROM random_rows(150);
INSERT INTO partitioned SELECT * FROM random_rows(400);
INSERT INTO unanalyzed SELECT * FROM random_rows(100);
CREATE INDEX ON child (key);
CREATE INDEX ON child (label, day);
CREATE INDEX ON partitioned (key);
ANALYZE;
