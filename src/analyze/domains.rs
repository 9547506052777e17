//! Between the passes: which keys join, and so which values each table must keep.

use super::spool::Spool;
use super::stored::with_synopsis;
use super::table::CountedKeys;
use crate::store::joins::{Join, Source};
use cardest_core::build::DomainWeights;
use cardest_core::discovery::{CountedKey, Evidence, Key, TableSchema, domain_of, find_partners};
use cardest_core::synopsis::{KeySummary, PartId};
use cardest_core::util::hash::{Map, Set};
use std::rc::Rc;

/// A key is taken for unique with this many distinct values a row, which allows for the error of a sketch.
const NEARLY_ALL: f64 = 0.98;

/// The key summaries of the tables under analysis, and the stored ones of the others.
struct Summaries<'a> {
    profiled: Map<u32, &'a CountedKeys>,
    spool: &'a Spool,
}

impl Summaries<'_> {
    fn get(&self, key: &Key) -> Option<KeySummary> {
        if let Some(table) = self.profiled.get(&key.table) {
            return table.summary(&key.columns, self.spool);
        }
        with_synopsis(key.table.into(), |synopsis| {
            let table = &synopsis.table;
            table
                .read(PartId::KeySummary(table.manifest.key_number(&key.columns)? as u16), KeySummary::decode)
        })
    }
}

pub struct Domains<'a> {
    /// Under each of their tables.
    joins: Map<u32, Vec<Join>>,
    partners: Map<Key, Vec<Key>>,
    summaries: Summaries<'a>,
}

impl<'a> Domains<'a> {
    pub fn discover(
        schemas: &'a [TableSchema],
        profiled: Map<u32, &'a CountedKeys>,
        mut joins: Vec<Join>,
        spool: &'a Spool,
    ) -> Self {
        let summaries = Summaries { profiled, spool };
        let is_profiled = |key: &Key| summaries.profiled.contains_key(&key.table);
        joins.retain(|join| !(join.source.is_guess() && is_profiled(&join.a)));
        let settled: Set<&Key> = joins
            .iter()
            .filter(|join| join.source <= Source::ForeignKey)
            .flat_map(|join| [&join.a, &join.b])
            .collect();

        let mut keys = Vec::new();
        for schema in schemas {
            let counted = match summaries.profiled.get(&schema.id) {
                Some(table) => Some(table.keys.clone()),
                None => with_synopsis(schema.id.into(), |stored| Some(stored.table.manifest.keys.clone())),
            };
            for key in counted.into_iter().flatten() {
                let is_settled = settled.contains(&Key { table: schema.id, columns: key.columns.clone() });
                keys.push(CountedKey {
                    schema,
                    columns: key.columns,
                    distinct: key.distinct,
                    is_unique: key.distinct >= NEARLY_ALL * key.rows as f64,
                    is_settled,
                });
            }
        }
        let wanted = (0..keys.len()).filter(|&key| is_profiled(&keys[key].key()));
        let found = find_partners(&keys, wanted, |key| summaries.get(&keys[key].key()).map(Rc::new));
        joins.extend(found.into_iter().map(|(child, parent, evidence)| Join {
            a: keys[child].key(),
            b: keys[parent].key(),
            source: if evidence == Evidence::Names { Source::Names } else { Source::Contents },
        }));

        let mut partners: Map<Key, Vec<Key>> = Map::default();
        for (key, partner) in joins.iter().flat_map(Join::sides) {
            partners.entry(key.clone()).or_default().push(partner.clone());
        }
        let mut by_table: Map<u32, Vec<Join>> = Map::default();
        for join in joins {
            if join.a.table != join.b.table {
                by_table.entry(join.b.table).or_default().push(join.clone());
            }
            by_table.entry(join.a.table).or_default().push(join);
        }
        Self { joins: by_table, partners, summaries }
    }

    pub fn joins_of(&self, table: u32) -> impl Iterator<Item = &Join> {
        self.joins.get(&table).into_iter().flatten()
    }

    pub fn has_partner(&self, key: &Key) -> bool {
        self.partners.contains_key(key)
    }

    pub fn weights(&self, key: &Key) -> DomainWeights {
        let mut weights = DomainWeights::default();
        domain_of(key, &self.partners)
            .iter()
            .filter_map(|key| self.summaries.get(key))
            .for_each(|summary| weights.add(&summary));
        weights
    }
}
