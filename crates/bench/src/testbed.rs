//! A server with data in it, which stock and cardest sessions share.

use std::time::Instant;

use pg_test::{Cluster, Database, Session};

/// PostgreSQL's defaults but for these and the harness's, which turn off JIT, autovacuum and fsync.
const SETTINGS: &[(&str, &str)] = &[
    ("shared_buffers", "1GB"),
    ("max_wal_size", "4GB"),
    ("max_connections", "120"),
    ("max_parallel_workers_per_gather", "0"),
];

pub struct Testbed {
    pub database: Database,
}

pub struct Analysis {
    pub seconds: f64,
    pub stored_bytes: f64,
}

impl Testbed {
    /// Starts a server, has `load` fill it, and gives it PostgreSQL's own statistics.
    pub fn new(load: impl FnOnce(&Database)) -> Self {
        let database = Cluster::start(SETTINGS).database("postgres");
        load(&database);
        let testbed = Self { database };
        testbed.stock().run("VACUUM (FREEZE, ANALYZE)");
        testbed.stock().run("CHECKPOINT");
        testbed
    }

    /// A session that has not loaded the library.
    pub fn stock(&self) -> Session {
        self.database.connect_unloaded()
    }

    pub fn cardest(&self) -> Session {
        self.database.connect()
    }

    /// Analyzes every table after running `setup`, with nothing left of earlier analyses or queries.
    pub fn analyze(&self, setup: &str) -> Analysis {
        self.cardest().run("DROP EXTENSION IF EXISTS cardest CASCADE");
        self.cardest().run("CREATE EXTENSION cardest");
        let mut session = self.cardest();
        session.run(setup);
        let start = Instant::now();
        let stored_bytes = session.value("SELECT sum(stored_bytes)::float8 FROM cardest_analyze()");
        Analysis { seconds: start.elapsed().as_secs_f64(), stored_bytes }
    }

    /// The quoted names of the data's tables.
    pub fn tables(&self) -> Vec<String> {
        let names =
            "SELECT relid::regclass FROM pg_stat_user_tables WHERE schemaname <> 'cardest' ORDER BY relname";
        self.stock().rows(names).concat()
    }

    pub fn table_bytes(&self) -> f64 {
        let size =
            "SELECT sum(pg_table_size(relid))::float8 FROM pg_stat_user_tables WHERE schemaname <> 'cardest'";
        self.stock().value(size)
    }
}
