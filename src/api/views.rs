//! The rows of `cardest_tables` and `cardest_joins`.

use crate::pg::catalog::access::{ReadAccess, has_rights_of, may_analyze};
use crate::pg::catalog::counters::Counters;
use crate::pg::catalog::relation::{Lock, Relation, RelationKind};
use crate::store::cache::{self, Found};
use crate::store::catalog::{self, Listing};
use crate::store::family::Tree;
use crate::store::synopsis::Synopsis;
use crate::store::{exclusions, joins};
use cardest_core::discovery::Key;
use pgrx::datum::TimestampWithTimeZone;
use pgrx::pg_sys::Oid;
use pgrx::prelude::*;

/// Looks at a table's synopsis, unless DDL has the table locked or has dropped it.
fn inspect<T>(table: Oid, look: impl FnOnce(Found) -> T) -> Option<T> {
    Lock::Read.briefly(table, || look(cache::find(table)))
}

/// The fraction of the table that has changed if that is known, and whether the planner uses the synopsis.
fn condition(synopsis: &Synopsis) -> (Option<f64>, String) {
    if synopsis.is_known_damaged() {
        return (None, "damaged: a part of it cannot be read".into());
    }
    if Relation::kind_of(synopsis.oid) != RelationKind::Partitioned {
        let drift = synopsis.drift(None);
        return (
            (!drift.is_unknown).then(|| drift.changed_fraction()),
            drift.staleness().unwrap_or("in use").into(),
        );
    }
    let leaves = Tree::of(synopsis.oid).leaves;
    let (mut changed_rows, mut covered, mut is_known) = (0.0, 0, true);
    for &leaf in &leaves {
        let Some(mark) = synopsis.descriptor.partition(leaf.to_u32()) else {
            changed_rows += Counters::of(leaf).inserted_rows as f64;
            continue;
        };
        let drift = Lock::Read.briefly(leaf, || Some(mark.drift(&Relation::open(leaf)?))).flatten();
        changed_rows += drift.map_or(0.0, |drift| drift.changed_rows());
        is_known &= drift.is_none_or(|drift| !drift.is_unknown);
        covered += usize::from(drift.is_none_or(|drift| drift.staleness().is_none()));
    }
    let status = match covered {
        all if all == leaves.len() => "in use".into(),
        0 => "stale: every partition has changed".into(),
        some => format!("in use for {some} of {} partitions", leaves.len()),
    };
    (is_known.then(|| changed_rows / synopsis.table.rows().max(1.0)), status)
}

fn why_withdrawn(table: Oid) -> &'static str {
    let (excluded, relation) = (exclusions::of(table), Relation::open(table));
    let has_excluded =
        relation.is_some_and(|opened| opened.columns().iter().any(|column| excluded.has(column.number)));
    match Relation::kind_of(table) {
        RelationKind::Partitioned if has_excluded => "stale: a column was excluded, or a partition removed",
        RelationKind::Partitioned => "stale: a partition was removed",
        _ => "stale: a column was excluded",
    }
}

/// Whether the caller may learn facts about `columns` of the table, or about all if there are none.
fn may_see(table: Oid, columns: &[i16]) -> bool {
    let allows = |access: ReadAccess| match columns {
        [] => matches!(access, ReadAccess::All),
        columns => columns.iter().all(|&column| access.allows(column)),
    };
    may_analyze(table)
        || Lock::Read.briefly(table, || ReadAccess::of(table).is_some_and(allows)) == Some(true)
}

#[pg_extern(sql = false)]
#[allow(clippy::type_complexity, reason = "pg_extern needs the columns spelt out")]
fn table_states() -> TableIterator<
    'static,
    (
        name!(relation, Oid),
        name!(total_rows, Option<i64>),
        name!(sampled_rows, Option<i64>),
        name!(join_keys, Option<i32>),
        name!(stored_bytes, i64),
        name!(analyzed_at, Option<TimestampWithTimeZone>),
        name!(changed_share, Option<f64>),
        name!(status, String),
    ),
> {
    let temporary = cache::temporary_tables()
        .into_iter()
        .filter(|&table| Relation::exists(table))
        .map(|table| Listing { table, stored_bytes: 0, analyzed_at: None });
    let describe = |Listing { table, stored_bytes, analyzed_at }| {
        let unreadable = |status: String| (table, None, None, None, stored_bytes, analyzed_at, None, status);
        let row = inspect(table, |found| match found {
            Found::Damaged(_, damage) => unreadable(format!("damaged: {damage}")),
            Found::Lost => {
                unreadable("stale: an unlogged table's sample is on no standby, and outlasts no crash".into())
            }
            Found::Awaited => unreadable("waiting for its first analysis".into()),
            Found::Nothing if stored_bytes == 0 => unreadable(why_withdrawn(table).into()),
            Found::Nothing => unreadable("busy".into()),
            Found::Open(synopsis) => {
                let (manifest, (changed_fraction, status)) =
                    (&synopsis.descriptor.manifest, condition(&synopsis));
                let status = synopsis.damage().map_or(status, |damage| format!("damaged: {damage}"));
                let (rows, sampled, keys) =
                    (manifest.rows as i64, manifest.sampled_rows as i64, manifest.keys.len() as i32);
                (
                    table,
                    Some(rows),
                    Some(sampled),
                    Some(keys),
                    stored_bytes,
                    analyzed_at,
                    changed_fraction,
                    status,
                )
            }
        });
        row.unwrap_or_else(|| unreadable("busy".into()))
    };
    let sees_all = has_rights_of(pg_sys::ROLE_PG_READ_ALL_STATS.into());
    let listings = catalog::list()
        .into_iter()
        .chain(temporary)
        .filter(|listing| sees_all || may_see(listing.table, &[]));
    TableIterator::new(listings.map(describe).collect::<Vec<_>>())
}

#[pg_extern(sql = false)]
#[allow(clippy::type_complexity, reason = "pg_extern needs the columns spelt out")]
fn join_states() -> TableIterator<
    'static,
    (
        name!(a, Oid),
        name!(a_numbers, Vec<i16>),
        name!(b, Oid),
        name!(b_numbers, Vec<i16>),
        name!(source, &'static str),
        name!(covered, bool),
    ),
> {
    let is_counted = |key: &Key| {
        let has_key =
            |found| matches!(found, Found::Open(synopsis) if synopsis.table.manifest.counts(&key.columns));
        inspect(key.table.into(), has_key).unwrap_or(false)
    };
    let visible = joins::all()
        .into_iter()
        .filter(|join| join.sides().iter().all(|side| may_see(side.0.table.into(), &side.0.columns)));
    let describe = |joins::Join { a, b, source }| {
        let covered = is_counted(&a) && is_counted(&b);
        (a.table.into(), a.columns.to_vec(), b.table.into(), b.columns.to_vec(), source.name(), covered)
    };
    TableIterator::new(visible.map(describe).collect::<Vec<_>>())
}
