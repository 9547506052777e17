//! What the first pass starts from: the tables that may join, and the joins that are known.

use super::schema;
use crate::store::family::{roots_of, same_key, with_partitions};
use crate::store::joins::{self, Join};
use cardest_core::discovery::{Candidates, Key, TableSchema};
use cardest_core::util::hash::{Map, Set};
use cardest_core::value::KeyColumns;
use pgrx::pg_sys::Oid;

pub struct Survey {
    pub schemas: Vec<TableSchema>,
    pub known_joins: Vec<Join>,
}

impl Survey {
    pub fn of(tables: &[Oid], peers: &[Oid]) -> Self {
        let all = [tables, peers].concat();
        let schemas = schema::load(&all);
        let considered = schemas.iter().map(|schema| schema.id.into());
        let related: Vec<Oid> = all.iter().copied().flat_map(with_partitions).chain(considered).collect();
        Self { known_joins: in_terms_of_roots(joins::of(&related), &all.into_iter().collect()), schemas }
    }

    /// Each table, with the keys to count in it.
    pub fn keys_of(&self, tables: &[Oid]) -> Vec<(&TableSchema, Vec<KeyColumns>)> {
        let mut known_keys: Map<u32, Vec<KeyColumns>> = Map::default();
        for (key, _) in self.known_joins.iter().filter(|join| !join.source.is_guess()).flat_map(Join::sides) {
            known_keys.entry(key.table).or_default().push(key.columns.clone());
        }
        let candidates = Candidates::new(&self.schemas);
        let keys_of = |table: &Oid| {
            let schema =
                &self.schemas[self.schemas.binary_search_by_key(&table.to_u32(), |schema| schema.id).ok()?];
            Some((schema, candidates.keys(schema, known_keys.remove(&schema.id).unwrap_or_default())))
        };
        tables.iter().filter_map(keys_of).collect()
    }
}

/// Partitions have the keys of their partitioned table, so a join of one becomes a join of that table.
fn in_terms_of_roots(mut joins: Vec<Join>, analyzed: &Set<Oid>) -> Vec<Join> {
    let roots =
        roots_of(&joins.iter().flat_map(Join::sides).map(|side| side.0.table.into()).collect::<Vec<_>>());
    let lifted =
        |key: &Key| same_key(key, *roots.get(&key.table.into()).filter(|root| analyzed.contains(root))?);
    for key in
        joins.iter_mut().filter(|join| !join.source.is_guess()).flat_map(|join| [&mut join.a, &mut join.b])
    {
        *key = lifted(key).unwrap_or_else(|| key.clone());
    }
    joins
}
