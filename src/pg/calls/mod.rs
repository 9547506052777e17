//! The one door through which planning calls a function on values.
//!
//! Whatever is public here checks `allow_list.txt` first, and returns `None` for code that it does not name.
//! `clippy.toml` forbids the server's ways to call a function in the rest of the planner's code.
//!
//! The planner's own estimators are no calls of ours: see `guard::unguarded`.

#![expect(clippy::disallowed_methods, reason = "this is the door")]

mod allow_list;
mod code;
mod evaluator;
mod inverted_index;
mod list;

pub use allow_list::{MAX_NODES, TRUSTED_FUNCTIONS, allows_folding, allows_type, overstated_cost};
pub(super) use code::TypeCode;
pub use code::is_built_in;
pub use evaluator::{Evaluator, Outcome};
pub use list::{Call, List};

use crate::pg::errors::guard::{is_in_guard, sandboxed};
use crate::pg::nodes::expr::Expr;
use crate::pg::nodes::handles::list_of;
use crate::pg::planner::Root;
use crate::pg::values::types::ValueType;
use pgrx::pg_sys::{self, Datum, Oid};

/// The expression with bound parameters and stable functions replaced by their present values.
pub fn fold(root: Root, expr: Expr) -> Option<Expr> {
    // SAFETY: an expression of this query, of which it returns a simplified copy.
    let fold = || unsafe { Expr::new(pg_sys::estimate_expression_value(root.as_ptr(), expr.as_ptr())) };
    allows_folding(expr).then(|| sandboxed(fold))??
}

/// Whether those of `conditions` that may be run prove all of `conclusions`. The proof compares their constants.
pub(super) fn implies(
    conditions: impl Iterator<Item = Expr>,
    mut conclusions: impl Iterator<Item = Expr> + Clone,
) -> bool {
    let wanted = list_of(conclusions.clone().map(Expr::as_ptr));
    conclusions.all(allow_list::allows) && {
        let given = list_of(conditions.filter(|&expr| allows_folding(expr)).map(Expr::as_ptr));
        // SAFETY: two lists of expressions.
        sandboxed(|| unsafe { pg_sys::predicate_implied_by(wanted, given, false) }) == Some(true)
    }
}

/// A value's hash by the function of its type. An analysis runs as the table's owner, and may call any.
///
/// # Safety
/// `datum` is a value of `value_type`.
pub(super) unsafe fn hash(value_type: &ValueType, datum: Datum) -> Option<u64> {
    if is_in_guard() && !allows_type(value_type) {
        return None;
    }
    let (function, seed) = (value_type.hash_function()?, Datum::from(0i64));
    // SAFETY: the caller's promise.
    Some(unsafe { pg_sys::FunctionCall2Coll(function, value_type.collation, datum, seed) }.value() as u64)
}

/// An operator of an index, all of whose functions may be called.
#[derive(Clone, Copy)]
pub(super) struct IndexOperator {
    function: Oid,
    strategy: u16,
    operand_type: Oid,
    collation: Oid,
}

impl IndexOperator {
    /// `support` gives what else a scan calls, from the types of the column and the operand.
    pub fn new<const COUNT: usize>(
        operator: Oid,
        family: Oid,
        collation: Oid,
        support: impl FnOnce(Oid, Oid) -> [Oid; COUNT],
    ) -> Option<Self> {
        let (mut strategy, mut column_type, mut operand_type) = (0, Oid::INVALID, Oid::INVALID);
        // SAFETY: the operator is checked to be in the family before its properties are read.
        let function = unsafe {
            pg_sys::op_in_opfamily(operator, family).then_some(())?;
            let (left, right) = (&mut column_type, &mut operand_type);
            pg_sys::get_op_opfamily_properties(operator, family, false, &mut strategy, left, right);
            pg_sys::get_opcode(operator)
        };
        let mut functions = support(column_type, operand_type).into_iter().chain([function]);
        (functions.all(|oid| oid == Oid::INVALID || allow_list::allows_function(oid))).then_some(Self {
            function,
            strategy: strategy as u16,
            operand_type,
            collation,
        })
    }

    pub fn strategy(self) -> u16 {
        self.strategy
    }

    /// The key for the index column at `position`. An operator on arrays or rows calls on their elements' types too.
    pub fn scan_key(
        self,
        position: usize,
        datum: Datum,
        value_type: &ValueType,
    ) -> Option<pg_sys::ScanKeyData> {
        let Self { function, strategy, operand_type, collation } = self;
        let (mut key, column) =
            (allows_type(value_type).then(pg_sys::ScanKeyData::default)?, position as i16 + 1);
        // SAFETY: fills the struct.
        unsafe {
            pg_sys::ScanKeyEntryInitialize(
                &mut key,
                0,
                column,
                strategy,
                operand_type,
                collation,
                function,
                datum,
            )
        };
        Some(key)
    }
}
