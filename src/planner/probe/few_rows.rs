//! Reads the few rows that an index finds, where a sample is unlikely to have them.

use super::access::{Access, folded_restrictions, usable_indexes};
use super::glance::readable_heap;
use super::table::LiveTable;
use super::values::Values;
use crate::pg::catalog::relation::{Column, Relation};
use crate::pg::errors::guard::sandboxed;
use crate::pg::planner::{Rel, Root, Source};
use crate::pg::storage::index::{Address, read_row};
use crate::planner::translate::fragment::Fragment;
use crate::planner::translate::made;
use cardest_core::build::ColumnBuffer;
use cardest_core::derive::Rows;
use cardest_core::estimate::Effort;
use cardest_core::heuristics::changes::COUNTED_ENTRIES;
use cardest_core::heuristics::derived::{FETCHED_VISIBLE_ROWS, LIVE_ROWS};
use cardest_core::methods::walk::Steps;
use cardest_core::util::hash::evenly_spread;
use cardest_core::value::Value;
use pgrx::itemptr::item_pointer_to_u64;

/// The present rows that pass the relation's restrictions, and that have one of the values in `key` if there is one.
/// `sampled` is its fragment. `None` unless they are few, and all could be tested.
pub fn read(root: Root, rel: Rel, sampled: &Fragment, key: Option<(Column, &[Value])>) -> Option<Fragment> {
    let (_, table) = readable_heap(root, rel).filter(|_| !sampled.is_private)?;
    let (restrictions, known) = (folded_restrictions(root, rel), key.map(|key| key.0));
    let accesses = usable_indexes(rel).map(|index| Access::new(root, index, &restrictions, known.as_slice()));
    let access = accesses
        .filter(|access| access.is_narrowed() && access.joined_columns().len() == known.as_slice().len())
        .min_by(|a, b| a.selectivity.total_cmp(&b.selectivity))?;
    let mut entries: Vec<Address> = Vec::new();
    for &value in key.map_or(&[Value::Null][..], |key| key.1) {
        entries.extend(access.entries(&table, |_| Some(value), LIVE_ROWS + 1 - entries.len(), false)?);
        if entries.len() > LIVE_ROWS {
            return None;
        }
    }
    entries.sort_unstable_by_key(|&address| item_pointer_to_u64(address));
    entries.dedup_by_key(|address| item_pointer_to_u64(*address));

    let used = rel.used_columns();
    let columns: Vec<Column> =
        (sampled.columns.iter().filter(|own| used.contains(&own.0) && own.0 == own.1.id))
            .map(|(number, own)| Column { number, value_type: own.value_type })
            .collect();
    let mut buffers: Vec<_> =
        columns.iter().map(|column| ColumnBuffer::new(column.value_type.kind)).collect();
    let live = LiveTable::new(root, rel, &sampled.columns, [].into_iter(), Effort::DEFAULT);
    let (mut live, mut rows) = (live.filter(LiveTable::runs_every_test)?, 0);
    for address in entries {
        let Some(row) = live.fetch_at(address, &mut Values::default(), &mut Steps(usize::MAX)).ok()? else {
            continue;
        };
        let mut buffers = buffers.iter_mut();
        let push = |value: Value| buffers.next().into_iter().for_each(|buffer| buffer.push(value));
        if row.weight < 1.0 || !sandboxed(|| read_row(&table, address, &columns, push))? {
            return None;
        }
        rows += 1;
    }
    let values = columns.iter().zip(&buffers).map(|(column, buffer)| made::values(column, buffer));
    made::fragment(&columns, &Rows::exact(values.collect(), rows))
}

/// A sample of the rows that the relation's policy shows, if an index applies all of the policy and nothing else. It then
/// lists no hidden row, so neither the sample nor its weights depend on one.
pub fn of_policy(root: Root, rel: Rel, columns: &[Column], effort: Effort) -> Option<Fragment> {
    let Source::Table { oid, has_children: false } = root.source(rel) else { return None };
    let table = Relation::open(oid).filter(Relation::is_heap)?;
    let mut policy = folded_restrictions(root, rel);
    policy.retain(|&(clause, _)| root.is_policy(clause));
    let indexes = usable_indexes(rel).filter(|index| index.indpred.is_null());
    let access = indexes
        .map(|index| Access::new(root, index, &policy, &[]))
        .find(|access| access.is_narrowed() && access.keys.len() == policy.len())?;
    let limit = effort.scale(COUNTED_ENTRIES);
    let mut entries =
        access.entries(&table, |_| None, limit, false).filter(|entries| entries.len() < limit)?;
    entries.sort_unstable_by_key(|&address| item_pointer_to_u64(address));
    entries.dedup_by_key(|address| item_pointer_to_u64(*address));

    // Even steps would resonate with data that repeats, and miss some values altogether.
    let fraction = effort.scale(FETCHED_VISIBLE_ROWS) as f64 / entries.len() as f64;
    let drawn: Vec<Address> = (0..)
        .zip(&entries)
        .filter(|(position, _)| evenly_spread(*position) < fraction)
        .map(|entry| *entry.1)
        .collect();
    let mut buffers: Vec<_> =
        columns.iter().map(|column| ColumnBuffer::new(column.value_type.kind)).collect();
    let read = |&address: &Address| {
        let mut buffers = buffers.iter_mut();
        read_row(&table, address, columns, |value| {
            buffers.next().into_iter().for_each(|buffer| buffer.push(value))
        })
    };
    let seen = sandboxed(|| drawn.iter().copied().filter(read).count()).filter(|&seen| seen > 0)?;
    let values = columns.iter().zip(&buffers).map(|(column, buffer)| made::values(column, buffer));
    let mut rows = Rows::exact(values.collect(), seen);
    if drawn.len() < entries.len() {
        rows.fit((seen * entries.len()) as f64 / drawn.len() as f64);
    }
    made::fragment(columns, &rows)
}
