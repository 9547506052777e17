//! What the names of tables and columns say.

use super::{ColumnSchema, TableSchema};
use crate::value::ColumnId;

/// The name and the family of each of a key's columns.
pub type Signature = Vec<(String, u64)>;

/// Lower case without separators, so that `user_id` and `UserId` agree.
fn plain(name: &str) -> String {
    name.chars().filter(|letter| letter.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

impl TableSchema {
    /// A leading abbreviation of the table, as in `l_orderkey` or `inv_item_sk`, is dropped.
    pub(super) fn signature(&self, key: &[ColumnId]) -> Option<Signature> {
        let describe = |column: &ColumnSchema| {
            let is_initial = |prefix: &str| {
                let is_shared =
                    || self.columns.iter().all(|other| other.name.split('_').next() == Some(prefix));
                (prefix.len() <= 2 || prefix.len() == 3 && self.columns.len() > 2 && is_shared())
                    && self.name.starts_with(&prefix[..prefix.len().min(1)])
            };
            let name =
                column.name.split_once('_').filter(|(prefix, _)| prefix.is_ascii() && is_initial(prefix));
            (plain(name.map_or(&column.name, |name| name.1)), column.family)
        };
        key.iter().map(|&id| self.column(id).map(describe)).collect()
    }

    /// The table's name without a plural ending: what a column that refers to it would be called.
    pub(super) fn noun(&self) -> String {
        let name = plain(&self.name);
        let stem = ["ies", "sses", "s"].iter().find_map(|ending| name.strip_suffix(ending));
        stem.filter(|stem| stem.len() >= 3).unwrap_or(&name).to_owned()
    }
}

/// Every table has an `id`, so that name alone joins none to another.
pub fn is_generic(signature: &[(String, u64)]) -> bool {
    matches!(signature.last(), Some((name, _)) if ["id", "key", "uuid", "code", "name"].contains(&name.as_str()))
}

/// The name itself, and then each shorter ending of it.
pub fn endings(name: &str) -> impl Iterator<Item = &str> {
    name.char_indices().map(|(start, _)| &name[start..])
}

/// The last of several words, as `sk` is of `d_date_sk`.
pub fn last_word(column: &ColumnSchema) -> Option<String> {
    Some(column.name.rsplit_once('_')?.1.to_lowercase())
}
