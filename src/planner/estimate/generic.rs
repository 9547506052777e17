//! Whether the best plan of a prepared statement depends on its parameters.

use crate::pg::access::ReadAccess;
use crate::pg::costs::plan_cache_compares_costs;
use crate::pg::expr::Shape;
use crate::pg::guard::guarded;
use crate::pg::index::Index;
use crate::pg::planner::{Rel, Root, Source};
use crate::store::cache;
use cardest_core::auto::skew::splits_plans;

/// Whether a column that must equal an unbound parameter has values that want its index, and values that do not.
pub fn depends_on_parameter(root: Root, rel: Rel) -> bool {
    let is_skewed = |column: i16| {
        let Source::Table { oid, .. } = root.source(rel) else { return None };
        let mut indexes = Index::all(rel).filter(|index| index.column(0) == column).peekable();
        indexes.peek()?;
        if indexes.any(|index| index.unique && index.key_columns() == 1) {
            return None;
        }
        let synopsis = cache::synopsis(oid)?;
        root.depend_on_role();
        Some(
            ReadAccess::of(oid)?.allows(column)
                && splits_plans(&synopsis.table, synopsis.columns.get(column)?.id)?,
        )
    };
    let may_be_generic = root.has_unbound_parameters() && plan_cache_compares_costs();
    rel.restrictions().filter(|clause| may_be_generic && clause.is_equality()).any(|clause| {
        let Shape::Operator(operator) = clause.expr().shape() else { return false };
        let sides = [(operator.left, operator.right), (operator.right, operator.left)];
        let column = sides
            .into_iter()
            .find(|sides| sides.1.is_statement_parameter())
            .and_then(|sides| sides.0.as_var());
        column.is_some_and(|var| {
            !root.is_point_lookup(rel) && guarded(|| is_skewed(var.column)) == Some(Some(true))
        })
    })
}
