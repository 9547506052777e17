//! Turns tables into synopses: a first pass over each, join discovery, then a second pass over each.

mod domains;
mod expressions;
pub mod groups;
mod growth;
mod leaf;
mod leaves;
mod partitions;
pub mod passes;
mod previews;
mod progress;
mod reading;
pub mod refresh;
mod rescan;
mod save;
mod schema;
mod spool;
pub mod stored;
mod survey;
mod table;
pub mod targets;
mod throttle;
mod trigger;

pub use progress::Progress;
pub use trigger::Trigger;

use crate::pg::catalog::relation::display_name;
use crate::pg::errors::report::Failure;
use crate::settings;
use crate::store::descriptor::Request;
use crate::store::preparation;
use cardest_core::build::{DomainWeights, Layout, Limits};
use cardest_core::discovery::Key;
use cardest_core::synopsis::Manifest;
use domains::Domains;
use pgrx::pg_sys::Oid;
use spool::Spool;
use survey::Survey;
use table::Profiled;
use targets::Targets;

/// The automatic sample has this many rows. A filter that one row in 4,000 passes is then seen a hundred
/// times, which gives its count to 10%, and one pass over a column's codes still takes microseconds.
const AUTOMATIC_ROWS: usize = 400_000;
/// Of rows wider than this, about 16 numbers, it has as many fewer as keep its size the same.
const NARROW_ROW_BYTES: f64 = 64.0;

/// What became of one table.
pub struct Report {
    pub table: Oid,
    pub outcome: Outcome,
    pub seconds: f64,
}

pub enum Outcome {
    Analyzed(Summary),
    /// A partition or a partitioned table whose synopsis was good enough.
    Unchanged(Summary),
    Skipped(&'static str),
    Failed(String),
}

pub struct Summary {
    pub total_rows: u64,
    pub sampled_rows: usize,
    pub join_keys: usize,
    pub is_extrapolated: bool,
    /// Whether only the rows added since the last analysis were read.
    pub is_incremental: bool,
    /// What this analysis wrote.
    pub stored_bytes: Option<usize>,
}

impl Summary {
    fn of(manifest: &Manifest, stored_bytes: Option<usize>) -> Self {
        Self {
            total_rows: manifest.rows,
            sampled_rows: manifest.sampled_rows,
            join_keys: manifest.keys.len(),
            is_extrapolated: manifest.extrapolated,
            is_incremental: false,
            stored_bytes,
        }
    }
}

pub fn analyze(targets: Targets, trigger: &Trigger) -> Vec<Report> {
    analyze_among(targets, &[], trigger)
}

fn new_spool() -> Spool {
    Spool::new(settings::maintenance_bytes() / 16)
}

/// Makes only the first pass, for the sake of the `peers` that are analyzed before these tables. A failure is left for
/// their own analysis to report.
pub fn preview(Targets { tables, .. }: Targets, peers: &[Oid]) {
    previews::forget_all_but(peers);
    let (survey, mut spool, mut progress) =
        (Survey::of(&tables, peers), new_spool(), Progress::notices(tables.len()));
    for (schema, keys) in survey.keys_of(&tables).into_iter().take_while(|_| previews::has_room()) {
        progress.start_pass();
        if let Ok(table) = Profiled::scan(schema, &keys, &Trigger::WholeDatabase, &mut spool, &mut progress) {
            previews::keep(schema.id.into(), table.counted, &spool);
        }
    }
}

/// The samples are drawn as if the `peers`, which are not locked, were analyzed too.
pub fn analyze_among(Targets { tables, skipped }: Targets, peers: &[Oid], trigger: &Trigger) -> Vec<Report> {
    let (survey, mut spool) = (Survey::of(&tables, peers), new_spool());
    let mut progress = if matches!(trigger, Trigger::Background) {
        Progress::background(&tables)
    } else {
        Progress::notices(tables.len())
    };
    let (mut profiled, mut reports, mut failures) = (Vec::new(), Vec::new(), Vec::new());
    for (schema, keys) in survey.keys_of(&tables) {
        progress.start_pass();
        match Profiled::scan(schema, &keys, trigger, &mut spool, &mut progress) {
            Ok(table) => profiled.push(table),
            Err(failure) => failures.push(failed(schema.id.into(), failure, trigger)),
        }
    }
    previews::forget_all_but(peers);
    let previews = previews::all();
    let previewed = previews.iter().map(|(table, counted)| (table.to_u32(), &**counted));
    let counted = previewed.chain(profiled.iter().map(|table| (table.schema.id, &table.counted))).collect();
    let domains = Domains::discover(&survey.schemas, counted, survey.known_joins.clone(), &spool);
    for table in &profiled {
        progress.start_pass();
        // An index on a key without a partner still serves self-joins.
        let weights_of = |key: &Key, is_indexed| {
            if is_indexed || domains.has_partner(key) {
                domains.weights(key)
            } else {
                DomainWeights::default()
            }
        };
        match table.sample(weights_of, domains.joins_of(table.schema.id), &spool, &mut progress) {
            Ok(done) => reports.extend(done),
            Err(failure) => failures.push(failed(table.schema.id.into(), failure, trigger)),
        }
    }
    drop(domains);
    drop(profiled);
    let analyzed = reports.iter().filter(|report| matches!(report.outcome, Outcome::Analyzed(_)));
    preparation::prepare_new(analyzed.map(|report| report.table).collect(), || progress.pause());
    let skipped = skipped.into_iter().map(|(table, reason)| Report {
        table,
        outcome: Outcome::Skipped(reason),
        seconds: 0.0,
    });
    reports.into_iter().chain(failures).chain(skipped).collect()
}

/// A table that was named must be analyzed. Of many, one may fail.
fn failed(table: Oid, failure: Failure, trigger: &Trigger) -> Report {
    let outcome = Outcome::Failed(failure.message.clone());
    if matches!(trigger, Trigger::Background) {
        failure.raise();
    }
    let message = failure.explaining(format!("could not analyze {}", display_name(table)));
    if matches!(trigger, Trigger::Named(_)) {
        message.raise()
    } else {
        message.warn()
    }
    Report { table, outcome, seconds: 0.0 }
}

fn limits(request: Request) -> Limits {
    let sample_rows = request.sample_rows.map_or(AUTOMATIC_ROWS, |rows| rows as usize);
    Limits { sample_rows, memory_bytes: settings::maintenance_bytes() }
}

/// The limits of the second pass, if a row's values take `row_bytes`. They do not depend on the number of
/// rows, so a table that grows never gets a smaller sample.
fn sample_limits(request: Request, layout: &Layout, row_bytes: f64) -> Limits {
    let mut limits = limits(request);
    if request.sample_rows.is_none() && row_bytes > NARROW_ROW_BYTES {
        limits.sample_rows = (AUTOMATIC_ROWS as f64 * NARROW_ROW_BYTES / row_bytes) as usize;
    }
    Limits { sample_rows: limits.affordable_rows(layout, row_bytes), ..limits }
}
