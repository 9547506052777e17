//! Repairs damaged pages of the relations that hold what analyses have built.
//!
//! No row on such a page can be deleted, and vacuum would fail on it for ever. So the rows that can be read move to
//! new files. What users have declared is never touched, since no analysis could make it again.

use super::catalog::{Catalog, as_keeper};
use super::{cleanup, rows};
use crate::pg::errors::report::{Message, unless_corrupt};
use pgrx::PgSqlErrorCode;

/// Runs `work`, and if it meets damaged pages, once more after a repair. Should the damage lie in a table of the user's,
/// the second error undoes the repair too.
pub fn repairing<T>(work: impl Fn() -> T) -> T {
    unless_corrupt(&work).unwrap_or_else(|| {
        as_keeper(rebuild);
        let result = work();
        Message::new(
            PgSqlErrorCode::ERRCODE_DATA_CORRUPTED,
            "cardest has repaired damaged pages of its storage",
        )
        .hint("A synopsis that has lost a part shows as damaged in cardest_tables, until the next refresh.")
        .warn();
        result
    })
}

fn rebuild() {
    /// A synopsis's size is that of its descriptor and its parts.
    const LACKS_A_PART: &str = "
        stored_bytes > octet_length(descriptor) + (SELECT coalesce(sum(octet_length(data)), 0)
                                                   FROM cardest.{} part WHERE part.relid = synopses.relid)
        AND relid IN (SELECT relid FROM cardest.{})";
    for relation in [rows::synopses(), rows::known_joins()].into_iter().chain(rows::all_models()) {
        relation.salvage();
    }
    for parts in rows::all_parts().filter(|parts| parts.salvage()) {
        cleanup::mark_damaged(&LACKS_A_PART.replace("{}", &parts.name()));
    }
    // The synopsis of these is lost, and nothing else would erase their values.
    for parts in rows::all_parts() {
        parts.delete("relid NOT IN (SELECT relid FROM cardest.synopses)", &[]);
    }
    Catalog::find().inspect(Catalog::invalidate);
}
