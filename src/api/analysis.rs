//! `cardest_analyze`, `cardest_analyze_all`, `cardest_refresh` and `cardest_forget`.

use super::{required, writing};
use crate::analyze::targets::{Targets, inheritance_children, lock_all, require_owner, with_relatives};
use crate::analyze::{Outcome, Report, Trigger, analyze, analyze_among, groups, preview, refresh};
use crate::pg::catalog::access::{may_analyze, require_writable};
use crate::pg::catalog::relation::Lock;
use crate::pg::errors::report::Message;
use crate::pg::executor::spi;
use crate::store::catalog::{as_keeper, is_listed};
use crate::store::family::with_partitions;
use crate::store::{adoption, cleanup, names, preparation, writer};
use pgrx::pg_sys::Oid;
use pgrx::prelude::*;

/// The columns of `cardest_analyze` and `cardest_refresh`.
type ReportRow = (
    name!(relation, Oid),
    name!(total_rows, Option<i64>),
    name!(sampled_rows, Option<i64>),
    name!(join_keys, Option<i32>),
    name!(stored_bytes, Option<i64>),
    name!(seconds, f64),
    name!(status, String),
);
/// Behind an alias, `pg_extern` does not need the columns spelt out.
type Reports = TableIterator<'static, ReportRow>;

fn report_row(Report { table, outcome, seconds }: Report) -> ReportRow {
    let seconds = (seconds * 1000.0).round() / 1000.0;
    let (done, status) = match outcome {
        Outcome::Analyzed(done) if done.is_extrapolated => (done, "sampled from a share of the blocks"),
        Outcome::Analyzed(done) if done.is_incremental => (done, "sampled from the new blocks"),
        Outcome::Analyzed(done) if done.sampled_rows as u64 == done.total_rows => (done, "kept whole"),
        Outcome::Analyzed(done) => (done, "sampled"),
        Outcome::Unchanged(done) => (done, "unchanged"),
        Outcome::Skipped(reason) => {
            return (table, None, None, None, None, seconds, format!("skipped: {reason}"));
        }
        Outcome::Failed(reason) => {
            return (table, None, None, None, None, seconds, format!("failed: {reason}"));
        }
    };
    let (rows, sampled, keys) = (done.total_rows as i64, done.sampled_rows as i64, done.join_keys as i32);
    let bytes = done.stored_bytes.map(|bytes| bytes as i64);
    (table, Some(rows), Some(sampled), Some(keys), bytes, seconds, status.into())
}

fn oids(tables: Vec<Option<Oid>>) -> Vec<Oid> {
    tables.into_iter().map(|table| required(table, "a table")).collect()
}

#[pg_extern(sql = false)]
fn cardest_analyze(tables: Vec<Option<Oid>>) -> Reports {
    require_writable(c"cardest_analyze()");
    let named = oids(tables);
    let reports = writing(|| {
        if named.is_empty() {
            adoption::note_whole_analysis(None);
        }
        names::catch_up();
        let (targets, trigger) = match named.is_empty() {
            true => (Targets::all(), Trigger::WholeDatabase),
            false => (Targets::named(with_relatives(&named)), Trigger::Named(named.clone())),
        };
        cleanup::remove_orphans();
        analyze(targets, &trigger)
    });
    advise_on_preloading();
    TableIterator::new(reports.into_iter().map(report_row))
}

#[pg_extern(sql = false)]
fn cardest_refresh() -> Reports {
    require_writable(c"cardest_refresh()");
    let reports = writing(|| {
        names::catch_up();
        let targets = Targets::lock(refresh::due_tables(&Trigger::Refresh, || ()));
        cleanup::remove_orphans();
        let reports = analyze(targets, &Trigger::Refresh);
        // A refresh does not fail for want of a cache. The worker tells of that.
        drop(preparation::prepare_all(|| ()));
        reports.into_iter()
    });
    TableIterator::new(
        reports.filter(|report| !matches!(report.outcome, Outcome::Unchanged(_))).map(report_row),
    )
}

#[pg_extern(sql = false)]
fn cardest_forget(tables: Vec<Option<Oid>>) {
    require_writable(c"cardest_forget()");
    let named = oids(tables);
    named.iter().copied().for_each(require_owner);
    writing(|| writer::forget(&lock_with_children(&named)));
}

/// The tables with their partitions and heirs, once all are locked.
pub(super) fn lock_with_children(named: &[Oid]) -> Vec<Oid> {
    let tables: Vec<Oid> =
        named.iter().copied().flat_map(with_partitions).chain(inheritance_children(named)).collect();
    lock_all(&tables);
    tables.iter().for_each(|&table| Lock::Analyze.wait_for(table));
    tables
}

fn begin_whole_analysis(schema: Option<Oid>) {
    require_writable(c"cardest_analyze_all()");
    writing(|| {
        adoption::note_whole_analysis(schema);
        names::catch_up();
        cleanup::remove_orphans();
    });
    advise_on_preloading();
}

type Steps =
    TableIterator<'static, (name!(tables, Vec<Oid>), name!(peers, Vec<Oid>), name!(is_preview, bool))>;
/// The tables and partitions that have a synopsis now, and those that do not.
type Tally = TableIterator<'static, (name!(analyzed, i64), name!(skipped, i64))>;

/// The transactions of `cardest_analyze_all`.
#[pg_extern(sql = false)]
fn analysis_steps(schema: Option<Oid>, only_due: Option<bool>) -> Steps {
    let only_due = required(only_due, "only_due");
    begin_whole_analysis(schema);
    let steps =
        groups::steps(schema, |table| !only_due || !is_listed(table) || refresh::need_of(table).is_some());
    TableIterator::new(steps.into_iter().map(|step| (step.tables, step.peers, step.is_preview)))
}

/// Release 0.2.0's procedure calls this and `analyze_group`, until the extension is updated.
#[pg_extern(sql = false)]
fn table_groups() -> SetOfIterator<'static, Vec<Oid>> {
    begin_whole_analysis(None);
    SetOfIterator::new(groups::of(None, |_| true).concat())
}

#[pg_extern(sql = false)]
fn analyze_group(tables: Vec<Option<Oid>>) -> Tally {
    take_analysis_step(tables, Vec::new(), false)
}

#[pg_extern(sql = false)]
fn take_analysis_step(tables: Vec<Option<Oid>>, peers: Vec<Option<Oid>>, is_preview: bool) -> Tally {
    require_writable(c"cardest_analyze_all()");
    let [tables, peers] = [tables, peers].map(|all| {
        let mut owned: Vec<Oid> = oids(all).into_iter().filter(|&table| may_analyze(table)).collect();
        owned.sort_unstable_by_key(|table| table.to_u32());
        owned.dedup();
        owned
    });
    let reports = writing(|| {
        let targets = Targets::lock(tables.clone());
        if is_preview {
            preview(targets, &peers);
            return Vec::new();
        }
        analyze_among(targets, &peers, &Trigger::WholeDatabase)
    });
    let skipped = reports
        .iter()
        .filter(|report| matches!(report.outcome, Outcome::Skipped(_) | Outcome::Failed(_)))
        .count();
    TableIterator::once(((reports.len() - skipped) as i64, skipped as i64))
}

/// Gives the statement that loads the library into other connections, keeping what they load already.
fn advise_on_preloading() {
    const STATEMENT: &str = r#"
        SELECT convert_to(format('ALTER DATABASE %I SET session_preload_libraries = %s;', current_database(),
                   concat_ws(', ', (SELECT string_agg(quote_literal(btrim(library, ' "')), ', ')
                                    FROM string_to_table(current_setting('session_preload_libraries'), ',') library),
                             'cardest')), 'SQL_ASCII')
        WHERE concat_ws(',', current_setting('session_preload_libraries'), current_setting('shared_preload_libraries'),
                        current_setting('local_preload_libraries')) !~ '\mcardest\M'"#;
    if let Some(statement) = as_keeper(|| spi::query(STATEMENT, &[], |row| row.get::<Vec<u8>>(1))).pop() {
        Message::new(
            PgSqlErrorCode::ERRCODE_SUCCESSFUL_COMPLETION,
            "cardest is not preloaded, so only this connection uses its estimates",
        )
        .hint(format!("For new connections, run as a superuser: {}", String::from_utf8_lossy(&statement)))
        .notice();
    }
}
