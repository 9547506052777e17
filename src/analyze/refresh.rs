//! Which synopses are due to be built again.

use super::Trigger;
use super::leaves::{Leaves, MAX_ALWAYS_MERGED_LEAVES};
use crate::pg::catalog::access::may_analyze;
use crate::pg::catalog::counters::time_since;
use crate::pg::catalog::relation::{Lock, Relation, RelationKind};
use crate::settings;
use crate::store::cache::Found;
use crate::store::catalog::Listing;
use crate::store::family::roots_of;
use crate::store::synopsis::Synopsis;
use crate::store::{cache, catalog, exclusions};
use cardest_core::heuristics::sizes::MAX_PARTS;
use cardest_core::tree::Need;
use cardest_core::util::hash::Set;
use pgrx::pg_sys::Oid;
use std::cell::LazyCell;

/// Between two refreshes of a table, the worker lets a round pass for each this much of its synopsis. That
/// bounds the WAL that it writes for a table, by default to about a megabyte a minute.
const BYTES_PER_ROUND: f64 = (1 << 20) as f64;
/// By default an hour. PostgreSQL's own estimates serve a table of a few rows well enough meanwhile.
const SLIGHT_NEED_ROUNDS: f64 = 60.0;

/// Planning counts each leaf that has left its merge behind on its own, and has room for `MAX_PARTS` of those.
const MAX_UNMERGED_LEAVES: usize = MAX_PARTS / 2;

/// The analyzed tables that the caller may analyze and that have changed enough. A partition counts
/// toward its partitioned table, if that has a synopsis.
pub fn due_tables(trigger: &Trigger, mut pause: impl FnMut()) -> Vec<Oid> {
    let listings = catalog::list();
    let listed: Vec<Oid> = listings.iter().map(|listing| listing.table).collect();
    let (roots, all) = (roots_of(&listed), listed.iter().copied().collect::<Set<Oid>>());
    let is_due = |listing: &Listing| {
        let stands_alone = roots.get(&listing.table).is_none_or(|root| !all.contains(root));
        let has_waited = |need| !matches!(trigger, Trigger::Background) || has_waited(listing, need);
        stands_alone && may_analyze(listing.table) && need_of(listing.table).is_some_and(has_waited)
    };
    listings.into_iter().inspect(|_| pause()).filter(is_due).map(|listing| listing.table).collect()
}

fn has_waited(listing: &Listing, need: Need) -> bool {
    let rounds = match need {
        Need::Slight => SLIGHT_NEED_ROUNDS,
        Need::Routine => listing.stored_bytes as f64 / BYTES_PER_ROUND,
        Need::Urgent => 0.0,
    };
    let pause = settings::refresh_interval().mul_f64(rounds).min(settings::max_age());
    listing.analyzed_at.is_none_or(|time| time_since(time.into()) >= pause)
}

/// `None` also while DDL keeps the table locked.
pub fn need_of(table: Oid) -> Option<Need> {
    let _lock = Lock::Read.try_hold(table)?;
    let relation = Relation::open(table)?;
    let Some(synopsis) = cache::synopsis(table) else {
        let waits_for_rows =
            matches!(cache::find(table), Found::Awaited) && relation.has_storage() && relation.blocks() == 0;
        return (catalog::is_listed(table) && !waits_for_rows).then_some(Need::Urgent);
    };
    if !is_as_requested(&synopsis, &relation) {
        return Some(Need::Urgent);
    }
    if relation.kind() != RelationKind::Partitioned {
        return need_of_rows(&synopsis);
    }
    let leaves = Leaves::of(&synopsis);
    let keeps_merge = LazyCell::new(|| may_keep_merge(&synopsis, &leaves));
    let of_leaves = leaves.touched().filter_map(|leaf| need_of_leaf(&synopsis, leaf, || *keeps_merge));
    of_leaves.chain(synopsis.is_contradicted().then_some(Need::Routine)).max()
}

/// Whether the synopsis is undamaged, and has the columns and the size that a refresh would give it.
pub(super) fn is_as_requested(synopsis: &Synopsis, relation: &Relation) -> bool {
    let (excluded, left_out) = (exclusions::of(synopsis.oid), &synopsis.descriptor.addendum.excluded);
    !synopsis.lacks_columns_of(relation)
        && relation
            .columns()
            .iter()
            .all(|column| excluded.has(column.number) == left_out.contains(&column.number))
        && synopsis.descriptor.request == Trigger::Refresh.request(synopsis.oid)
        && !synopsis.is_known_damaged()
}

/// Whether a refresh may leave a merged synopsis that `is_as_requested` as it is, and renew only the leaves that are
/// due. It may while few leaves have changed much since the merge, and the table as a whole has not.
pub(super) fn may_keep_merge(merged: &Synopsis, leaves: &Leaves) -> bool {
    if leaves.all.len() <= MAX_ALWAYS_MERGED_LEAVES || merged.is_contradicted() || is_too_old(merged) {
        return false;
    }
    let (threshold, mut unmerged_leaves, mut changed_rows) = (settings::refresh_threshold(), 0, 0.0);
    for leaf in leaves.touched() {
        let Some(mark) = merged.descriptor.partition(leaf.to_u32()) else { return false };
        let Some(drift) = Lock::Read.briefly(leaf, || Some(mark.drift(&Relation::open(leaf)?))).flatten()
        else {
            continue;
        };
        if drift.is_rewritten {
            return false;
        }
        unmerged_leaves += usize::from(drift.need(threshold).is_some());
        changed_rows += drift.changed_rows();
    }
    unmerged_leaves <= MAX_UNMERGED_LEAVES && changed_rows < threshold * merged.table.rows()
}

fn need_of_leaf(parent: &Synopsis, leaf: Oid, keeps_merge: impl Fn() -> bool) -> Option<Need> {
    let Some(mark) = parent.descriptor.partition(leaf.to_u32()) else { return Some(Need::Urgent) };
    let _lock = Lock::Read.try_hold(leaf)?;
    let relation = Relation::open(leaf)?;
    match cache::synopsis(leaf) {
        Some(stored)
            if (stored.descriptor.storage.has_rows_of(&mark.storage) || keeps_merge())
                && !stored.lacks_columns_of(&relation) =>
        {
            need_of_rows(&stored)
        }
        _ => Some(Need::Urgent),
    }
}

/// For a table that has rows of its own.
pub fn need_of_rows(synopsis: &Synopsis) -> Option<Need> {
    if synopsis.is_known_damaged() {
        return Some(Need::Urgent);
    }
    let drift = synopsis.drift(None);
    let is_outdated = synopsis.is_contradicted() || is_too_old(synopsis) && drift.may_have_changed();
    drift.need(settings::refresh_threshold()).max(is_outdated.then_some(Need::Routine))
}

pub fn is_too_old(synopsis: &Synopsis) -> bool {
    time_since(synopsis.descriptor.last_full().0) >= settings::max_age()
}
