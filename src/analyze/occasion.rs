//! Why an analysis runs, which decides the size of its samples and which partitions it reads again.

use super::refresh::has_changed_enough;
use crate::pg::configuration::counts_changes;
use crate::pg::relation::{Relation, RelationKind};
use crate::settings;
use crate::store::descriptor::{Request, StorageMark};
use crate::store::family::{Tree, roots_of};
use crate::store::options;
use crate::store::synopsis::Synopsis;
use cardest_core::util::hash::Set;
use pgrx::pg_sys::Oid;

pub enum Occasion {
    /// `cardest_analyze` of these tables.
    Named(Vec<Oid>),
    WholeDatabase,
    Refresh,
    Background,
}

impl Occasion {
    /// The table's own options come first. Otherwise a refresh keeps the size that was last asked for.
    pub(super) fn request(&self, table: Oid) -> Request {
        let options = options::of(table);
        let keeps_size = match self {
            Self::Named(named) => !named.contains(&table) && options.last_setting.is_some(),
            Self::WholeDatabase => false,
            Self::Refresh | Self::Background => true,
        };
        let setting =
            if keeps_size { options.last_setting.flatten() } else { settings::chosen_sample_rows() };
        Request {
            setting,
            sample_rows: options.sample_rows.or(setting),
            block_share: options.block_share.unwrap_or(1.0),
        }
    }

    /// Tells from its synopsis whether a leaf of `parent` is to be read again.
    pub(super) fn rescan_rule(&self, parent: Oid) -> impl Fn(&Synopsis) -> bool {
        let named = if let Self::Named(named) = self { named.as_slice() } else { &[] };
        let below_parent = roots_of(named).into_iter().filter(|&(_, root)| root == parent);
        let named_leaves: Set<Oid> = below_parent.flat_map(|(table, _)| Tree::of(table).leaves).collect();
        let is_parent_named = named.contains(&parent);
        move |leaf| match self {
            Self::Named(_) => named_leaves.contains(&leaf.oid) || is_parent_named && may_have_changed(leaf),
            Self::WholeDatabase => may_have_changed(leaf),
            Self::Refresh | Self::Background => has_changed_enough(leaf),
        }
    }
}

fn may_have_changed(leaf: &Synopsis) -> bool {
    let is_same = |relation: Relation| {
        relation.kind() == RelationKind::Table
            && StorageMark::of(&relation).has_rows_of(&leaf.descriptor.storage)
    };
    !counts_changes() || !Relation::open(leaf.oid).is_some_and(is_same)
}
