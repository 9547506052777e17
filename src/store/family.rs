//! Partitions and inheritance children, read from the catalog without locking them.

use super::catalog::as_keeper;
use crate::pg::catalog::relation::{Relation, RelationKind, same_column};
use crate::pg::executor::spi;
use cardest_core::discovery::Key;
use cardest_core::util::hash::Map;
use pgrx::pg_sys::Oid;

/// A table and all that inherit from it or are its partitions, each list ascending by OID.
#[derive(Default)]
pub struct Tree {
    /// The partitioned tables.
    pub branches: Vec<Oid>,
    /// The tables that hold rows.
    pub leaves: Vec<Oid>,
}

impl Tree {
    pub fn of(table: Oid) -> Self {
        const MEMBERS: &str = "
            SELECT oid, relkind = 'p' FROM pg_class
            WHERE oid IN (SELECT unnest((SELECT cardest.family($1)))) AND NOT pg_is_other_temp_schema(relnamespace) ORDER BY oid";
        let mut tree = Self::default();
        for (member, is_branch) in
            as_keeper(|| spi::query(MEMBERS, &[table.into()], |row| (row.get(1), row.get(2))))
        {
            if is_branch { tree.branches.push(member) } else { tree.leaves.push(member) }
        }
        tree
    }
}

/// The table, and its partitions at every level.
pub fn with_partitions(table: Oid) -> Vec<Oid> {
    if Relation::kind_of(table) != RelationKind::Partitioned {
        return vec![table];
    }
    let tree = Tree::of(table);
    [tree.branches, tree.leaves].concat()
}

/// For each partition among `tables`, the partitioned table at the top of its tree.
pub fn roots_of(tables: &[Oid]) -> Map<Oid, Oid> {
    const ROOTS: &str = "
        SELECT unnest(array_agg(inhrelid)), pg_partition_root(inhparent)::oid FROM pg_inherits
        WHERE inhrelid IN (SELECT unnest($1)) AND NOT inhdetachpending
          AND inhparent IN (SELECT partrelid FROM pg_partitioned_table)
        GROUP BY inhparent";
    as_keeper(|| spi::query(ROOTS, &[tables.to_vec().into()], |row| (row.get(1), row.get(2))))
        .into_iter()
        .collect()
}

/// The same columns in `relative`, which is a partition of the key's table or the other way round.
pub fn same_key(key: &Key, relative: Oid) -> Option<Key> {
    let columns = key.columns.iter().map(|&id| same_column(key.table.into(), id, relative));
    Some(Key { table: relative.to_u32(), columns: columns.collect::<Option<_>>()? })
}

/// Those of `tables` that have or once had partitions or inheritance children.
pub fn parents_among(tables: &[Oid]) -> Vec<Oid> {
    const PARENTS: &str =
        "SELECT oid FROM pg_class WHERE oid IN (SELECT unnest($1)) AND relhassubclass ORDER BY oid";
    as_keeper(|| spi::query(PARENTS, &[tables.to_vec().into()], |row| row.get(1)))
}
