//! Evaluates the join conditions and the select list on one spooled row of each relation.

use super::expression::call;
use super::{Expression, Spool};
use crate::pg::nodes::handles::list_of;
use pgrx::PgBox;
use pgrx::pg_sys::{self, Datum, NodeTag};
use std::collections::HashSet;
use std::ffi::{CStr, CString};

pub struct Evaluator<'a> {
    spools: Vec<Spool<'a>>,
    /// Its scan tuple is a virtual one, with the columns of all spools side by side.
    context: *mut pg_sys::ExprContext,
    condition: *mut pg_sys::ExprState,
    jsonb: *mut pg_sys::ExprState,
}

impl<'a> Evaluator<'a> {
    /// The spools must have every column that the expressions read.
    pub fn new(
        spools: Vec<Spool<'a>>,
        conditions: &[Expression<'a>],
        outputs: &[(&CStr, Expression<'a>)],
    ) -> Self {
        const TO_JSONB: pg_sys::Oid = pg_sys::Oid::from_u32(3787);
        let columns: Vec<Expression> =
            spools.iter().flat_map(|spool| spool.columns.iter().copied()).collect();
        // SAFETY: the nodes are fresh copies. Each of their `Var`s is pointed at the attribute of the scan
        // tuple that was described from an equal `Var`, so the types agree.
        unsafe {
            let prepare = |expression: *mut pg_sys::Expr| {
                for column in Expression::new(expression.cast()).columns() {
                    let position =
                        columns.iter().position(|&other| other == column).expect("a spooled column");
                    column.redirect(i16::try_from(position + 1).expect("fewer than 32768 columns"));
                }
                pg_sys::ExecInitExpr(pg_sys::expression_planner(expression), std::ptr::null_mut())
            };
            let row = PgBox::<pg_sys::RowExpr>::alloc_node(NodeTag::T_RowExpr).into_pg();
            (*row).row_typeid = pg_sys::RECORDOID;
            (*row).args = list_of(outputs.iter().map(|output| output.1.to_node()));
            let names = distinct_names(outputs.iter().map(|output| output.0).collect());
            (*row).colnames =
                list_of(names.iter().map(|name| pg_sys::makeString(pg_sys::pstrdup(name.as_ptr()))));
            let jsonb = prepare(call(TO_JSONB, pg_sys::JSONBOID, row.cast(), pg_sys::InvalidOid));
            let condition =
                prepare(pg_sys::make_ands_explicit(list_of(conditions.iter().map(|each| each.to_node()))));

            let description =
                pg_sys::ExecTypeFromExprList(list_of(columns.iter().map(|column| column.to_node())));
            let slot = pg_sys::MakeSingleTupleTableSlot(description, &raw const pg_sys::TTSOpsVirtual);
            let context = pg_sys::CreateStandaloneExprContext();
            (*context).ecxt_scantuple = pg_sys::ExecStoreVirtualTuple(slot);
            Self { spools, context, condition, jsonb }
        }
    }

    /// The result lasts until the next evaluation.
    fn evaluate(&mut self, expression: *mut pg_sys::ExprState, rows: &[u32]) -> Option<Datum> {
        // SAFETY: the scan tuple has room for the columns of all spools. An error skips the return to
        // the caller's memory context, as it does anywhere in PostgreSQL.
        unsafe {
            let (context, slot, mut filled) = (self.context, (*self.context).ecxt_scantuple, 0);
            for (spool, &row) in self.spools.iter_mut().zip(rows) {
                let (values, nulls) = spool.row(row);
                (*slot).tts_values.add(filled).copy_from(values.as_ptr(), values.len());
                (*slot).tts_isnull.add(filled).copy_from(nulls.as_ptr(), nulls.len());
                filled += values.len();
            }
            pg_sys::MemoryContextReset((*context).ecxt_per_tuple_memory);
            let outer = pg_sys::MemoryContextSwitchTo((*context).ecxt_per_tuple_memory);
            let (function, mut is_null) = ((*expression).evalfunc.expect("a prepared expression"), false);
            let value = pg_sys::ffi::pg_guard_ffi_boundary(|| function(expression, context, &mut is_null));
            pg_sys::MemoryContextSwitchTo(outer);
            (!is_null).then_some(value)
        }
    }

    pub fn passes(&mut self, rows: &[u32]) -> bool {
        self.evaluate(self.condition, rows).is_some_and(|passes| passes.value() as u8 != 0)
    }

    pub fn put_jsonb(&mut self, rows: &[u32], result: &mut ResultSet) {
        let value = self.evaluate(self.jsonb, rows);
        let (mut values, mut nulls) = ([value.unwrap_or(Datum::null())], [value.is_none()]);
        // SAFETY: the result has one jsonb column, and the store copies the value.
        unsafe {
            let result = &*result.0;
            pg_sys::tuplestore_putvalues(
                result.setResult,
                result.setDesc,
                values.as_mut_ptr(),
                nulls.as_mut_ptr(),
            );
        }
    }
}

impl Drop for Evaluator<'_> {
    fn drop(&mut self) {
        // After an error, the end of the transaction releases what the expressions hold.
        if !std::thread::panicking() {
            // SAFETY: nothing is evaluated after this.
            unsafe { pg_sys::FreeExprContext(self.context, true) }
        }
    }
}

/// An object keeps one value for a key, so a name's repeats become `name_2`, `name_3` and so on.
fn distinct_names(names: Vec<&CStr>) -> Vec<CString> {
    /// Leaves room for the suffix within the length of an identifier.
    const MAX_STEM_BYTES: i32 = pg_sys::NAMEDATALEN as i32 - 7;
    let mut taken: HashSet<CString> = names.iter().map(|&name| name.to_owned()).collect();
    let distinct = |(position, &name): (usize, &&CStr)| {
        if !names[..position].contains(&name) {
            return name.to_owned();
        }
        // SAFETY: the name is text in the server's encoding, of the length given.
        let stem = unsafe { pg_sys::pg_mbcliplen(name.as_ptr(), name.count_bytes() as i32, MAX_STEM_BYTES) };
        let numbered = |number| {
            CString::new([&name.to_bytes()[..stem as usize], format!("_{number}").as_bytes()].concat())
        };
        (2..).flat_map(numbered).find(|name| taken.insert(name.clone())).expect("an unused number")
    };
    names.iter().enumerate().map(distinct).collect()
}

/// The rows that a `SETOF jsonb` function returns. They spill beyond `work_mem`.
pub struct ResultSet(*mut pg_sys::ReturnSetInfo);

impl ResultSet {
    /// # Safety
    /// `call` is the current call, of a function that returns `SETOF jsonb`.
    pub unsafe fn of_call(call: pg_sys::FunctionCallInfo) -> Self {
        // SAFETY: the caller's promise. PostgreSQL raises an error unless `resultinfo` takes a set.
        unsafe {
            pg_sys::InitMaterializedSRF(call, pg_sys::MAT_SRF_USE_EXPECTED_DESC);
            Self((*call).resultinfo.cast())
        }
    }
}
