//! The rows of VALUES, and of the functions in FROM that only unpack their arguments.

use super::clauses::built_in_name;
use super::expr::Expr;
use super::guard::sandboxed;
use super::node::{cast, oids, pointers};
use super::planner::{Rel, Root};
use super::types::ValueType;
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

/// A call of a function that came with the server.
pub struct Call {
    pub name: String,
    pub expr: Expr,
    pub column_types: Vec<Oid>,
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
                pointers(entry.functions).map(|function| Call::new(function)).collect::<Option<_>>()?;
            Some(List::Calls { calls, is_numbered: entry.funcordinality })
        }
    }
}

impl Call {
    /// # Safety
    /// `entry` belongs to the query.
    unsafe fn new(entry: *mut pg_sys::RangeTblFunction) -> Option<Self> {
        // SAFETY: the caller's promise. The tag names the struct.
        unsafe {
            let call = cast::<pg_sys::FuncExpr>((*entry).funcexpr, NodeTag::T_FuncExpr)?;
            let column_types = match (*entry).funccoltypes.is_null() {
                true if pg_sys::type_is_rowtype(call.funcresulttype) => return None,
                true => vec![call.funcresulttype],
                false => oids((*entry).funccoltypes).collect(),
            };
            Some(Self {
                name: built_in_name(call.funcid)?,
                expr: Expr::new((*entry).funcexpr)?,
                column_types,
                entry,
            })
        }
    }

    pub fn arguments(&self) -> Vec<Expr> {
        // SAFETY: the tag names the struct.
        unsafe {
            cast::<pg_sys::FuncExpr>(self.expr.as_ptr(), NodeTag::T_FuncExpr)
                .map_or_else(Vec::new, |call| Expr::list(call.args).collect())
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
            let own = &*self.entry;
            let descriptor = if own.funccoltypes.is_null() {
                let descriptor = pg_sys::CreateTemplateTupleDesc(1);
                pg_sys::TupleDescInitEntry(descriptor, 1, std::ptr::null(), self.column_types[0], -1, 0);
                descriptor
            } else {
                let (names, types) = (own.funccolnames, own.funccoltypes);
                pg_sys::BlessTupleDesc(pg_sys::BuildDescFromLists(
                    names,
                    types,
                    own.funccoltypmods,
                    own.funccolcollations,
                ))
            };
            let (context, memory) =
                (pg_sys::CreateStandaloneExprContext(), super::node::child_context(c"cardest list"));
            let state =
                pg_sys::ExecInitTableFunctionResult(self.expr.as_ptr().cast(), context, std::ptr::null_mut());
            let rows = pg_sys::ExecMakeTableFunctionResult(state, context, memory, descriptor, false);
            let slot = pg_sys::MakeSingleTupleTableSlot(descriptor, &raw const pg_sys::TTSOpsMinimalTuple);
            let mut scratch = Vec::new();
            while pg_sys::tuplestore_gettupleslot(rows, true, false, slot) {
                pg_sys::slot_getsomeattrs_int(slot, columns.len() as i32);
                for (place, (value_type, buffer)) in columns.iter_mut().enumerate() {
                    buffer.push(match *(*slot).tts_isnull.add(place) {
                        true => Value::Null,
                        false => value_type.value(*(*slot).tts_values.add(place), &mut scratch),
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
