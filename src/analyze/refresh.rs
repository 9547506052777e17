//! Which synopses are due to be built again.

use super::Occasion;
use super::stored::with_synopsis;
use crate::pg::access::may_analyze;
use crate::pg::relation::{Lock, Relation, RelationKind};
use crate::settings;
use crate::store::family::{Tree, roots_of};
use crate::store::synopsis::Synopsis;
use crate::store::{cache, catalog};
use cardest_core::util::hash::Set;
use pgrx::pg_sys::Oid;

/// The analyzed tables that the caller may analyze and that have changed enough. A partition counts
/// toward its partitioned table, if that has a synopsis.
pub fn due_tables() -> Vec<Oid> {
    let listed: Vec<Oid> = catalog::list().into_iter().map(|listing| listing.table).collect();
    let (roots, all) = (roots_of(&listed), listed.iter().copied().collect::<Set<Oid>>());
    let stands_alone = |table: &Oid| roots.get(table).is_none_or(|root| !all.contains(root));
    listed.into_iter().filter(stands_alone).filter(|&table| may_analyze(table) && is_due(table)).collect()
}

/// False while DDL keeps the table locked.
pub fn is_due(table: Oid) -> bool {
    let look = || {
        let relation = Relation::open(table)?;
        let Some(synopsis) = cache::synopsis(table) else { return Some(catalog::is_listed(table)) };
        let is_outgrown = synopsis.lacks_columns_of(&relation)
            || synopsis.descriptor.request != Occasion::Refresh.request(table);
        Some(match relation.kind() {
            _ if is_outgrown || synopsis.is_known_damaged() => true,
            RelationKind::Partitioned => {
                Tree::of(table).leaves.into_iter().any(|leaf| is_leaf_due(&synopsis, leaf))
            }
            _ => has_changed_enough(&synopsis),
        })
    };
    Lock::Read.briefly(table, look).flatten().unwrap_or(false)
}

fn is_leaf_due(parent: &Synopsis, leaf: Oid) -> bool {
    let Some(mark) = parent.descriptor.partition(leaf.to_u32()) else { return true };
    let is_current = |own: &Synopsis| {
        Some(
            !own.lacks_columns_of(&Relation::open(leaf)?)
                && own.descriptor.storage.has_rows_of(&mark.storage)
                && !has_changed_enough(own),
        )
    };
    Lock::Read.briefly(leaf, || with_synopsis(leaf, is_current) != Some(true)).unwrap_or(false)
}

pub fn has_changed_enough(synopsis: &Synopsis) -> bool {
    synopsis.is_known_damaged() || synopsis.drift(None).calls_for_refresh(settings::refresh_threshold())
}
