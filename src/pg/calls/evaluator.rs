//! Runs an expression on sampled values, with the executor's own machinery.

use super::allow_list;
use crate::pg::errors::guard::sandboxed;
use crate::pg::nodes::expr::Expr;
use crate::pg::storage::tuple::TupleReader;
use crate::pg::values::types::{DatumBuffer, ValueType};
use cardest_core::tree::Var;
use cardest_core::value::Value;
use pgrx::pg_sys::{self, Datum};

/// Each failure unwinds the stack, so an expression that keeps failing is given up.
const MAX_FAILURES: usize = 24;

/// What running an expression gave.
pub enum Outcome<T> {
    Value(T),
    /// It raised an error on these values.
    Failed,
    /// It cannot be run any more.
    Abandoned,
}

impl Outcome<bool> {
    fn passes(self) -> Option<bool> {
        match self {
            Self::Value(passes) => Some(passes),
            Self::Failed => Some(false),
            Self::Abandoned => None,
        }
    }
}

fn is_true(datum: Option<Datum>) -> bool {
    datum.is_some_and(|datum| datum.value() & 0xff != 0)
}

/// Its memory belongs to the context that was current when it was made.
pub struct Evaluator {
    state: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
    slot: *mut pg_sys::TupleTableSlot,
    inputs: Vec<(ValueType, DatumBuffer)>,
    result_type: pg_sys::Oid,
    failures: usize,
}

impl Evaluator {
    /// `inputs` are those of `Expr::inputs`, each with the type of its sampled values.
    pub fn new(expr: Expr, inputs: &[(Var, ValueType)]) -> Option<Self> {
        if !allow_list::allows(expr) {
            return None;
        }
        // SAFETY: a copy of the expression is rewritten to read a virtual slot, whose attributes are the
        // inputs in order and with the types that the expression gives them.
        let prepare = || unsafe {
            let copy = Expr::new(pg_sys::copyObjectImpl(expr.as_ptr().cast()).cast())?;
            let descriptor = pg_sys::CreateTemplateTupleDesc(inputs.len() as i32);
            for leaf in copy.nodes().filter(|node| node.type_ == pg_sys::NodeTag::T_Var) {
                let position = inputs.iter().position(|input| Some(input.0) == leaf.as_var())?;
                let var = &mut *leaf.as_ptr().cast::<pg_sys::Var>();
                if pg_sys::getBaseType(var.vartype) != inputs[position].1.base {
                    return None;
                }
                (var.varno, var.varattno) = (1, position as i16 + 1);
                pg_sys::TupleDescInitEntry(
                    descriptor,
                    var.varattno,
                    std::ptr::null(),
                    var.vartype,
                    var.vartypmod,
                    0,
                );
            }
            pg_sys::fix_opfuncids(copy.as_ptr());
            let slot = pg_sys::MakeSingleTupleTableSlot(descriptor, &raw const pg_sys::TTSOpsVirtual);
            pg_sys::ExecStoreAllNullTuple(slot);
            let context = pg_sys::CreateStandaloneExprContext();
            (*context).ecxt_scantuple = slot;
            let result_type = pg_sys::getBaseType(expr.type_oid());
            Some((
                pg_sys::ExecInitExpr(copy.as_ptr().cast(), std::ptr::null_mut()),
                context,
                slot,
                result_type,
            ))
        };
        let (state, context, slot, result_type) = sandboxed(prepare)??;
        let inputs = inputs.iter().map(|input| (input.1, DatumBuffer::default())).collect();
        Some(Self { state, context, slot, inputs, result_type, failures: 0 })
    }

    fn set_input(&self, index: usize, datum: Option<Datum>) {
        assert!(index < self.inputs.len());
        // SAFETY: the slot has one attribute for each input.
        unsafe {
            *(*self.slot).tts_values.add(index) = datum.unwrap_or(Datum::null());
            *(*self.slot).tts_isnull.add(index) = datum.is_none();
        }
    }

    fn run<T>(&mut self, values: &[Value], read: impl FnOnce(Option<Datum>) -> T) -> Outcome<T> {
        if values.len() != self.inputs.len() {
            return Outcome::Abandoned;
        }
        for (index, &value) in values.iter().enumerate() {
            let (value_type, buffer) = &mut self.inputs[index];
            let datum = value_type.datum(value, buffer);
            self.set_input(index, datum);
        }
        self.run_on_inputs(read)
    }

    fn run_on_inputs<T>(&mut self, read: impl FnOnce(Option<Datum>) -> T) -> Outcome<T> {
        if self.failures >= MAX_FAILURES {
            return Outcome::Abandoned;
        }
        let (state, context) = (self.state, self.context);
        // SAFETY: ExecEvalExprSwitchContext, which is inline in C. The sandbox restores the memory context.
        let evaluate = || unsafe {
            pgrx::check_for_interrupts!();
            pg_sys::MemoryContextReset((*context).ecxt_per_tuple_memory);
            pg_sys::CurrentMemoryContext = (*context).ecxt_per_tuple_memory;
            let (function, mut is_null) = ((*state).evalfunc?, false);
            let datum = pg_sys::ffi::pg_guard_ffi_boundary(|| function(state, context, &mut is_null));
            Some(read((!is_null).then_some(datum)))
        };
        sandboxed(evaluate).flatten().map_or_else(
            || {
                self.failures += 1;
                Outcome::Failed
            },
            Outcome::Value,
        )
    }

    /// Whether a boolean expression is true. A row on which it fails cannot be in a query's result.
    pub fn test(&mut self, values: &[Value]) -> Option<bool> {
        self.run(values, is_true).passes()
    }

    /// The same for a row of the table itself, whose columns are the inputs. Its values can be of any width, so the
    /// caller has locked the table's TOAST relation.
    pub fn test_row(&mut self, row: &mut TupleReader) -> Option<bool> {
        for index in 0..self.inputs.len() {
            self.set_input(index, row.datum_of(index, &self.inputs[index].0));
        }
        self.run_on_inputs(is_true).passes()
    }

    /// Hands the expression's value to `read`.
    pub fn compute<T>(
        &mut self,
        values: &[Value],
        result: &ValueType,
        read: impl FnOnce(Value) -> T,
    ) -> Outcome<T> {
        if result.base != self.result_type {
            return Outcome::Abandoned;
        }
        let mut scratch = Vec::new();
        self.run(values, |datum| {
            // SAFETY: the datum has that type, and lives in the per-tuple context until the next run.
            read(datum.map_or(Value::Null, |datum| unsafe { result.value(datum, &mut scratch) }))
        })
    }
}
