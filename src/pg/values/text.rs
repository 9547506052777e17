//! Text in the database's encoding, which need not be UTF-8.

use pgrx::IntoDatum;
use pgrx::callconv::{BoxRet, FcInfo};
use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::pgrx_sql_entity_graph::metadata::{
    ArgumentError, ReturnsError, ReturnsRef, SqlMappingRef, SqlTranslatable, TypeOrigin,
};

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct ServerText(pub Vec<u8>);

impl ServerText {
    /// In a database of another encoding, letters beyond ASCII become question marks.
    pub fn from_utf8(text: &str) -> Self {
        // SAFETY: reads a global.
        let is_utf8 = unsafe { pg_sys::GetDatabaseEncoding() } == pg_sys::pg_enc::PG_UTF8 as i32;
        Self(text.replace(|letter: char| !is_utf8 && !letter.is_ascii(), "?").into())
    }
}

impl IntoDatum for ServerText {
    fn into_datum(self) -> Option<Datum> {
        self.0.into_datum()
    }

    fn type_oid() -> Oid {
        pg_sys::TEXTOID
    }
}

// SAFETY: the datum is a text.
unsafe impl SqlTranslatable for ServerText {
    const TYPE_IDENT: &'static str = "ServerText";
    const TYPE_ORIGIN: TypeOrigin = TypeOrigin::External;
    const ARGUMENT_SQL: Result<SqlMappingRef, ArgumentError> = Ok(SqlMappingRef::literal("text"));
    const RETURN_SQL: Result<ReturnsRef, ReturnsError> = Ok(ReturnsRef::One(SqlMappingRef::literal("text")));
}

// SAFETY: returns the datum of a text, in the current memory context.
unsafe impl BoxRet for ServerText {
    unsafe fn box_into<'fcx>(self, call: &mut FcInfo<'fcx>) -> pgrx::datum::Datum<'fcx> {
        // SAFETY: `bytea` and `text` are laid out alike.
        unsafe { self.0.box_into(call) }
    }
}
