//! A server with data in it, which stock and cardest sessions share.

use std::time::Instant;

use pg_test::{Cluster, Database, Session};

pub type Settings = &'static [(&'static str, &'static str)];

/// The settings with the least noise. A testbed starts with them, and a part that changes them restores them.
pub const QUIET: Settings =
    &[("shared_buffers", "1GB"), ("jit", "off"), ("max_parallel_workers_per_gather", "0")];

/// PostgreSQL's own. The harness still turns off autovacuum and fsync.
pub const DEFAULTS: Settings =
    &[("shared_buffers", "128MB"), ("jit", "on"), ("max_parallel_workers_per_gather", "2")];

/// The `default_statistics_target` that an administrator would try before installing anything.
pub const RAISED_TARGET: u32 = 1000;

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
        let database = Cluster::start(&[QUIET, &[("max_wal_size", "4GB")]].concat()).database("postgres");
        load(&database);
        let testbed = Self { database };
        testbed.stock().run("VACUUM (FREEZE, ANALYZE)");
        testbed.stock().run("CHECKPOINT");
        testbed
    }

    /// Another server with the same pages and statistics, whose buffers this one's queries do not warm.
    pub fn copy(&self) -> Self {
        let copy = Self { database: self.database.cluster.standby().database(&self.database.name) };
        assert!(
            copy.stock().value::<bool>("SELECT pg_promote(wait_seconds => 600)"),
            "the copy did not start"
        );
        // A checkpoint that is spread out would run beside the measurements.
        copy.stock().run("CHECKPOINT");
        copy
    }

    pub fn copy_with_raised_target(&self) -> Self {
        let copy = self.copy();
        copy.stock().run(&format!("SET default_statistics_target = {RAISED_TARGET}; ANALYZE"));
        copy
    }

    /// This empties the buffers, and removes cardest's scratch files until the next analysis.
    pub fn restart_with(&self, settings: Settings) {
        self.database.cluster.configure(settings);
        self.database.cluster.restart();
    }

    /// A session that has not loaded the library.
    pub fn stock(&self) -> Session {
        self.database.connect_unloaded()
    }

    pub fn cardest(&self) -> Session {
        self.database.connect()
    }

    pub fn cardest_after(&self, setup: &str) -> Session {
        let mut session = self.cardest();
        session.run(setup);
        session
    }

    /// Analyzes every table after running `setup`, with nothing left of earlier analyses or queries.
    pub fn analyze(&self, setup: &str) -> Analysis {
        self.cardest().run("DROP EXTENSION IF EXISTS cardest CASCADE");
        self.cardest().run("CREATE EXTENSION cardest");
        let mut session = self.cardest_after(setup);
        let start = Instant::now();
        let stored_bytes = session.value("SELECT sum(stored_bytes)::float8 FROM cardest_analyze()");
        Analysis { seconds: start.elapsed().as_secs_f64(), stored_bytes }
    }

    /// The quoted names of the data's tables, without their partitions.
    pub fn tables(&self) -> Vec<String> {
        let names = "SELECT relid::regclass FROM pg_stat_user_tables
                     WHERE schemaname <> 'cardest' AND coalesce(pg_partition_root(relid), relid) = relid
                     ORDER BY relname";
        self.stock().rows(names).concat()
    }

    pub fn table_bytes(&self) -> f64 {
        let size =
            "SELECT sum(pg_table_size(relid))::float8 FROM pg_stat_user_tables WHERE schemaname <> 'cardest'";
        self.stock().value(size)
    }
}
