//! The type `cardest.sealed`: bytes that only a superuser can get at, whoever may read their column.

use crate::pg::errors::report::Message;
use pgrx::prelude::*;
use std::ffi::{CStr, CString};

#[pg_extern(sql = false)]
fn sealed_in(_text: &CStr) -> Vec<u8> {
    Message::new(
        PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED,
        "cannot accept a value of type cardest.sealed",
    )
    .raise()
}

#[pg_extern(sql = false)]
fn sealed_out(_bytes: &[u8]) -> CString {
    c"(sealed)".into()
}
