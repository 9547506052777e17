//! Expressions of an analyzed query.

use super::{RangeIndex, copy};
use crate::pg::nodes::handles::{list_of, members, pointers};
use pgrx::pg_sys::{self, NodeTag, Oid};
use std::marker::PhantomData;
use std::ptr::null_mut;

/// Refers to base relations only, never to the columns of a JOIN.
#[derive(Clone, Copy)]
pub struct Expression<'a> {
    node: *mut pg_sys::Node,
    query: PhantomData<&'a pg_sys::Query>,
}

/// One side of an equality, with the function that hashes it as the operator compares it.
#[derive(Clone, Copy, PartialEq)]
pub struct HashedKey<'a> {
    pub value: Expression<'a>,
    function: Oid,
    collation: Oid,
}

impl PartialEq for Expression<'_> {
    fn eq(&self, other: &Self) -> bool {
        // SAFETY: both are nodes.
        unsafe { pg_sys::equal(self.node.cast(), other.node.cast()) }
    }
}

impl<'a> Expression<'a> {
    /// # Safety
    /// `node` is an expression that lives for `'a`.
    pub(super) unsafe fn new(node: *mut pg_sys::Node) -> Self {
        Self { node, query: PhantomData }
    }

    /// A copy, since planning changes a tree in place.
    pub(super) fn to_node(self) -> *mut pg_sys::Expr {
        // SAFETY: it is a node.
        unsafe { copy(self.node).cast() }
    }

    pub fn conjuncts(self) -> Vec<Self> {
        // SAFETY: the tag is checked before the cast, and the arguments of AND are expressions.
        unsafe {
            pg_sys::check_stack_depth();
            let and = self.node.cast::<pg_sys::BoolExpr>();
            if (*self.node).type_ != NodeTag::T_BoolExpr || (*and).boolop != pg_sys::BoolExprType::AND_EXPR {
                return vec![self];
            }
            pointers((*and).args).flat_map(|argument| Self::new(argument).conjuncts()).collect()
        }
    }

    /// The relations that it reads, from within its subqueries too.
    pub fn relations(self) -> Vec<RangeIndex> {
        // SAFETY: the planner state is needed for placeholders only, which an unplanned query lacks.
        unsafe { members(pg_sys::pull_varnos(null_mut(), self.node)).collect() }
    }

    /// Every reference to a column, in an expression without subqueries.
    pub fn columns(self) -> Vec<Self> {
        // SAFETY: the result lists `Var` nodes of this expression.
        unsafe { pointers(pg_sys::pull_var_clause(self.node, 0)).map(|var| Self::new(var)).collect() }
    }

    /// Makes a column read this attribute of the scan tuple.
    ///
    /// # Safety
    /// It is one of the `columns` of a copy that nothing else refers to.
    pub(super) unsafe fn redirect(self, attribute: i16) {
        // SAFETY: the caller's promise.
        unsafe { (*self.node.cast::<pg_sys::Var>()).varattno = attribute }
    }

    pub fn has_subquery(self) -> bool {
        // SAFETY: it is an expression.
        unsafe { pg_sys::checkExprHasSubLink(self.node) }
    }

    pub fn is_volatile(self) -> bool {
        // SAFETY: it is an expression.
        unsafe { pg_sys::contain_volatile_functions(self.node) }
    }

    /// The sides of an equality that a hash join could use.
    pub fn hashed_sides(self) -> Option<[HashedKey<'a>; 2]> {
        // SAFETY: the tag is checked before the cast, and the operator is locked in by analysis.
        unsafe {
            let operation =
                ((*self.node).type_ == NodeTag::T_OpExpr).then(|| &*self.node.cast::<pg_sys::OpExpr>())?;
            let [left, right] = pointers::<pg_sys::Node>(operation.args).collect::<Vec<_>>()[..] else {
                return None;
            };
            let (mut of_left, mut of_right) = (pg_sys::InvalidOid, pg_sys::InvalidOid);
            let is_hashed = pg_sys::op_hashjoinable(operation.opno, pg_sys::exprType(left))
                && pg_sys::op_strict(operation.opno)
                && pg_sys::get_op_hash_functions(operation.opno, &mut of_left, &mut of_right);
            let side = |node, function| HashedKey {
                value: Self::new(node),
                function,
                collation: operation.inputcollid,
            };
            is_hashed.then(|| [side(left, of_left), side(right, of_right)])
        }
    }
}

impl HashedKey<'_> {
    /// The call that computes the hash, an integer.
    pub(super) fn to_node(self) -> *mut pg_sys::Expr {
        call(self.function, pg_sys::INT4OID, self.value.to_node(), self.collation)
    }
}

pub(super) fn call(
    function: Oid,
    result: Oid,
    argument: *mut pg_sys::Expr,
    collation: Oid,
) -> *mut pg_sys::Expr {
    let form = pg_sys::CoercionForm::COERCE_EXPLICIT_CALL;
    // SAFETY: this only fills in a new node.
    unsafe {
        pg_sys::makeFuncExpr(function, result, list_of([argument]), pg_sys::InvalidOid, collation, form)
            .cast()
    }
}
