//! Weighted rows with values of their own.

use super::Order;
use crate::build::ColumnBuffer;
use crate::graph::NULL_ROW;
use crate::heuristics::derived::LEAST_ROWS;
use crate::synopsis::{
    Column, Host, KeyInfo, Manifest, NULL_CODE, StoredColumn, StoredRows, StoredValues, Table,
};
use crate::value::{ColumnId, ColumnInfo, Kind, Value};
use smallvec::SmallVec;
use std::hash::{Hash, Hasher};
use std::rc::Rc;

/// One column of `Rows`.
#[derive(Clone, Hash)]
pub struct Values {
    pub kind: Kind,
    pub stored: StoredColumn,
}

impl Values {
    /// `position` places decimals.
    pub fn new(kind: Kind, buffer: &ColumnBuffer, position: impl Fn(&[u8]) -> f64) -> Self {
        Self { kind, stored: buffer.to_stored(position) }
    }

    /// The values of a sampled column in some of its rows. Its dictionary is sorted, so only codes are compared.
    pub fn of_rows(column: &Column, rows: &[u32]) -> Self {
        let old_codes = column.codes();
        let code = |&row: &u32| if row == NULL_ROW { NULL_CODE } else { old_codes.get(row as usize) };
        let mut codes: Vec<u32> = rows.iter().map(code).collect();
        let mut present = vec![0u64; column.dictionary.omitted_code() as usize / 64 + 1];
        let position = |code: u32| (code as usize / 64, 1u64 << (code % 64));
        codes
            .iter()
            .map(|&code| position(code))
            .chain([position(NULL_CODE)])
            .for_each(|(word, bit)| present[word] |= bit);
        let (mut values, mut first_codes, mut next) =
            (StoredValues::default(), Vec::with_capacity(present.len()), 0);
        for (word, mut bits) in (0..).zip(present.iter().copied()) {
            first_codes.push(next);
            next += bits.count_ones();
            while bits != 0 {
                match column.dictionary.value(64 * word + bits.trailing_zeros()) {
                    Value::Integer(value) => values.integers.push(value),
                    Value::Bytes(bytes) => {
                        values.lengths.push(bytes.len() as u32);
                        values.bytes.extend_from_slice(bytes);
                    }
                    Value::Null | Value::Omitted => {}
                }
                bits &= bits - 1;
            }
        }
        for code in &mut codes {
            let (word, bit) = position(*code);
            *code = first_codes[word] + (present[word] & (bit - 1)).count_ones();
        }
        Self { kind: column.kind, stored: StoredColumn { values, codes } }
    }

    pub fn to_column(&self) -> Column {
        self.stored.to_column(self.kind)
    }

    pub fn at(&self, rows: &[u32]) -> Self {
        let codes = rows.iter().map(|&row| self.stored.codes[row as usize]).collect();
        Self { kind: self.kind, stored: StoredColumn { values: self.stored.values.clone(), codes } }
    }
}

#[derive(Clone, Default)]
pub struct Rows {
    pub columns: Vec<Values>,
    pub weights: Vec<f64>,
    /// See `Tuples`.
    pub group_weights: Vec<f64>,
    pub is_exact: bool,
}

impl Hash for Rows {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let Self { columns, weights, group_weights, is_exact } = self;
        (columns, [weights, group_weights].map(|weights| bytemuck::cast_slice::<_, u8>(weights)), is_exact)
            .hash(state);
    }
}

impl Rows {
    /// Rows that each stand only for themselves.
    pub fn exact(columns: Vec<Values>, rows: usize) -> Self {
        Self { columns, weights: vec![1.0; rows], group_weights: Vec::new(), is_exact: true }
    }

    /// The rows of all `parts`, whose columns are alike.
    pub fn concat(mut parts: Vec<Rows>, position: impl Fn(usize, &[u8]) -> f64) -> Self {
        if parts.len() <= 1 {
            return parts.pop().unwrap_or_default();
        }
        let column = |(offset, first): (usize, &Values)| {
            let mut buffer = ColumnBuffer::new(first.kind);
            for part in &parts {
                let column = part.columns[offset].to_column();
                (0..part.len()).for_each(|row| buffer.push(column.value(row)));
            }
            Values::new(first.kind, &buffer, |bytes| position(offset, bytes))
        };
        Self {
            columns: parts[0].columns.iter().enumerate().map(column).collect(),
            weights: parts.iter().flat_map(|part| &part.weights).copied().collect(),
            group_weights: Vec::new(),
            is_exact: parts.iter().all(|part| part.is_exact),
        }
    }

    pub fn len(&self) -> usize {
        self.weights.len()
    }

    pub fn is_empty(&self) -> bool {
        self.weights.is_empty()
    }

    pub fn total(&self) -> f64 {
        self.weights.iter().sum()
    }

    pub fn bytes(&self) -> usize {
        let of = |values: &Values| values.stored.values.bytes.len() + 16 * values.stored.codes.len();
        self.columns.iter().map(of).sum::<usize>() + 16 * self.len()
    }

    /// Scales the weights to a count that is known better, or that is all that is known.
    pub fn fit(&mut self, total: f64) {
        let factor = total / self.total();
        self.weights.iter_mut().chain(&mut self.group_weights).for_each(|weight| *weight *= factor);
        self.is_exact = false;
    }

    pub fn at(&self, rows: &[u32], weights: Vec<f64>) -> Self {
        let columns = self.columns.iter().map(|column| column.at(rows)).collect();
        Self { columns, weights, group_weights: Vec::new(), is_exact: self.is_exact }
    }

    pub fn only(&self, rows: &[u32]) -> Self {
        self.at(rows, rows.iter().map(|&row| self.weights[row as usize]).collect())
    }

    /// What sorts a row. NULL counts as the greatest value.
    pub(super) fn sort_key(&self, row: u32, order: &[Order]) -> SmallVec<[u32; 4]> {
        let code =
            |key: &Order| self.columns[key.column].stored.codes[row as usize].wrapping_sub(NULL_CODE + 1);
        order.iter().map(|key| if key.is_descending { !code(key) } else { code(key) }).collect()
    }

    pub(super) fn sort(&self, rows: &mut [u32], order: &[Order]) {
        rows.sort_by_cached_key(|&row| self.sort_key(row, order));
    }

    /// Skips `offset` rows and keeps `limit`. Without an order, any may be the ones that come first.
    pub fn limit(&mut self, order: &[Order], offset: f64, limit: f64) {
        let total = (self.total() - offset).clamp(0.0, limit);
        if order.is_empty() {
            if total < self.total() {
                self.fit(total);
            }
            return;
        }
        let mut rows: Vec<u32> = (0..self.len() as u32).collect();
        self.sort(&mut rows, order);
        let (mut kept, mut weights, mut start) = (Vec::new(), Vec::new(), 0.0);
        for row in rows {
            let (weight, is_needed) = (self.weights[row as usize], !self.is_exact && kept.len() < LEAST_ROWS);
            let within = (start + weight).min(offset + limit) - offset.max(start);
            start += weight;
            if within > 0.0 || is_needed && start > offset {
                kept.push(row);
                weights.push(if self.is_exact { within } else { weight });
            }
        }
        *self = self.at(&kept, weights);
        if !self.is_exact {
            self.fit(total);
        }
    }

    /// The table's rows are those that the sample stands for, but at least as many as it has.
    pub fn to_table(
        &self,
        id: u64,
        ids: &[ColumnId],
        keys: Vec<KeyInfo>,
        host: Rc<dyn Host>,
    ) -> Option<Table> {
        let rows = (self.total().round() as u64).max(self.len() as u64);
        let weights = match rows == self.len() as u64 {
            true => Vec::new(),
            false => self.weights.iter().map(|&weight| weight.max(1.0) as f32).collect(),
        };
        let columns =
            ids.iter().zip(&self.columns).map(|(&id, values)| ColumnInfo { id, kind: values.kind }).collect();
        let manifest =
            Manifest { rows, sampled_rows: self.len(), extrapolated: !self.is_exact, columns, keys };
        let stored = StoredRows { weights, importance: vec![0; self.len()] };
        Table::in_memory(id, manifest, &stored, self.columns.iter().map(|values| &values.stored), host)
    }
}
