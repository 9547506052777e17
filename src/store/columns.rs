//! The columns of a synopsis that can still be used.

use super::descriptor::{ColumnMark, Descriptor};
use crate::pg::relation::Relation;
use crate::pg::types::ValueType;
use cardest_core::value::ColumnId;
use std::rc::Rc;

/// A column of a synopsis, with the type that its values have.
#[derive(Clone, Copy)]
pub struct SampledColumn {
    pub id: ColumnId,
    pub value_type: ValueType,
}

/// The sampled column behind each attribute number of a relation.
#[derive(Clone, Default)]
pub struct Columns(Rc<[Option<SampledColumn>]>);

impl Columns {
    pub fn get(&self, number: i16) -> Option<SampledColumn> {
        *self.0.get(usize::try_from(number).ok()?)?
    }

    pub fn iter(&self) -> impl Iterator<Item = (i16, SampledColumn)> {
        (0..).zip(self.0.iter()).filter_map(|(number, column)| Some((number, (*column)?)))
    }
}

impl FromIterator<(i16, SampledColumn)> for Columns {
    fn from_iter<I: IntoIterator<Item = (i16, SampledColumn)>>(columns: I) -> Self {
        let mut by_number = Vec::new();
        for (number, column) in columns {
            by_number.resize(by_number.len().max(number as usize + 1), None);
            by_number[number as usize] = Some(column);
        }
        Self(by_number.into())
    }
}

/// The columns of `relation` whose stored values are still valid.
pub fn valid_columns(relation: &Relation, descriptor: &Descriptor) -> Columns {
    let columns =
        relation.columns().into_iter().filter(|column| descriptor.columns.contains(&ColumnMark::of(column)));
    columns
        .map(|column| (column.number, SampledColumn { id: column.number, value_type: column.value_type }))
        .collect()
}
