//! The sampled rows that one predicate passes. They are selected only when a count needs them.

use super::CodeSet;
use crate::synopsis::{Column, Table};
use crate::util::bitmap::Bitmap;
use crate::value::ColumnId;
use std::cell::OnceCell;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::rc::Rc;

/// A pass over this many rows costs as much as testing one at random.
const ROWS_PER_TEST: usize = 256;

pub struct Passing {
    rows: OnceCell<Bitmap>,
    source: Option<Source>,
}

struct Source {
    table: Rc<Table>,
    id: ColumnId,
    column: Rc<Column>,
    codes: CodeSet,
}

impl Source {
    /// The rows of a few values of a join key, from its index.
    fn looked_up(&self) -> Option<Bitmap> {
        /// A lookup costs about as much as a pass over this many rows.
        const ROWS_PER_KEY: usize = 2048;

        let (table, dictionary, rows) = (&self.table, &self.column.dictionary, self.table.sampled_rows());
        let codes = || self.codes.ranges().iter().flat_map(Clone::clone);
        // Few values have narrow codes, which a pass is quick with, and many rows each.
        let is_key =
            table.manifest.key_number(&[self.id]).is_some() && dictionary.len() as usize > ROWS_PER_TEST;
        if !is_key || codes().nth(rows / ROWS_PER_KEY).is_some() {
            return None;
        }
        let codebook = table.codebook(self.id)?;
        let index = table.key_index(&[self.id])?;
        let found: Vec<_> = codes()
            .map(|code| Some(index.rows_of(index.find(codebook.hash(code)?))))
            .collect::<Option<_>>()?;
        if found.iter().map(|rows| rows.len()).sum::<usize>() * ROWS_PER_TEST > rows {
            return None;
        }
        let (mut selected, row_codes) = (Bitmap::empty(rows), self.column.codes());
        for row in found.into_iter().flatten() {
            // Equal hashes, and for some types equal values, may have other codes.
            selected.set(row as usize, self.codes.contains(row_codes.get(row as usize)));
        }
        Some(selected)
    }
}

impl Passing {
    pub fn of_codes(table: &Rc<Table>, id: ColumnId, column: Rc<Column>, codes: CodeSet) -> Self {
        Self { rows: OnceCell::new(), source: Some(Source { table: table.clone(), id, column, codes }) }
    }

    /// The codes that pass, if it is a test of one column's.
    pub fn codes(&self) -> Option<&CodeSet> {
        Some(&self.source.as_ref()?.codes)
    }

    /// About the fraction of the values that pass, if the rows have not been selected yet.
    pub(super) fn pending_fraction(&self) -> Option<f64> {
        if self.rows.get().is_some() {
            return None;
        }
        let Source { column, codes, .. } = self.source.as_ref()?;
        let passing: usize = codes.ranges().iter().map(ExactSizeIterator::len).sum();
        Some(passing as f64 / f64::from(column.dictionary.omitted_code()))
    }

    /// Removes the rows that fail. If they are few, each is tested and no pass is made.
    pub(super) fn narrow(&self, rows: &mut Bitmap) {
        match &self.source {
            Some(Source { column, codes, .. })
                if self.rows.get().is_none() && rows.count() * ROWS_PER_TEST < rows.len() =>
            {
                let failing: Vec<usize> =
                    rows.ones().filter(|&row| !codes.contains(column.codes().get(row))).collect();
                failing.into_iter().for_each(|row| rows.set(row, false));
            }
            _ => rows.intersect(self),
        }
    }
}

impl Hash for Passing {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match &self.source {
            Some(Source { table, id, codes, .. }) => (table, id, codes.ranges()).hash(state),
            None => self.words().hash(state),
        }
    }
}

impl From<Bitmap> for Passing {
    fn from(rows: Bitmap) -> Self {
        Self { rows: rows.into(), source: None }
    }
}

impl Deref for Passing {
    type Target = Bitmap;

    fn deref(&self) -> &Bitmap {
        self.rows.get_or_init(|| {
            let source = self.source.as_ref().expect("rows or their source");
            source
                .looked_up()
                .unwrap_or_else(|| source.codes.select(&source.column, source.table.sampled_rows()))
        })
    }
}
