//! The rules for whether new tables get a synopsis.

use super::catalog::as_keeper;
use super::rows;
use crate::pg::catalog::access::{current_role, owns_database};
use pgrx::pg_sys::Oid;

/// In place of a schema: all those without a rule of their own.
pub const DATABASE: Oid = Oid::INVALID;

pub fn set(schema: Oid, adopts: bool) {
    let rules = rows::adoptions().expect("the SQL that declares the functions of adoption");
    as_keeper(|| {
        rules.delete("schema = $1", &[schema.into()]);
        rules.insert(&[schema.into(), adopts.into()]);
    });
}

/// The caller analyzes a schema, or all that it may, as a whole. What it owns of that adopts from now on, unless it has
/// a rule already.
pub fn note_whole_analysis(schema: Option<Oid>) {
    const OWNED: &str = "
        SELECT oid, true FROM (SELECT 0::oid WHERE $2 AND $1 IS NULL
                               UNION ALL
                               SELECT oid FROM pg_namespace
                               WHERE CASE WHEN $2 THEN oid = $1 ELSE oid = coalesce($1, oid) AND pg_has_role($3, nspowner, 'USAGE') END
                                 AND nspname !~ '^pg_') owned (oid)
        WHERE oid NOT IN (SELECT schema FROM cardest.stored_adoptions)";
    let Some(rules) = rows::adoptions() else { return };
    let arguments = [schema.into(), owns_database().into(), current_role().into()];
    as_keeper(|| rules.insert_result(OWNED, &arguments));
}
