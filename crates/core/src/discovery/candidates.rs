//! Proposes the keys of each table that are worth counting.

use super::names::{Signature, is_generic, last_word};
use super::{ColumnSchema, MAX_KEY_COLUMNS, TableSchema};
use crate::util::hash::{Map, Set};
use crate::value::KeyColumns;

/// Keys that a table may have in all, and how many of them may be mere guesses. Each costs the analysis a hash of
/// every row, and the fact table of a star has about a dozen.
const MAX_KEYS: usize = 32;
const MAX_GUESSED_KEYS: usize = 14;
const MAX_INDEX_PREFIX: usize = 3;

pub struct Candidates {
    /// By their first column.
    unique_keys: Map<(String, u64), Set<Signature>>,
    /// The last words, with the families, that the unique keys of several tables have: the database's own way to
    /// name a key.
    key_words: Set<(String, u64)>,
}

impl Candidates {
    pub fn new(tables: &[TableSchema]) -> Self {
        let mut unique_keys: Map<_, Set<Signature>> = Map::default();
        let (mut first_users, mut key_words) = (Map::default(), Set::default());
        for table in tables {
            for index in table.indexes.iter().filter(|index| index.is_unique) {
                let Some(signature) =
                    table.signature(&index.columns).filter(|signature| !is_generic(signature))
                else {
                    continue;
                };
                let Some(first) = signature.first().cloned() else { continue };
                let word = table.column(index.columns[0]).and_then(last_word).map(|word| (word, first.1));
                if let Some(word) = word.filter(|word| signature.len() == 1 && word.0 != "name")
                    && *first_users.entry(word.clone()).or_insert(&table.name) != &table.name
                {
                    key_words.insert(word);
                }
                unique_keys.entry(first).or_default().insert(signature);
            }
        }
        Self { unique_keys, key_words }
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
        let named_columns: Vec<_> = table
            .columns
            .iter()
            .filter_map(|column| Some((column, table.signature(&[column.id])?.pop()?)))
            .collect();
        let mut named: Vec<KeyColumns> =
            (named_columns.iter().filter_map(|column| self.unique_keys.get(&column.1)).flatten())
                .filter_map(|key| {
                    key.iter()
                        .map(|wanted| Some(named_columns.iter().find(|column| column.1 == *wanted)?.0.id))
                        .collect()
                })
                .filter(|key: &KeyColumns| key.len() < MAX_INDEX_PREFIX)
                .collect();
        named.sort_unstable();
        named.into_iter().for_each(|key| add(key, MAX_GUESSED_KEYS));
        let is_named_like_key = |column: &ColumnSchema| {
            let name = column.name.to_lowercase();
            ["_id", "_key", "_no", "_code", "_uuid"].iter().any(|ending| name.ends_with(ending))
                || column.is_integer && (name.ends_with("id") || name.ends_with("key"))
                || last_word(column).is_some_and(|word| self.key_words.contains(&(word, column.family)))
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
