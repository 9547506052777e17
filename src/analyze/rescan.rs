//! Which leaves of a partitioned table are read again.

use super::reading::Reading;
use super::refresh::need_of_rows;
use super::stored::with_synopsis;
use super::{Progress, Trigger};
use crate::pg::catalog::relation::Relation;
use crate::pg::storage::heap::Snapshot;
use crate::store::descriptor::{StorageMark, Trace};
use crate::store::family::{Tree, roots_of};
use crate::store::synopsis::Synopsis;
use cardest_core::build::Layout;
use cardest_core::util::hash::Set;
use pgrx::pg_sys::Oid;

/// Tells from its synopsis whether a leaf of `parent` is to be read again.
pub fn rule(trigger: &Trigger, parent: Oid) -> impl Fn(&Synopsis) -> bool {
    let named = if let Trigger::Named(named) = trigger { named.as_slice() } else { &[] };
    let below_parent = roots_of(named).into_iter().filter(|&(_, root)| root == parent);
    let named_leaves: Set<Oid> = below_parent.flat_map(|(table, _)| Tree::of(table).leaves).collect();
    let is_parent_named = named.contains(&parent);
    let is_contradicted = with_synopsis(parent, |merged| Some(merged.is_contradicted())) == Some(true);
    move |leaf| match trigger {
        Trigger::Named(_) => named_leaves.contains(&leaf.oid) || is_parent_named && !is_unchanged(leaf),
        Trigger::WholeDatabase => !is_unchanged(leaf),
        Trigger::Refresh | Trigger::Background => {
            need_of_rows(leaf).is_some() || is_contradicted && leaf.drift(None).may_have_changed()
        }
    }
}

/// Users rely on an analysis to erase values, and another connection may report its deletions much later.
/// So the rows themselves are looked at, which costs less than counting them.
fn is_unchanged(leaf: &Synopsis) -> bool {
    let (Some(relation), Some(stored)) = (Relation::open(leaf.oid), leaf.descriptor.addendum.trace) else {
        return false;
    };
    if !relation.is_heap() || !StorageMark::of(&relation).has_rows_of(&leaf.descriptor.storage) {
        return false;
    }
    let snapshot = Snapshot::latest();
    let reading =
        Reading::new(&relation, Layout::default(), leaf.descriptor.request.block_share, Default::default());
    let mut trace = Trace::default();
    let is_read =
        |segment| reading.rows(segment, &snapshot, &mut Progress::silent(), |row| trace.add(row)).is_ok();
    (0..reading.segments).all(is_read) && trace == stored
}
