-- What the role "reader" may read, and in which way.
GRANT ALL ON parent, partitioned, empty, unanalyzed, filtered, computed TO reader;
GRANT ALL (id, key, wide_key, label, amount, day, flag) ON child, unindexed TO reader;

-- In these, it must not learn of the rows that it cannot see.
CREATE TABLE guarded (LIKE child INCLUDING INDEXES);
CREATE TABLE hidden (LIKE child INCLUDING INDEXES);
INSERT INTO guarded TABLE child;
INSERT INTO hidden TABLE child;
ANALYZE guarded, hidden;
ALTER TABLE guarded ENABLE ROW LEVEL SECURITY;
CREATE POLICY most ON guarded USING (same(id) % 4 > 0);
CREATE VIEW revealed AS SELECT * FROM hidden WHERE amount > 2;
CREATE VIEW barrier WITH (security_barrier) AS SELECT * FROM hidden WHERE key > 20;
CREATE VIEW invoked_barrier WITH (security_barrier, security_invoker) AS SELECT * FROM parent WHERE key > 20;
GRANT ALL ON guarded, revealed, barrier, invoked_barrier TO reader;

GRANT ALL ON ALL TABLES IN SCHEMA public TO smith;
