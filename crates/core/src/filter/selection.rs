//! What a condition passes, as the sorted dictionaries tell it.

use super::{CodeSet, ValueSet};
use crate::synopsis::{Column, Table};
use crate::util::bitmap::Bitmap;
use crate::value::ColumnId;
use std::rc::Rc;

/// What a restriction passes of one column.
#[derive(Clone)]
pub struct ColumnTest {
    pub id: ColumnId,
    pub column: Rc<Column>,
    pub codes: CodeSet,
    pub values: Option<ValueSet>,
}

impl ColumnTest {
    pub fn and(self, other: &ColumnTest) -> ColumnTest {
        let values = self.values.zip(other.values.as_ref()).map(|(ours, other)| ours.intersection(other));
        ColumnTest { codes: self.codes.intersection(&other.codes), values, ..self }
    }

    pub fn or(self, other: &ColumnTest) -> ColumnTest {
        let values = self.values.zip(other.values.as_ref()).map(|(ours, other)| ours.union(other));
        ColumnTest { codes: self.codes.union(&other.codes), values, ..self }
    }

    /// The other values, NULL apart.
    pub fn others(self) -> ColumnTest {
        let all = 1..self.column.dictionary.omitted_code() + 1;
        ColumnTest {
            codes: self.codes.complement(all),
            values: self.values.as_ref().map(ValueSet::other_values),
            ..self
        }
    }
}

pub enum Selection {
    Column(ColumnTest),
    Rows(Bitmap),
}

impl Selection {
    pub fn into_rows(self, table: &Table) -> Bitmap {
        match self {
            Self::Column(test) => test.codes.select(&test.column, table.sampled_rows()),
            Self::Rows(rows) => rows,
        }
    }
}
