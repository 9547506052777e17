//! Divides the analysis of a database into transactions, each of which locks only what it reads.

use super::refresh::need_of;
use super::targets::analyzable_tables;
use crate::pg::catalog::relation::{Lock, Relation};
use crate::pg::executor::spi;
use crate::store::catalog::{as_keeper, is_listed};
use crate::store::family::with_partitions;
use cardest_core::tree::Need;
use pgrx::pg_sys::{BLCKSZ, Oid};
use std::cmp::Reverse;

/// A thirtieth of the locks that a server has by default. A partitioned table with more is a group of its own.
const MAX_LOCKS: usize = 200;

/// A table of up to 8 MB is analyzed within a second, and is mostly kept whole, which no other table's sample changes.
const SMALL_BYTES: i64 = 8 << 20;

/// One transaction.
pub struct Step {
    pub tables: Vec<Oid>,
    /// The tables that they may join, and that other steps analyze. See `analyze_among`.
    pub peers: Vec<Oid>,
    pub is_preview: bool,
}

/// Small tables come first, in groups that take about a second. Each large one has a step of its own, after a preview of
/// those others of its group that have no synopsis to go by.
pub fn steps(schema: Option<Oid>, is_wanted: impl Fn(Oid) -> bool) -> Vec<Step> {
    let [small, large] = of(schema, is_wanted);
    let mut steps: Vec<_> =
        small.into_iter().map(|tables| Step { tables, peers: Vec::new(), is_preview: false }).collect();
    for group in large {
        let others = |table: Oid| group.iter().copied().filter(|&other| other != table).collect();
        let is_unknown = |&&table: &&Oid| !is_listed(table) || need_of(table) == Some(Need::Urgent);
        let previewed = group.iter().skip(1).filter(is_unknown);
        steps.extend(previewed.map(|&table| Step {
            tables: vec![table],
            peers: others(table),
            is_preview: true,
        }));
        for (position, &table) in group.iter().enumerate() {
            steps.push(Step {
                tables: vec![table],
                peers: group[position + 1..].to_vec(),
                is_preview: false,
            });
        }
    }
    steps
}

/// The wanted tables of a schema, or of all, in groups that one transaction could lock: the small ones, and the large
/// ones by schema with the largest first.
pub fn of(schema: Option<Oid>, is_wanted: impl Fn(Oid) -> bool) -> [Vec<Vec<Oid>>; 2] {
    const TABLES: &str = "SELECT oid, relnamespace FROM pg_class WHERE oid IN (SELECT unnest($1)) AND relnamespace = coalesce($2, relnamespace)";
    let describe = |row: spi::Fields| (row.get::<Oid>(1), row.get::<Oid>(2));
    let found = as_keeper(|| spi::query(TABLES, &[analyzable_tables().into(), schema.into()], describe));
    let sized = found
        .into_iter()
        .filter(|found| is_wanted(found.0))
        .map(|(table, schema)| (table, schema.to_u32(), bytes_of(table)));
    let (mut small, mut large): (Vec<_>, Vec<_>) = sized.partition(|table| table.2 <= SMALL_BYTES);
    small.sort_by_key(|&(table, schema, _)| (schema, table.to_u32()));
    large.sort_by_key(|&(table, schema, bytes)| (schema, Reverse(bytes), table.to_u32()));
    let schemas = large.chunk_by(|a, b| a.1 == b.1).flat_map(|schema| divide(schema, i64::MAX));
    [divide(&small, SMALL_BYTES), schemas.collect()]
}

/// One whose size cannot be told at once counts as large.
fn bytes_of(table: Oid) -> i64 {
    let bytes =
        || Some(i64::from(Relation::open(table).filter(Relation::has_storage)?.blocks()) * i64::from(BLCKSZ));
    Lock::Read.briefly(table, bytes).flatten().unwrap_or(i64::MAX)
}

fn divide(tables: &[(Oid, u32, i64)], max_bytes: i64) -> Vec<Vec<Oid>> {
    let (mut groups, mut locks, mut bytes) = (Vec::<Vec<Oid>>::new(), 0, 0i64);
    for &(table, _, own_bytes) in tables {
        let own_locks = with_partitions(table).len();
        (locks, bytes) = (locks + own_locks, bytes.saturating_add(own_bytes));
        match groups.last_mut().filter(|_| locks <= MAX_LOCKS && bytes <= max_bytes) {
            Some(group) => group.push(table),
            None => {
                groups.push(vec![table]);
                (locks, bytes) = (own_locks, own_bytes);
            }
        }
    }
    groups
}
