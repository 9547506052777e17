//! The hashes and the positions of a column's values, computed as they are read.

use super::{Column, Host};
use crate::value::{ColumnId, Kind, Value};
use std::rc::Rc;

#[derive(Clone)]
pub struct Codebook {
    pub column: Rc<Column>,
    id: ColumnId,
    host: Rc<dyn Host>,
}

impl Codebook {
    /// `None` if the host cannot hash such values.
    pub(super) fn new(column: Rc<Column>, id: ColumnId, host: Rc<dyn Host>) -> Option<Self> {
        let codebook = Self { column, id, host };
        let needs_host = codebook.column.kind == Kind::Opaque && !codebook.column.dictionary.is_empty();
        (!needs_host || codebook.hash(1).is_some()).then_some(codebook)
    }

    /// NULL and omitted values have none.
    #[inline]
    pub fn hash(&self, code: u32) -> Option<u64> {
        match (self.column.kind, self.column.dictionary.value(code)) {
            (Kind::Decimal | Kind::Opaque, Value::Bytes(bytes)) => self.host.hash(self.id, bytes),
            (_, value) => value.native_hash(),
        }
    }

    /// It is NaN for NULL and for omitted values.
    #[inline]
    pub fn position(&self, code: u32) -> f64 {
        match (self.column.kind, self.column.dictionary.value(code)) {
            (Kind::Decimal, Value::Bytes(bytes)) => self.host.position(self.id, bytes),
            (Kind::Opaque, _) => self.hash(code).map_or(f64::NAN, |hash| hash as f64),
            (kind, value) => value.native_position(kind).unwrap_or(f64::NAN),
        }
    }

    /// By code, that of omitted values included.
    pub fn positions(&self) -> Vec<f64> {
        (0..=self.column.dictionary.omitted_code()).map(|code| self.position(code)).collect()
    }
}
