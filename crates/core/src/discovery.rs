//! Finds the columns that tables are joined on, from their indexes, names and contents.

use crate::synopsis::KeySummary;
use crate::util::hash::{Map, Set};
use crate::value::{ColumnId, KeyColumns};
use std::rc::Rc;

pub const MAX_KEY_COLUMNS: usize = 8;
/// Keys that a table may have in all, and how many of them may be mere guesses.
pub const MAX_KEYS: usize = 32;
const MAX_GUESSED_KEYS: usize = 10;
const MAX_INDEX_PREFIX: usize = 3;
/// Columns whose names agree need share only this much of their values.
const NAMED_CONTAINMENT: f64 = 0.2;
const UNNAMED_CONTAINMENT: f64 = 0.9;

#[derive(Clone, Debug, Default)]
pub struct TableSchema {
    pub id: u32,
    pub name: String,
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Evidence {
    Names,
    Contents,
}

/// Lower case without separators, so that `user_id` and `UserId` agree.
fn plain(name: &str) -> String {
    name.chars().filter(|letter| letter.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

impl TableSchema {
    fn column(&self, id: ColumnId) -> Option<&ColumnSchema> {
        self.columns.iter().find(|column| column.id == id)
    }

    /// The names and families of a key's columns. A leading table initial, as in `l_orderkey`, is dropped.
    fn signature(&self, key: &[ColumnId]) -> Option<Vec<(String, u64)>> {
        let describe = |column: &ColumnSchema| {
            let is_initial =
                |prefix: &str| prefix.len() <= 2 && self.name.starts_with(&prefix[..prefix.len().min(1)]);
            let name =
                column.name.split_once('_').filter(|(prefix, _)| prefix.is_ascii() && is_initial(prefix));
            (plain(name.map_or(&column.name, |name| name.1)), column.family)
        };
        key.iter().map(|&id| self.column(id).map(describe)).collect()
    }

    /// The table's name without a plural ending: what a column that refers to it would be called.
    fn noun(&self) -> String {
        let name = plain(&self.name);
        let stem = ["ies", "sses", "s"].iter().find_map(|ending| name.strip_suffix(ending));
        stem.filter(|stem| stem.len() >= 3).unwrap_or(&name).to_owned()
    }

    /// Whether some index finds several rows by this key.
    pub fn has_lookup_index(&self, key: &[ColumnId]) -> bool {
        self.indexes.iter().any(|index| {
            index.columns.starts_with(key) && !(index.is_unique && index.columns.len() == key.len())
        })
    }
}

/// Every table has an `id`, so that name alone ties none to another.
fn is_generic(signature: &[(String, u64)]) -> bool {
    matches!(signature.last(), Some((name, _)) if ["id", "key", "uuid", "code", "name"].contains(&name.as_str()))
}

/// Proposes the keys of each table that are worth counting.
pub struct Candidates {
    unique_keys: Set<Vec<(String, u64)>>,
}

impl Candidates {
    pub fn new(tables: &[TableSchema]) -> Self {
        let unique = tables.iter().flat_map(|table| {
            table
                .indexes
                .iter()
                .filter(|index| index.is_unique)
                .filter_map(|index| table.signature(&index.columns))
        });
        Self { unique_keys: unique.filter(|signature| !is_generic(signature)).collect() }
    }

    /// `known` are the keys of foreign keys and of declared and observed joins, most important first.
    pub fn keys(&self, table: &TableSchema, known: impl IntoIterator<Item = KeyColumns>) -> Vec<KeyColumns> {
        let mut keys: Vec<KeyColumns> = Vec::new();
        let mut add = |key: KeyColumns, limit: usize| {
            let is_usable = (1..=MAX_KEY_COLUMNS).contains(&key.len())
                && key.iter().all(|&id| table.column(id).is_some());
            if is_usable && keys.len() < limit && !keys.contains(&key) {
                keys.push(key);
            }
        };
        known.into_iter().for_each(|key| add(key, MAX_KEYS));
        let prefixes =
            |length: usize| table.indexes.iter().filter_map(move |index| index.columns.get(..length));
        prefixes(1).chain(prefixes(2)).for_each(|prefix| add(prefix.into(), MAX_GUESSED_KEYS));
        let own: Vec<_> = table
            .columns
            .iter()
            .filter_map(|column| Some((column, table.signature(&[column.id])?.pop()?)))
            .collect();
        let mut named: Vec<KeyColumns> = (self.unique_keys.iter())
            .filter_map(|key| {
                key.iter().map(|wanted| Some(own.iter().find(|own| own.1 == *wanted)?.0.id)).collect()
            })
            .filter(|key: &KeyColumns| key.len() < MAX_INDEX_PREFIX)
            .collect();
        named.sort_unstable();
        named.into_iter().for_each(|key| add(key, MAX_GUESSED_KEYS));
        let is_named_like_key = |column: &ColumnSchema| {
            let name = column.name.to_lowercase();
            ["_id", "_key", "_no", "_code", "_uuid"].iter().any(|ending| name.ends_with(ending))
                || column.is_integer && (name.ends_with("id") || name.ends_with("key"))
        };
        table
            .columns
            .iter()
            .filter(|column| is_named_like_key(column))
            .for_each(|column| add([column.id][..].into(), MAX_GUESSED_KEYS));
        prefixes(MAX_INDEX_PREFIX)
            .filter(|prefix| table.has_lookup_index(prefix))
            .for_each(|prefix| add(prefix.into(), MAX_GUESSED_KEYS));
        keys
    }
}

/// A counted key, as discovery compares it with others.
pub struct CountedKey<'a> {
    pub schema: &'a TableSchema,
    pub columns: KeyColumns,
    pub distinct: f64,
    pub is_unique: bool,
    /// Whether it already has a partner that the user named, so that none need be guessed.
    pub is_settled: bool,
}

impl CountedKey<'_> {
    pub fn key(&self) -> Key {
        Key { table: self.schema.id, columns: self.columns.clone() }
    }
}

/// Finds at most one partner for each of the `wanted` keys: the parent that it refers to, or else the
/// widest key of the same name. `summary` is asked only for keys that have to be compared.
pub fn find_partners(
    keys: &[CountedKey],
    wanted: impl Iterator<Item = usize>,
    summary: impl Fn(usize) -> Option<Rc<KeySummary>>,
) -> Vec<(usize, usize, Evidence)> {
    let signatures: Vec<_> =
        keys.iter().map(|key| key.schema.signature(&key.columns).unwrap_or_default()).collect();
    let nouns: Vec<String> = keys.iter().map(|key| key.schema.noun()).collect();
    let mut by_families: Map<Vec<u64>, Vec<usize>> = Map::default();
    let families = |key: usize| signatures[key].iter().map(|column| column.1).collect::<Vec<_>>();
    (0..keys.len())
        .filter(|&key| !signatures[key].is_empty())
        .for_each(|key| by_families.entry(families(key)).or_default().push(key));

    let partner = |child: usize| {
        let (key, signature) = (&keys[child], &signatures[child]);
        let mut others: Vec<usize> =
            by_families.get(&families(child))?.iter().copied().filter(|&other| other != child).collect();
        let own = summary(child)?;
        let is_contained = |parent: usize, share: f64, otherwise: bool| {
            summary(parent)
                .and_then(|parent| own.containment_in(&parent))
                .map_or(otherwise, |found| found >= share)
        };
        let is_namesake = |other: usize| {
            *signature == signatures[other]
                && !is_generic(signature)
                && keys[other].schema.id != key.schema.id
        };
        let refers_to = |other: usize| {
            let (name, target) =
                (&signature[signature.len() - 1].0, &signatures[other][signature.len() - 1].0);
            // The noun must come last but for the key's name: `post_type_id` refers to no post.
            let stem = name.strip_suffix(target.as_str()).or_else(|| name.strip_suffix("id")).unwrap_or(name);
            let ends_in_noun = ["", "s", "y", "ss"]
                .iter()
                .any(|ending| stem.strip_suffix(ending).is_some_and(|stem| stem.ends_with(&nouns[other])));
            keys[other].is_unique && ends_in_noun && (is_generic(&signatures[other]) || signature.len() == 1)
        };
        // Parents first, the best named of them, then the widest.
        others.sort_by(|&a, &b| {
            let rank =
                |other: usize| (keys[other].is_unique, if refers_to(other) { nouns[other].len() } else { 0 });
            rank(b).cmp(&rank(a)).then(keys[b].distinct.total_cmp(&keys[a].distinct))
        });
        let by_name = |is_parent: bool| {
            let mut named = others.iter().copied().filter(|&other| {
                keys[other].is_unique == is_parent && (is_namesake(other) || refers_to(other))
            });
            named
                .find(|&other| is_contained(other, NAMED_CONTAINMENT, true))
                .map(|other| (child, other, Evidence::Names))
        };
        // Small numbers lie within any serial key, so a number must also fill most of its parent.
        let by_contents = || {
            let is_number =
                key.columns.iter().all(|&id| key.schema.column(id).is_some_and(|column| column.is_integer));
            let least = if is_number { 0.5 } else { 0.001 };
            let fits = |other: &usize| {
                keys[*other].is_unique && (least..1.2).contains(&(key.distinct / keys[*other].distinct))
            };
            let is_reference =
                !key.is_unique && key.distinct >= 3.0 && key.schema.has_lookup_index(&key.columns);
            let mut parents =
                others.iter().rev().copied().filter(|_| is_reference).filter(fits).take(MAX_KEYS);
            parents
                .find(|&other| is_contained(other, UNNAMED_CONTAINMENT, false))
                .map(|other| (child, other, Evidence::Contents))
        };
        by_name(true).or_else(by_contents).or_else(|| by_name(false))
    };
    wanted.filter(|&key| !keys[key].is_settled && keys[key].distinct > 0.0).filter_map(partner).collect()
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::build::DegreeCounter;
    use crate::util::hash::hash_integer;

    /// The first column is the primary key, and the others have an index each.
    fn schema(id: u32, name: &str, columns: &[&str]) -> TableSchema {
        let column = |(id, name): (ColumnId, &&str)| ColumnSchema {
            id,
            name: name.to_string(),
            family: 0,
            is_integer: true,
        };
        let index = |id: ColumnId| IndexSchema { columns: [id][..].into(), is_unique: id == 0 };
        let indexes = (0..columns.len() as ColumnId).map(index).collect();
        TableSchema { id, name: name.into(), columns: (0..).zip(columns).map(column).collect(), indexes }
    }

    #[test]
    fn names_and_contents_find_parents_and_serial_ids_find_none() {
        let tables = [
            schema(1, "users", &["id"]),
            schema(2, "title", &["id"]),
            schema(3, "posts", &["id", "OwnerUserId", "movie", "post_type_id"]),
        ];
        // Each column's table, number, rows and distinct values.
        let columns = [
            (0, 0, 500, 500),
            (1, 0, 3000, 3000),
            (2, 0, 9000, 9000),
            (2, 1, 9000, 100),
            (2, 2, 9000, 2900),
            (2, 3, 9000, 20),
        ];
        let summaries = columns.map(|(_, _, rows, distinct)| {
            let mut counter = DegreeCounter::new(10_000);
            (0..rows).for_each(|row| counter.add(hash_integer(row % distinct), 1));
            Rc::new(KeySummary::new(&counter.finish(), 256))
        });
        let describe = |(column, summary): (&(usize, ColumnId, i64, i64), &Rc<KeySummary>)| CountedKey {
            schema: &tables[column.0],
            columns: [column.1][..].into(),
            distinct: summary.distinct,
            is_unique: summary.is_unique(),
            is_settled: false,
        };
        let keys: Vec<_> = columns.iter().zip(&summaries).map(describe).collect();
        let found = find_partners(&keys, 0..keys.len(), |key| Some(summaries[key].clone()));
        assert_eq!(found, [(3, 0, Evidence::Names), (4, 1, Evidence::Contents)]);
    }

    #[test]
    fn a_column_named_like_another_tables_key_is_a_candidate() {
        let mut sales = schema(2, "sales", &["id", "quantity", "sku", "shop_id"]);
        sales.indexes.truncate(1);
        let tables = [schema(1, "products", &["sku"]), sales];
        let keys = Candidates::new(&tables).keys(&tables[1], []);
        assert_eq!(keys.iter().map(|key| key[0]).collect::<Vec<_>>(), [0, 2, 3]);
    }
}
