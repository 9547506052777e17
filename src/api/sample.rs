//! `cardest_sample`.

use super::invalid;
use crate::pg::errors::relay::relaying_errors;
use crate::pg::executor::parsing::text_argument;
use crate::pg::sampling::ResultSet;
use crate::sampling::sample;
use pgrx::prelude::*;

#[pg_extern(sql = false)]
fn cardest_sample(query: &[u8], n: i32, fcinfo: pg_sys::FunctionCallInfo) {
    let wanted = usize::try_from(n).unwrap_or_else(|_| invalid("sample size must not be negative").raise());
    // SAFETY: this is the function's own call, and the install script declares it `SETOF jsonb`.
    let mut rows = unsafe { ResultSet::of_call(fcinfo) };
    relaying_errors(|| sample(&text_argument(query), wanted, &mut rows));
}
