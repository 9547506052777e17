//! Turns tables into synopses: a first pass over each, join discovery, then a second pass over each.

mod domains;
mod progress;
mod schema;
mod spool;
mod table;
pub mod targets;

use crate::pg::heap::Snapshot;
use crate::store::joins;
use cardest_core::discovery::Candidates;
use domains::Domains;
use pgrx::pg_sys::Oid;
use progress::Progress;
use spool::Spool;
use table::Profiled;
use targets::Targets;

/// What became of one table.
pub struct Report {
    pub table: Oid,
    /// `Err` tells why the table was skipped.
    pub outcome: Result<Summary, String>,
    pub seconds: f64,
}

pub struct Summary {
    pub total_rows: u64,
    pub sampled_rows: usize,
    pub join_keys: usize,
    pub stored_bytes: usize,
}

pub fn analyze(Targets { tables, skipped }: Targets) -> Vec<Report> {
    let snapshot = Snapshot::latest();
    let schemas = schema::load(&tables);
    let known_joins = joins::all();
    let candidates = Candidates::new(&schemas);
    let mut progress = Progress::new(tables.len());
    let mut spool = Spool::new(table::memory_bytes() / 16);

    let mut profiled = Vec::new();
    for schema in tables.iter().filter_map(|table| schemas.iter().find(|schema| schema.id == table.to_u32()))
    {
        let known = known_joins.iter().filter(|join| !join.source.is_guess()).flat_map(|join| join.sides());
        let keys = candidates
            .keys(schema, known.filter(|side| side.0.table == schema.id).map(|side| side.0.columns.clone()));
        profiled.extend(Profiled::scan(schema, &keys, &snapshot, &mut spool, &mut progress));
    }

    let domains = Domains::discover(&schemas, &profiled, known_joins, &spool);
    let mut reports: Vec<Report> =
        profiled.iter().map(|table| table.sample(&domains, &snapshot, &spool, &mut progress)).collect();
    reports.extend(skipped.into_iter().map(|(table, reason)| Report {
        table,
        outcome: Err(reason.into()),
        seconds: 0.0,
    }));
    reports
}
