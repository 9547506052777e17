//! The expressions of a table's indexes and statistics objects, and their values in its rows.

#![expect(
    clippy::disallowed_methods,
    reason = "this is not planning, and runs with the rights of the table's owner"
)]

use super::relation::{Column, Relation};
use super::syscache::CachedRow;
use crate::pg::nodes::expr::Expr;
use crate::pg::nodes::handles::{oids, pointers};
use crate::pg::storage::tuple::TupleReader;
use crate::pg::values::types::{DatumBuffer, ValueType};
use cardest_core::util::hash::{hash_bytes, mix};
use cardest_core::value::Value;
use pgrx::pg_sys::SysCacheIdentifier::{INDEXRELID, STATEXTOID};
use pgrx::pg_sys::{self, Datum, Node, Oid};
use serde::{Deserialize, Serialize};
use std::ffi::{CStr, CString, c_void};

/// The expressions of one index or statistics object, as the catalog has them.
pub struct Declaration(CString);

impl Declaration {
    /// Locks nothing, and runs nothing.
    pub fn all_of(table: &Relation) -> Vec<Self> {
        /// `pg_statistic_ext.stxexprs`, which the bindings of some versions lack.
        const STATISTICS_EXPRESSIONS: i16 = 9;
        // SAFETY: each cache with its own key and form, and columns of type `pg_node_tree`.
        unsafe {
            let of_index = |index: Oid| {
                let row = CachedRow::find(INDEXRELID, &[index.into()])?;
                let is_valid = row.form::<pg_sys::FormData_pg_index>().indisvalid;
                if is_valid { row.text(pg_sys::Anum_pg_index_indexprs as i16) } else { None }
            };
            let of_object =
                |object: Oid| CachedRow::find(STATEXTOID, &[object.into()])?.text(STATISTICS_EXPRESSIONS);
            let objects = oids(pg_sys::RelationGetStatExtList(table.as_ptr())).filter_map(of_object);
            table.indexes().into_iter().filter_map(of_index).chain(objects).map(Self).collect()
        }
    }

    /// Differs between major versions, which cannot read each other's trees.
    pub fn fingerprint(&self) -> u64 {
        mix(hash_bytes(self.0.as_bytes()) ^ u64::from(pg_sys::PG_MAJORVERSION_NUM))
    }

    pub fn expressions(&self) -> Vec<TreeText> {
        // SAFETY: the catalog's text of a list of expressions.
        unsafe {
            pointers::<Node>(pg_sys::stringToNode(self.0.as_ptr()).cast())
                .map(|node| TreeText::of(node))
                .collect()
        }
    }
}

/// An expression in the server's own serialized form. Its columns have the range table index 1.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TreeText(CString);

/// An expression as the planner would match it with a query's.
pub struct Folded {
    pub text: TreeText,
    /// The attribute numbers that it reads, ascending.
    pub inputs: Vec<i16>,
    pub value_type: ValueType,
    /// The functions in it that are not built in, before folding and after.
    pub functions: Vec<u32>,
}

impl TreeText {
    /// # Safety
    /// `node` is an expression.
    unsafe fn of(node: *mut Node) -> Self {
        // SAFETY: the caller's promise.
        Self(unsafe { CStr::from_ptr(pg_sys::nodeToString(node.cast())) }.to_owned())
    }

    fn parse(&self) -> *mut Node {
        // SAFETY: text that this major version wrote. Stored text has a checksum, and a declaration that
        // must have the same fingerprint.
        unsafe { pg_sys::stringToNode(self.0.as_ptr()).cast() }
    }

    pub fn equals(&self, other: &Self) -> bool {
        // SAFETY: two nodes.
        unsafe { pg_sys::equal(self.parse().cast(), other.parse().cast()) }
    }

    /// Runs the functions of constants in it, so it can raise any error. `None` unless its value follows
    /// from plain columns alone, and could be a column's.
    pub fn fold(&self) -> Option<Folded> {
        let mut functions = Vec::new();
        // SAFETY: the sequence of RelationGetIndexExpressions, on a copy.
        unsafe {
            let declared = self.parse();
            note_functions(declared, (&raw mut functions).cast());
            let node = pg_sys::eval_const_expressions(std::ptr::null_mut(), declared);
            pg_sys::fix_opfuncids(node);
            note_functions(node, (&raw mut functions).cast());
            let expr = Expr::new(node)?;
            let mut inputs: Vec<i16> = expr.inputs()?.iter().map(|var| var.column).collect();
            inputs.sort_unstable();
            // The values of an anonymous record name a type that only this connection knows.
            let is_pseudo = pg_sys::get_typtype(expr.type_oid()) as u8 == pg_sys::TYPTYPE_PSEUDO;
            if inputs.is_empty() || is_pseudo || pg_sys::contain_mutable_functions(node) {
                return None;
            }
            let value_type = ValueType::new(expr.type_oid(), expr.collation())?;
            Some(Folded { text: Self::of(node), inputs, value_type, functions })
        }
    }
}

/// Adds to the `Vec<u32>` that `functions` points to.
#[pgrx::pg_guard]
unsafe extern "C-unwind" fn note_functions(node: *mut Node, functions: *mut c_void) -> bool {
    #[pgrx::pg_guard]
    unsafe extern "C-unwind" fn note(function: Oid, functions: *mut c_void) -> bool {
        if function.to_u32() >= pg_sys::FirstNormalObjectId {
            // SAFETY: the pointer that `fold` passed.
            unsafe { &mut *functions.cast::<Vec<u32>>() }.push(function.to_u32());
        }
        false
    }
    // SAFETY: the walker passes null or a node, and checks the depth of the stack.
    unsafe {
        !node.is_null()
            && (pg_sys::check_functions_in_node(node, Some(note), functions)
                || pg_sys::expression_tree_walker(node, Some(note_functions), functions))
    }
}

/// An expression in memory of its own, which outlasts transactions.
pub struct OwnedExpr {
    context: pg_sys::MemoryContext,
    expr: Expr,
}

impl OwnedExpr {
    pub fn new(text: &TreeText) -> Option<Self> {
        // SAFETY: the context goes with the current one until it is given to a parent that is never reset.
        unsafe {
            let context = crate::pg::nodes::handles::child_context(c"cardest expression");
            let outer = pg_sys::MemoryContextSwitchTo(context);
            let node = text.parse();
            pg_sys::MemoryContextSwitchTo(outer);
            let expr = Expr::new(node)?;
            pg_sys::MemoryContextSetParent(context, pg_sys::TopMemoryContext);
            Some(Self { context, expr })
        }
    }

    /// Valid for as long as `self` is.
    pub fn get(&self) -> Expr {
        self.expr
    }
}

impl Drop for OwnedExpr {
    fn drop(&mut self) {
        // SAFETY: this value's own context. The server is not called once it has shut down.
        unsafe {
            if !pg_sys::proc_exit_inprogress {
                pg_sys::MemoryContextDelete(self.context);
            }
        }
    }
}

/// Runs an expression as the current role. It raises the expression's errors, and must not be used after one.
pub struct Calculator<'a> {
    state: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
    inputs: Vec<(Column, DatumBuffer)>,
    expression: &'a Folded,
    table: Oid,
    scratch: Vec<u8>,
}

impl<'a> Calculator<'a> {
    /// Its memory belongs to the current context. `None` if the table does not store an input.
    pub fn new(table: &Relation, expression: &'a Folded) -> Option<Self> {
        let columns = table.columns();
        let input = |&number: &i16| {
            Some((*columns.iter().find(|column| column.number == number)?, DatumBuffer::default()))
        };
        let inputs = expression.inputs.iter().map(input).collect::<Option<_>>()?;
        // SAFETY: a virtual slot of the table's row type. The executor checks the expression's columns against it.
        unsafe {
            let descriptor = pg_sys::CreateTupleDescCopy((*table.as_ptr()).rd_att);
            let slot = pg_sys::MakeSingleTupleTableSlot(descriptor, &raw const pg_sys::TTSOpsVirtual);
            let context = pg_sys::CreateStandaloneExprContext();
            (*context).ecxt_scantuple = pg_sys::ExecStoreAllNullTuple(slot);
            let state = pg_sys::ExecInitExpr(expression.text.parse().cast(), std::ptr::null_mut());
            Some(Self { state, context, inputs, expression, table: table.oid(), scratch: Vec::new() })
        }
    }

    /// From the sampled values of the expression's inputs, in their order.
    pub fn of_values<'v>(&mut self, values: impl Iterator<Item = Value<'v>>) -> Value<'_> {
        for (position, value) in values.enumerate() {
            if value == Value::Omitted {
                return Value::Omitted;
            }
            let (column, buffer) = &mut self.inputs[position];
            let datum = column.value_type.datum(value, buffer);
            self.set(position, datum);
        }
        self.run()
    }

    /// From a row of the table itself, whose values can be of any width.
    pub fn of_row(&mut self, row: &mut TupleReader) -> Value<'_> {
        assert!(row.table == self.table);
        for position in 0..self.inputs.len() {
            self.set(position, row.datum(self.inputs[position].0.number as usize - 1));
        }
        self.run()
    }

    fn set(&mut self, position: usize, datum: Option<Datum>) {
        let index = self.inputs[position].0.number as usize - 1;
        // SAFETY: the slot has an attribute for each column of the table.
        unsafe {
            let slot = (*self.context).ecxt_scantuple;
            *(*slot).tts_values.add(index) = datum.unwrap_or(Datum::null());
            *(*slot).tts_isnull.add(index) = datum.is_none();
        }
    }

    fn run(&mut self) -> Value<'_> {
        pgrx::check_for_interrupts!();
        let (state, context, mut is_null) = (self.state, self.context, false);
        // SAFETY: ExecEvalExprSwitchContext. The result has the expression's type, and lasts until the next run.
        unsafe {
            let function = (*state).evalfunc.expect("an initialized expression");
            pg_sys::MemoryContextReset((*context).ecxt_per_tuple_memory);
            let outer = pg_sys::MemoryContextSwitchTo((*context).ecxt_per_tuple_memory);
            let datum = pg_sys::ffi::pg_guard_ffi_boundary(|| function(state, context, &mut is_null));
            pg_sys::MemoryContextSwitchTo(outer);
            if is_null { Value::Null } else { self.expression.value_type.value(datum, &mut self.scratch) }
        }
    }
}

impl Drop for Calculator<'_> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: made by this value. After an error it goes with its memory context.
            unsafe { pg_sys::FreeExprContext(self.context, true) }
        }
    }
}
