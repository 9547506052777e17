//! What a query level does after its joins: grouping, and set operations.

use super::expr::Expr;
use super::handles::{cast, handle, pointers};
use pgrx::pg_sys::{self, NodeTag};

handle!(Query, pg_sys::Query);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SetOperator {
    Union,
    Intersect,
    Except,
}

pub enum SetOperation {
    /// The range table index of a subquery.
    Leaf(usize),
    Combined {
        operator: SetOperator,
        is_all: bool,
        sides: Box<[SetOperation; 2]>,
    },
}

impl SetOperation {
    pub fn leaves(&self) -> Vec<usize> {
        match self {
            Self::Leaf(index) => vec![*index],
            Self::Combined { sides, .. } => sides.iter().flat_map(Self::leaves).collect(),
        }
    }

    /// The operation within it that has just these leaves, in ascending order.
    pub fn find(&self, leaves: &[usize]) -> Option<&Self> {
        let Self::Combined { sides, .. } = self else { return None };
        let mut all = self.leaves();
        all.sort_unstable();
        if all == leaves { Some(self) } else { sides.iter().find_map(|side| side.find(leaves)) }
    }

    /// # Safety
    /// `node` is null, or a set operation tree.
    unsafe fn read(node: *mut pg_sys::Node, depth_left: usize) -> Option<Self> {
        // SAFETY: such a tree has only these two kinds of nodes.
        unsafe {
            if let Some(leaf) = cast::<pg_sys::RangeTblRef>(node, NodeTag::T_RangeTblRef) {
                return Some(Self::Leaf(leaf.rtindex as usize));
            }
            let statement = cast::<pg_sys::SetOperationStmt>(node, NodeTag::T_SetOperationStmt)?;
            let operator = match statement.op {
                pg_sys::SetOperation::SETOP_UNION => SetOperator::Union,
                pg_sys::SetOperation::SETOP_INTERSECT => SetOperator::Intersect,
                _ => SetOperator::Except,
            };
            let side = |node| Self::read(node, depth_left.checked_sub(1)?);
            Some(Self::Combined {
                operator,
                is_all: statement.all,
                sides: Box::new([side(statement.larg)?, side(statement.rarg)?]),
            })
        }
    }
}

impl Query {
    /// The select list, by column number from 1.
    pub fn outputs(self) -> impl Iterator<Item = (i16, Expr)> {
        // SAFETY: a target list holds entries with expressions.
        unsafe {
            let entries = pointers::<pg_sys::TargetEntry>(self.targetList).filter(|&entry| !(*entry).resjunk);
            entries.filter_map(|entry| Some(((*entry).resno, Expr::new((*entry).expr.cast())?)))
        }
    }

    /// The same with those that are only sorted or grouped by.
    pub fn targets(self) -> impl Iterator<Item = Expr> {
        // SAFETY: as above.
        unsafe {
            pointers::<pg_sys::TargetEntry>(self.targetList)
                .filter_map(|entry| Expr::new((*entry).expr.cast()))
        }
    }

    /// The table of a range table entry, if it is one.
    pub fn table(self, index: usize) -> Option<pg_sys::Oid> {
        // SAFETY: the query's own list of entries.
        let entry = unsafe { &*pointers::<pg_sys::RangeTblEntry>(self.rtable).nth(index.checked_sub(1)?)? };
        (entry.rtekind == pg_sys::RTEKind::RTE_RELATION).then_some(entry.relid)
    }

    pub(in crate::pg) fn expressions_of(self, clauses: *mut pg_sys::List) -> Option<Vec<Expr>> {
        (!clauses.is_null()).then(|| {
            // SAFETY: the clauses refer to this query's target list.
            unsafe { Expr::list(pg_sys::get_sortgrouplist_exprs(clauses, self.targetList)) }.collect()
        })
    }

    pub fn group_by(self) -> Option<Vec<Expr>> {
        if self.groupingSets.is_null() { self.expressions_of(self.groupClause) } else { None }
    }

    pub fn distinct_on(self) -> Option<Vec<Expr>> {
        self.expressions_of(self.distinctClause)
    }

    pub fn aggregates(self) -> bool {
        self.hasAggs
            || !self.groupClause.is_null()
            || !self.groupingSets.is_null()
            || !self.havingQual.is_null()
    }

    pub fn has_limit(self) -> bool {
        !self.limitCount.is_null() || !self.limitOffset.is_null()
    }

    /// Whether every row of its join makes one row of its result.
    pub fn keeps_rows(self) -> bool {
        !self.aggregates()
            && self.distinctClause.is_null()
            && !self.has_limit()
            && !self.hasWindowFuncs
            && !self.hasTargetSRFs
    }

    /// False for the likes of `SELECT 1` and an INSERT of one row.
    pub fn may_scan(self) -> bool {
        // SAFETY: a query's own join tree, if it has one.
        let has_from = unsafe { self.jointree.as_ref() }.is_some_and(|tree| !tree.fromlist.is_null());
        has_from
            || self.hasSubLinks
            || !self.cteList.is_null()
            || !self.setOperations.is_null()
            || !self.is_select() && self.commandType != pg_sys::CmdType::CMD_INSERT
    }

    pub fn is_select(self) -> bool {
        self.commandType == pg_sys::CmdType::CMD_SELECT
    }

    /// `None` also for a tree that is deeper than `max_depth`.
    pub fn set_operation(self, max_depth: usize) -> Option<SetOperation> {
        // SAFETY: the query's own tree.
        unsafe { SetOperation::read(self.setOperations, max_depth) }
    }
}
