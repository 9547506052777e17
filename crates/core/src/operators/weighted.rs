//! The one type of rows that operators hand each other, and its form while an operator works on its values.

use super::source::Source;
use super::{Outcome, Parts};
use crate::auto::{Assumed, Input};
use crate::build::ColumnBuffer;
use crate::codec::Damage;
use crate::derive::{Rows, Values};
use crate::filter::Predicate;
use crate::graph::Relation;
use crate::heuristics::widening::ASSUMED_FRACTION_ERROR;
use crate::synopsis::{Frame, Host, KeyInfo, PartId, Table};
use crate::tree::{Column, Constants, Type, Var};
use crate::util::bitmap::Bitmap;
use crate::util::cache::{cached, key_of};
use crate::util::frame::Buffer;
use crate::value::{ColumnId, Kind, Value, float_to_ordered};
use std::ops::{Deref, DerefMut};
use std::rc::Rc;

/// A filtered sample, with what must be assumed of the rows that it stands for.
#[derive(Clone)]
pub struct WeightedRows {
    pub input: Input,
    /// Only those that the role may read.
    pub columns: Vec<Column>,
    /// The live table, while these are the rows of its scan. No other way leads to it.
    pub(super) source: Option<Rc<Source>>,
}

impl Deref for WeightedRows {
    type Target = Input;

    fn deref(&self) -> &Input {
        &self.input
    }
}

impl DerefMut for WeightedRows {
    fn deref_mut(&mut self) -> &mut Input {
        &mut self.input
    }
}

impl WeightedRows {
    pub(super) fn new(table: Rc<Table>, columns: Vec<Column>, assumed: Assumed) -> Self {
        Self { input: Input { relation: Relation::unfiltered(table), assumed }, columns, source: None }
    }

    /// `columns` are those of `rows`, in order.
    pub(super) fn of_rows(columns: Vec<Column>, rows: &Rows, keys: Vec<KeyInfo>) -> Option<Self> {
        let table = cached((&columns, rows, keys), |inputs| {
            let (id, (columns, rows, keys)) = (key_of(&inputs), inputs);
            let ids: Vec<ColumnId> = columns.iter().map(|column| column.id).collect();
            let types = Types(columns.iter().map(|column| (column.id, column.data_type.clone())).collect());
            // Hashes and indexes come to about twice the values.
            Some((rows.to_table(id, &ids, keys, Rc::new(types))?, 3 * rows.bytes()))
        })?;
        let unevaluated =
            if rows.total() < rows.len() as f64 { rows.total() / rows.len() as f64 } else { 1.0 };
        Some(Self::new(table, columns, Assumed { unevaluated, is_provable: false, ..Assumed::NOTHING }))
    }

    /// The live table, if all parts are of the same one.
    pub(super) fn source_of(parts: &[Self]) -> Option<&Rc<Source>> {
        let first = parts.first()?.source.as_ref()?;
        parts
            .iter()
            .all(|part| part.source.as_ref().is_some_and(|source| Rc::ptr_eq(source, first)))
            .then_some(first)
    }

    /// Whether these are the rows of a scan, whose table the role may read whole.
    pub fn is_of_scan(&self) -> bool {
        self.source.is_some()
    }

    pub(super) fn column(&self, var: Var) -> Option<&Column> {
        Column::find(&self.columns, var)
    }

    /// The same table before any condition.
    pub fn unfiltered(&self) -> Self {
        let assumed = Assumed { unevaluated: 1.0, headroom: 1.0, is_guessed: false, ..self.assumed };
        Self::new(self.relation.table.clone(), self.columns.clone(), assumed)
    }

    pub(super) fn restricted(&self, predicate: Predicate) -> Self {
        let mut restricted = self.clone();
        restricted.relation.filter = self.relation.filter.and(predicate).into();
        restricted
    }

    /// The same table with only `rows`, which were derived from the passing ones.
    pub(super) fn reduced_to(&self, rows: Bitmap) -> Self {
        let selectivity = rows.count() as f64 / self.relation.filter.passing_rows().max(1) as f64;
        let is_exact = self.relation.is_exact();
        let mut reduced = self.restricted(Predicate { is_exact, ..Predicate::exact(rows, selectivity) });
        reduced.assumed.is_provable &= is_exact && self.assumed.unevaluated == 1.0;
        reduced
    }

    pub(super) fn with_growth(mut self, growth: f64) -> Self {
        self.assumed.growth = growth;
        self
    }

    pub(super) fn is_certainly_empty(&self) -> bool {
        self.relation.is_exact() && self.relation.filter.passing_rows() == 0
    }

    /// Whether the passing rows are just the present ones.
    pub(super) fn is_certain(&self) -> bool {
        self.relation.is_exact() && self.assumed.changed_rows == 0.0 && self.assumed.headroom == 1.0
    }
}

pub(super) fn of_constants(constants: &dyn Constants) -> Outcome<Parts> {
    let listed =
        constants.rows().and_then(|(columns, rows)| WeightedRows::of_rows(columns, &rows, Vec::new()));
    let mut listed = listed.ok_or("not a table, nor a short list of constants")?;
    listed.assumed.is_provable = true;
    Ok(vec![listed])
}

/// The host of a table that has no stored parts.
pub(super) struct Types(pub Vec<(ColumnId, Type)>);

impl Types {
    fn of(&self, id: ColumnId) -> Option<&Type> {
        Some(&self.0.iter().find(|column| column.0 == id)?.1)
    }
}

impl Host for Types {
    fn read(&self, _: PartId) -> Option<Vec<u8>> {
        None
    }

    fn report(&self, _: Damage) {}

    fn share(&self, _: &Frame, build: &mut dyn FnMut() -> Option<Buffer>) -> Option<Buffer> {
        build()
    }

    fn hash(&self, column: ColumnId, bytes: &[u8]) -> Option<u64> {
        self.of(column)?.hash(Value::Bytes(bytes))
    }

    fn position(&self, column: ColumnId, bytes: &[u8]) -> f64 {
        self.of(column).map_or(f64::NAN, |data_type| position(data_type, bytes))
    }
}

pub(super) fn position(data_type: &Type, decimal: &[u8]) -> f64 {
    data_type.position(Value::Bytes(decimal)).unwrap_or(f64::NAN)
}

/// Rows that have been copied out of their tables. A column's id is its position.
#[derive(Clone, Default)]
pub(super) struct Drawn {
    pub columns: Vec<Column>,
    pub rows: Rows,
    /// Whether they rest on a condition that could not be run.
    pub is_guessed: bool,
}

impl Drawn {
    pub fn add(&mut self, column: Column, values: Values) -> usize {
        self.columns.push(Column { id: self.columns.len() as ColumnId, ..column });
        self.rows.columns.push(values);
        self.columns.len() - 1
    }

    /// Adds a column of numbers, in which NaN stands for NULL.
    pub fn add_numbers(&mut self, column: &Column, numbers: &[f64]) {
        let (data_type, kind) = (&column.data_type, column.data_type.kind());
        let mut buffer = ColumnBuffer::new(kind);
        for &number in numbers {
            match kind {
                _ if !number.is_finite() => buffer.push(Value::Null),
                Kind::Integer => buffer.push(Value::Integer(number.round() as i64)),
                Kind::Float => buffer.push(Value::Integer(float_to_ordered(number))),
                Kind::Decimal => buffer.push(Value::Bytes(&data_type.decimal(number))),
                Kind::Text | Kind::Opaque => return,
            }
        }
        self.add(column.clone(), Values::new(kind, &buffer, |bytes| position(data_type, bytes)));
    }

    /// Keeps the columns at these positions, under new names.
    pub fn select(self, outputs: impl IntoIterator<Item = (Var, usize)>) -> Self {
        let mut selected =
            Self { columns: Vec::new(), rows: Rows { columns: Vec::new(), ..self.rows }, ..self };
        for (var, position) in outputs {
            selected.add(
                Column::new(var, self.columns[position].data_type.clone()),
                self.rows.columns[position].clone(),
            );
        }
        selected
    }

    /// Keeps those of `vars` that it has.
    pub fn only(self, vars: &[Var]) -> Self {
        let outputs =
            vars.iter().filter_map(|&var| Some((var, Column::find(&self.columns, var)?.id as usize)));
        let outputs: Vec<_> = outputs.collect();
        self.select(outputs)
    }

    /// The rows of all, with the columns that they have in common.
    pub fn concat(mut all: Vec<Self>) -> Self {
        if all.len() <= 1 {
            return all.pop().unwrap_or_default();
        }
        let is_in = |column: &Column, part: &Self| {
            Column::find(&part.columns, column.var)
                .is_some_and(|other| other.data_type.family() == column.data_type.family())
        };
        let common = all[0].columns.iter().filter(|column| all.iter().all(|part| is_in(column, part)));
        let vars: Vec<Var> = common.map(|column| column.var).collect();
        let is_guessed = all.iter().any(|part| part.is_guessed);
        let (mut columns, rows): (Vec<_>, Vec<_>) =
            all.into_iter().map(|part| part.only(&vars)).map(|part| (part.columns, part.rows)).unzip();
        let columns = columns.swap_remove(0);
        Self {
            rows: Rows::concat(rows, |column, bytes| position(&columns[column].data_type, bytes)),
            columns,
            is_guessed,
        }
    }

    pub fn into_parts(self) -> Outcome<Parts> {
        let mut part = WeightedRows::of_rows(self.columns, &self.rows, Vec::new()).ok_or(super::UNSAMPLED)?;
        (part.assumed.is_guessed, part.assumed.is_derived) = (self.is_guessed, true);
        if !self.rows.is_exact {
            part.assumed.headroom = ASSUMED_FRACTION_ERROR.powi(1 + i32::from(self.is_guessed));
        }
        Ok(vec![part])
    }
}
