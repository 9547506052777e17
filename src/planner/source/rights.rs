//! What a role may read of a relation. The planner checks privileges nowhere else.

use crate::pg::catalog::access::ReadAccess;
use crate::pg::planner::{Rel, Root, Source};
use cardest_core::estimate::Reason;
use cardest_core::tree::{Rights, Var};
use pgrx::pg_sys::Oid;

const NO_PRIVILEGE: Reason = "no privilege to read the columns";
const HIDDEN_ROWS: Reason = "row-level security";

/// The table that the query names, whose rights and policies count for its partitions too.
fn named_table(root: Root, rel: Rel) -> Option<(Rel, Oid)> {
    let ancestors = std::iter::successors(Some(rel), |&child| root.parent_of(child));
    ancestors
        .map_while(
            |rel| if let Source::Table { oid, .. } = root.source(rel) { Some((rel, oid)) } else { None },
        )
        .last()
}

pub fn of(root: Root, rel: Rel, rights: Rights) -> Result<ReadAccess, Reason> {
    let (Some((named, named_oid)), Source::Table { oid, .. }) = (named_table(root, rel), root.source(rel))
    else {
        return Err(NO_PRIVILEGE);
    };
    root.depend_on_role();
    let is_elevated = if named.is_behind_view() {
        rights == Rights::View
    } else {
        rights == Rights::Policy && root.has_policy(named)
    };
    if is_elevated {
        return Ok(ReadAccess::All);
    }
    if rights == Rights::Role && root.is_behind_barrier() {
        return Err("a security barrier");
    }
    let access = match ReadAccess::of(named_oid).filter(|_| !root.has_policy(named)).ok_or(HIDDEN_ROWS)? {
        ReadAccess::All => return Ok(ReadAccess::All),
        some if named == rel => some,
        _ => ReadAccess::of(oid).ok_or(HIDDEN_ROWS)?,
    };
    let mut restricted = rel.restrictions().flat_map(|clause| clause.expr().columns());
    let may_read = restricted.all(|var| access.allows(var.column))
        && (1..=rel.max_attr).any(|column| access.allows(column));
    may_read.then_some(access).ok_or(NO_PRIVILEGE)
}

pub fn to_column(root: Root, table: Oid, var: Var) -> Result<ReadAccess, Reason> {
    root.depend_on_role();
    ReadAccess::of(table).filter(|access| access.allows(var.column)).ok_or(NO_PRIVILEGE)
}

/// If the role's own policy restricts the relation, what it may read of the rows that this shows. The columns of a
/// partition may be numbered otherwise than those that were granted, so it needs the right to all.
pub fn under_policy(root: Root, rel: Rel) -> Option<Option<ReadAccess>> {
    let (named, oid) =
        named_table(root, rel).filter(|&(named, _)| root.has_policy(named) && !named.is_behind_view())?;
    root.depend_on_role();
    Some(
        Some(ReadAccess::in_visible_rows(oid))
            .filter(|access| named == rel || matches!(access, ReadAccess::All)),
    )
}
