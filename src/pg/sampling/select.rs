//! An analyzed SELECT, and the one-table queries that are cut from it.
//!
//! Those are built as trees, so no SQL text is ever put together. Each keeps the whole range table,
//! and with it every privilege that the original would be checked for.

use super::{Expression, HashedKey, RangeIndex, copy};
use crate::pg::nodes::handles::{cells, list_of, pointers};
use pgrx::PgBox;
use pgrx::pg_sys::{self, NodeTag};
use std::ffi::{CStr, CString};
use std::ptr::{null, null_mut};

pub struct Select {
    query: *mut pg_sys::Query,
    text: CString,
}

pub enum FromItem<'a> {
    Relation(RangeIndex),
    /// With its conditions.
    InnerJoin(Vec<FromItem<'a>>, Vec<Expression<'a>>),
    /// The construct's name.
    Other(&'static str),
}

/// Returns the `hashes`, and then the `columns`, of the rows of one relation.
pub struct Scan<'a> {
    pub(super) query: *mut pg_sys::Query,
    pub(super) text: &'a CStr,
    pub(super) hashes: usize,
    pub(super) columns: Vec<Expression<'a>>,
}

impl Select {
    /// The error names what `text` is instead.
    pub fn parse(text: &CStr) -> Result<Self, &'static str> {
        // SAFETY: the parser returns a list of `RawStmt`, and raises an error for bad text.
        let query = unsafe {
            let statements: Vec<*mut pg_sys::RawStmt> =
                pointers(pg_sys::pg_parse_query(text.as_ptr())).collect();
            let [statement] = statements[..] else { return Err("anything but one statement") };
            if (*(*statement).stmt).type_ != NodeTag::T_SelectStmt {
                return Err("statements other than SELECT");
            }
            pg_sys::parse_analyze_fixedparams(statement, text.as_ptr(), null(), 0, null_mut())
        };
        Ok(Self { query, text: text.to_owned() })
    }

    fn query(&self) -> &pg_sys::Query {
        // SAFETY: it is the parser's result, and only copies of it are changed.
        unsafe { &*self.query }
    }

    /// The name of a clause that makes the result anything but one row for each row of the join.
    pub fn clause_beyond_joins(&self) -> Option<&'static str> {
        let query = self.query();
        let clauses = [
            (!query.utilityStmt.is_null(), "SELECT INTO"),
            (!query.cteList.is_null(), "WITH"),
            (!query.setOperations.is_null(), "UNION, INTERSECT or EXCEPT"),
            (!query.groupClause.is_null() || !query.groupingSets.is_null(), "GROUP BY"),
            (!query.havingQual.is_null(), "HAVING"),
            (query.hasAggs, "aggregate functions"),
            (query.hasWindowFuncs, "window functions"),
            (query.hasTargetSRFs, "set-returning functions in the select list"),
            (!query.distinctClause.is_null(), "DISTINCT"),
            (!query.limitCount.is_null() || !query.limitOffset.is_null(), "LIMIT or OFFSET"),
            (!query.sortClause.is_null(), "ORDER BY"),
            (!query.rowMarks.is_null(), "FOR UPDATE or FOR SHARE"),
        ];
        clauses.into_iter().find_map(|(is_present, name)| is_present.then_some(name))
    }

    /// # Safety
    /// `node` is an expression of this query.
    unsafe fn expression(&self, node: *mut pg_sys::Node) -> Expression<'_> {
        // SAFETY: the caller's promise. The planner state is optional.
        unsafe {
            #[cfg(feature = "pg15")]
            let flat = pg_sys::flatten_join_alias_vars(self.query, node);
            #[cfg(not(feature = "pg15"))]
            let flat = pg_sys::flatten_join_alias_vars(null_mut(), self.query, node);
            Expression::new(flat)
        }
    }

    /// The select list, with each column's name.
    pub fn outputs(&self) -> Vec<(&CStr, Expression<'_>)> {
        // SAFETY: a target list holds `TargetEntry` nodes, and those that are not junk have names.
        unsafe {
            let entries = pointers::<pg_sys::TargetEntry>(self.query().targetList).map(|entry| &*entry);
            let output = |entry: &pg_sys::TargetEntry| {
                (CStr::from_ptr(entry.resname), self.expression(entry.expr.cast()))
            };
            entries.filter(|entry| !entry.resjunk).map(output).collect()
        }
    }

    pub fn join_tree(&self) -> FromItem<'_> {
        // SAFETY: a SELECT always has a join tree.
        unsafe { self.item(self.query().jointree.cast()) }
    }

    /// # Safety
    /// `node` is a part of this query's join tree.
    unsafe fn item(&self, node: *mut pg_sys::Node) -> FromItem<'_> {
        // SAFETY: a join tree has just these three sorts of node, and refers to the range table from 1.
        unsafe {
            pg_sys::check_stack_depth();
            let inner_join = |parts: Vec<*mut pg_sys::Node>, on: *mut pg_sys::Node| {
                let on = if on.is_null() { Vec::new() } else { self.expression(on).conjuncts() };
                FromItem::InnerJoin(parts.into_iter().map(|part| self.item(part)).collect(), on)
            };
            match (*node).type_ {
                NodeTag::T_FromExpr => {
                    let from = &*node.cast::<pg_sys::FromExpr>();
                    inner_join(pointers(from.fromlist).collect(), from.quals)
                }
                NodeTag::T_JoinExpr => {
                    let join = &*node.cast::<pg_sys::JoinExpr>();
                    match join.jointype {
                        pg_sys::JoinType::JOIN_INNER => inner_join(vec![join.larg, join.rarg], join.quals),
                        pg_sys::JoinType::JOIN_FULL => FromItem::Other("FULL JOIN"),
                        pg_sys::JoinType::JOIN_RIGHT => FromItem::Other("RIGHT JOIN"),
                        _ => FromItem::Other("LEFT JOIN"),
                    }
                }
                _ => {
                    let index = (*node.cast::<pg_sys::RangeTblRef>()).rtindex as RangeIndex;
                    let entry =
                        cells(self.query().rtable)[index - 1].ptr_value.cast::<pg_sys::RangeTblEntry>();
                    if (*entry).lateral { FromItem::Other("LATERAL") } else { FromItem::Relation(index) }
                }
            }
        }
    }

    /// All expressions must read `relation` alone.
    pub fn scan<'a>(
        &'a self,
        relation: RangeIndex,
        filters: &[Expression<'a>],
        hashes: &[HashedKey<'a>],
        columns: &[Expression<'a>],
    ) -> Scan<'a> {
        let outputs =
            hashes.iter().map(|key| key.to_node()).chain(columns.iter().map(|column| column.to_node()));
        // SAFETY: the copy gets a join tree and a target list made of copies of the query's own parts.
        let query = unsafe {
            let query = copy(self.query);
            let reference = PgBox::<pg_sys::RangeTblRef>::alloc_node(NodeTag::T_RangeTblRef).into_pg();
            (*reference).rtindex = relation as i32;
            let filter = pg_sys::make_ands_explicit(list_of(filters.iter().map(|filter| filter.to_node())));
            (*query).jointree = pg_sys::makeFromExpr(list_of([reference]), filter.cast());
            let entry = |(output, number)| pg_sys::makeTargetEntry(output, number, null_mut(), false);
            (*query).targetList = list_of(outputs.zip(1..).map(entry));
            // It is not the statement that the identifier was computed for.
            (*query).queryId = 0;
            query
        };
        Scan { query, text: &self.text, hashes: hashes.len(), columns: columns.to_vec() }
    }
}
