//! Finds the columns that tables are joined on, from their indexes, names and contents.

mod candidates;
mod names;
mod partners;
#[cfg(test)]
mod tests;

pub use candidates::Candidates;
pub use partners::{CountedKey, Evidence, find_partners};

use crate::util::hash::Map;
use crate::value::{ColumnId, KeyColumns};

pub const MAX_KEY_COLUMNS: usize = 8;

#[derive(Clone, Debug, Default)]
pub struct TableSchema {
    pub id: u32,
    pub name: String,
    pub namespace: u32,
    /// Whether another namespace has a table of this name, as tenants do. Only its own then refers to it.
    pub has_namesake: bool,
    /// The columns that could be keys.
    pub columns: Vec<ColumnSchema>,
    pub indexes: Vec<IndexSchema>,
}

#[derive(Clone, Debug)]
pub struct ColumnSchema {
    pub id: ColumnId,
    pub name: String,
    /// Only columns of one family can be joined.
    pub family: u64,
    pub is_integer: bool,
}

#[derive(Clone, Debug)]
pub struct IndexSchema {
    pub columns: KeyColumns,
    pub is_unique: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Key {
    pub table: u32,
    pub columns: KeyColumns,
}

impl TableSchema {
    fn column(&self, id: ColumnId) -> Option<&ColumnSchema> {
        self.columns.iter().find(|column| column.id == id)
    }

    /// Whether some index finds several rows by this key.
    pub fn has_lookup_index(&self, key: &[ColumnId]) -> bool {
        self.indexes.iter().any(|index| {
            index.columns.starts_with(key) && !(index.is_unique && index.columns.len() == key.len())
        })
    }
}

/// The keys that can be reached from `start` along `joins`, itself included.
pub fn domain_of(start: &Key, joins: &Map<Key, Vec<Key>>) -> Vec<Key> {
    /// Further columns change a key's weight too little to be worth reading.
    const MAX_DOMAIN_KEYS: usize = 64;
    let mut domain = vec![start.clone()];
    let mut next = 0;
    while let Some(key) = domain.get(next).cloned() {
        for partner in joins.get(&key).into_iter().flatten() {
            if domain.len() < MAX_DOMAIN_KEYS && !domain.contains(partner) {
                domain.push(partner.clone());
            }
        }
        next += 1;
    }
    domain.sort_unstable();
    domain
}
