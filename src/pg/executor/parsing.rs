//! Turns the text of a statement, as a user has it, into one query and the values of its parameters.

use crate::pg::errors::report::Message;
use crate::pg::nodes::handles::{cast, pointers};
use crate::pg::nodes::query::Query;
use pgrx::pg_sys::{self, Datum, NodeTag, Oid, ParamListInfo};
use pgrx::{FromDatum, PgSqlErrorCode};
use std::ffi::{CStr, CString};
use std::ptr::null_mut;

pub(super) struct Parsed {
    pub text: CString,
    pub query: Query,
    pub parameters: ParamListInfo,
}

/// A `text` argument in the database's encoding, which need not be UTF-8.
pub fn text_argument(bytes: &[u8]) -> CString {
    CString::new(bytes).expect("text has no zero byte")
}

/// The elements of a strict function's `text[]` argument. An earlier release's declaration may end before it.
///
/// # Safety
/// `call` is that of the running function.
pub unsafe fn text_array_argument(call: pg_sys::FunctionCallInfo, position: usize) -> Vec<Option<CString>> {
    // SAFETY: the caller's promise.
    let array = unsafe {
        let argument = (*call).args.as_slice((*call).nargs as usize).get(position);
        argument.and_then(|argument| pgrx::Array::<&[u8]>::from_datum(argument.value, argument.isnull))
    };
    array.iter().flat_map(|array| array.iter()).map(|element| element.map(text_argument)).collect()
}

fn refuse(detail: &str) -> ! {
    Message::new(PgSqlErrorCode::ERRCODE_INVALID_PARAMETER_VALUE, "expected exactly one query")
        .detail(detail)
        .raise()
}

fn require_values(wanted: usize, given: usize) {
    if wanted != given {
        let text = format!("the query has {wanted} parameters, but {given} values were given");
        Message::new(PgSqlErrorCode::ERRCODE_UNDEFINED_PARAMETER, text)
            .hint("cardest_explain and cardest_compare take the values of $1, $2 and so on as parameters => ARRAY[...].")
            .raise();
    }
}

pub(super) fn parse(text: CString, values: &[Option<CString>]) -> Parsed {
    // SAFETY: the parser's own results, and as many types as it has counted.
    unsafe {
        let parsed: Vec<*mut pg_sys::RawStmt> = pointers(pg_sys::pg_parse_query(text.as_ptr())).collect();
        let [raw] = parsed[..] else { refuse(&format!("The text holds {} statements.", parsed.len())) };
        if let Some(execute) = cast::<pg_sys::ExecuteStmt>((*raw).stmt, NodeTag::T_ExecuteStmt) {
            require_values(0, values.len());
            return of_prepared(execute, &text);
        }
        let (mut types, mut count) = (null_mut(), 0);
        let query = only_query(pg_sys::pg_analyze_and_rewrite_varparams(
            raw,
            text.as_ptr(),
            &mut types,
            &mut count,
            null_mut(),
        ));
        require_values(count as usize, values.len());
        let typed =
            values.iter().enumerate().map(|(position, value)| (*types.add(position), value.as_deref()));
        let parameters = parameter_list(typed.map(|(kind, value)| (kind, from_text(kind, value))).collect());
        Parsed { text, query, parameters }
    }
}

/// Of CREATE TABLE AS it gives the query, so no table is made.
///
/// # Safety
/// `rewritten` is the rewriter's result.
unsafe fn only_query(rewritten: *mut pg_sys::List) -> Query {
    // SAFETY: the caller's promise. The command's query is analyzed, but not yet rewritten.
    unsafe {
        let [query] = Query::list(rewritten).collect::<Vec<_>>()[..] else {
            refuse("Rules rewrite it into several statements, or none.")
        };
        match cast::<pg_sys::CreateTableAsStmt>(query.utilityStmt, NodeTag::T_CreateTableAsStmt) {
            Some(command) => only_query(pg_sys::QueryRewrite(command.query.cast())),
            None if query.commandType == pg_sys::CmdType::CMD_UTILITY => {
                refuse("A utility statement has no plan.")
            }
            None => query,
        }
    }
}

/// # Safety
/// `execute` was parsed from `text`.
unsafe fn of_prepared(execute: &pg_sys::ExecuteStmt, text: &CStr) -> Parsed {
    // SAFETY: the sequence of EXECUTE. All that is needed of the prepared statement is copied before any argument is
    // evaluated, since that could deallocate it.
    unsafe {
        let source = &*(*pg_sys::FetchPreparedStatement(execute.name, true)).plansource;
        let (own_text, raw) = (
            CStr::from_ptr(source.query_string).to_owned(),
            pg_sys::copyObjectImpl(source.raw_parse_tree.cast()),
        );
        let types: Vec<Oid> =
            (0..source.num_params as usize).map(|position| *source.param_types.add(position)).collect();
        if raw.is_null() {
            refuse("The prepared statement is empty.");
        }
        require_values(types.len(), pointers::<pg_sys::Node>(execute.params).count());
        let (count, state) = (types.len() as i32, pg_sys::make_parsestate(null_mut()));
        let query = only_query(pg_sys::pg_analyze_and_rewrite_fixedparams(
            raw.cast(),
            own_text.as_ptr(),
            types.as_ptr(),
            count,
            null_mut(),
        ));
        (*state).p_sourcetext = text.as_ptr();
        let evaluate = |(argument, &kind): (*mut pg_sys::Node, &Oid)| {
            let argument =
                pg_sys::transformExpr(state, argument, pg_sys::ParseExprKind::EXPR_KIND_EXECUTE_PARAMETER);
            let (context, form) =
                (pg_sys::CoercionContext::COERCION_ASSIGNMENT, pg_sys::CoercionForm::COERCE_IMPLICIT_CAST);
            let coerced = pg_sys::coerce_to_target_type(
                state,
                argument,
                pg_sys::exprType(argument),
                kind,
                -1,
                context,
                form,
                -1,
            );
            if coerced.is_null() {
                let text = "an argument of EXECUTE cannot be converted to the type of its parameter";
                Message::new(PgSqlErrorCode::ERRCODE_DATATYPE_MISMATCH, text).raise();
            }
            pg_sys::assign_expr_collations(state, coerced);
            let value =
                &*pg_sys::evaluate_expr(pg_sys::expression_planner(coerced.cast()), kind, -1, Oid::INVALID)
                    .cast::<pg_sys::Const>();
            (kind, (!value.constisnull).then_some(value.constvalue))
        };
        let parameters = parameter_list(pointers(execute.params).zip(&types).map(evaluate).collect());
        Parsed { text: own_text, query, parameters }
    }
}

#[expect(
    clippy::disallowed_methods,
    reason = "this runs for the caller of a function, and not in the planner"
)]
fn from_text(kind: Oid, text: Option<&CStr>) -> Option<Datum> {
    let (text, mut function, mut argument) = (text?, Oid::INVALID, Oid::INVALID);
    // SAFETY: the type's own input function, which does not change the string.
    unsafe {
        pg_sys::getTypeInputInfo(kind, &mut function, &mut argument);
        Some(pg_sys::OidInputFunctionCall(function, text.as_ptr().cast_mut(), argument, -1))
    }
}

fn parameter_list(values: Vec<(Oid, Option<Datum>)>) -> ParamListInfo {
    if values.is_empty() {
        return null_mut();
    }
    // SAFETY: a new list of that length.
    unsafe {
        let list = pg_sys::makeParamList(values.len() as i32);
        for (position, (ptype, value)) in values.into_iter().enumerate() {
            let (isnull, pflags) = (value.is_none(), pg_sys::PARAM_FLAG_CONST as u16);
            let parameter =
                pg_sys::ParamExternData { value: value.unwrap_or(Datum::null()), isnull, pflags, ptype };
            (*list).params.as_mut_ptr().add(position).write(parameter);
        }
        list
    }
}
