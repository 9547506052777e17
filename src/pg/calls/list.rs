//! The rows of VALUES, and of the functions in FROM that only unpack their arguments.

use super::code::input_function;
use super::{allow_list, fold};
use crate::pg::errors::guard::sandboxed;
use crate::pg::nodes::clauses::built_in_name;
use crate::pg::nodes::expr::Expr;
use crate::pg::nodes::handles::{cast, child_context, list_of, oids, pointers};
use crate::pg::planner::{Rel, Root};
use crate::pg::values::types::ValueType;
use cardest_core::build::ColumnBuffer;
use cardest_core::value::Value;
use pgrx::pg_sys::{self, NodeTag, Oid};

pub enum List {
    /// The expressions of each row.
    Values(Vec<Vec<Expr>>),
    Calls {
        calls: Vec<Call>,
        is_numbered: bool,
    },
}

/// A call, on constants, of a function that the list admits in FROM.
pub struct Call {
    pub name: String,
    pub arguments: Vec<Expr>,
    expr: Expr,
    column_types: Vec<Oid>,
    entry: *mut pg_sys::RangeTblFunction,
}

impl Root {
    pub fn listed(self, rel: Rel) -> Option<List> {
        let entry = self.entry(rel);
        // SAFETY: the lists of that kind of entry.
        unsafe {
            if entry.rtekind == pg_sys::RTEKind::RTE_VALUES {
                return Some(List::Values(
                    pointers(entry.values_lists).map(|row| Expr::list(row).collect()).collect(),
                ));
            }
            let calls =
                pointers(entry.functions).map(|function| Call::new(self, function)).collect::<Option<_>>()?;
            Some(List::Calls { calls, is_numbered: entry.funcordinality })
        }
    }
}

impl Call {
    /// # Safety
    /// `entry` belongs to the query.
    unsafe fn new(root: Root, entry: *mut pg_sys::RangeTblFunction) -> Option<Self> {
        // SAFETY: the caller's promise. The tag names the struct.
        unsafe {
            let call = cast::<pg_sys::FuncExpr>((*entry).funcexpr, NodeTag::T_FuncExpr)
                .filter(|call| allow_list::allows_in_from(call.funcid))?;
            let column_types = match (*entry).funccoltypes.is_null() {
                true if pg_sys::type_is_rowtype(call.funcresulttype) => return None,
                true => vec![call.funcresulttype],
                false => oids((*entry).funccoltypes).collect(),
            };
            // The columns of a record are read from text.
            if !oids((*entry).funccoltypes).map(input_function).all(allow_list::allows_once) {
                return None;
            }
            let constant = |argument| fold(root, argument).filter(|folded| folded.as_constant().is_some());
            let arguments: Vec<Expr> = Expr::list(call.args).map(constant).collect::<Option<_>>()?;
            let folded = pg_sys::palloc(size_of::<pg_sys::FuncExpr>()).cast::<pg_sys::FuncExpr>();
            folded.write(pg_sys::FuncExpr {
                args: list_of(arguments.iter().copied().map(Expr::as_ptr)),
                ..*call
            });
            Some(Self {
                name: built_in_name(call.funcid)?,
                arguments,
                expr: Expr::new(folded.cast())?,
                column_types,
                entry,
            })
        }
    }

    /// Runs it to its end, so the caller has seen from the arguments that its rows are few.
    pub fn run(&self) -> Option<Vec<(ValueType, ColumnBuffer)>> {
        let column = |&oid: &Oid| {
            let value_type = ValueType::new(oid, self.expr.collation())?;
            Some((value_type, ColumnBuffer::new(value_type.kind)))
        };
        let mut columns: Vec<_> = self.column_types.iter().map(column).collect::<Option<_>>()?;
        // SAFETY: the sequence of ExecInitFunctionScan and FunctionNext. The slot has those columns.
        sandboxed(|| unsafe {
            let entry = &*self.entry;
            let descriptor = if entry.funccoltypes.is_null() {
                let descriptor = pg_sys::CreateTemplateTupleDesc(1);
                pg_sys::TupleDescInitEntry(descriptor, 1, std::ptr::null(), self.column_types[0], -1, 0);
                descriptor
            } else {
                let (names, types) = (entry.funccolnames, entry.funccoltypes);
                pg_sys::BlessTupleDesc(pg_sys::BuildDescFromLists(
                    names,
                    types,
                    entry.funccoltypmods,
                    entry.funccolcollations,
                ))
            };
            let (context, memory) = (pg_sys::CreateStandaloneExprContext(), child_context(c"cardest list"));
            let state =
                pg_sys::ExecInitTableFunctionResult(self.expr.as_ptr().cast(), context, std::ptr::null_mut());
            let rows = pg_sys::ExecMakeTableFunctionResult(state, context, memory, descriptor, false);
            let slot = pg_sys::MakeSingleTupleTableSlot(descriptor, &raw const pg_sys::TTSOpsMinimalTuple);
            let mut scratch = Vec::new();
            while pg_sys::tuplestore_gettupleslot(rows, true, false, slot) {
                pg_sys::slot_getsomeattrs_int(slot, columns.len() as i32);
                for (position, (value_type, buffer)) in columns.iter_mut().enumerate() {
                    buffer.push(match *(*slot).tts_isnull.add(position) {
                        true => Value::Null,
                        false => value_type.value(*(*slot).tts_values.add(position), &mut scratch),
                    });
                }
            }
            pg_sys::ExecDropSingleTupleTableSlot(slot);
            pg_sys::tuplestore_end(rows);
            pg_sys::FreeExprContext(context, true);
            pg_sys::MemoryContextDelete(memory);
        })?;
        Some(columns)
    }
}
