//! The restrictions on one relation, evaluated on its sample.

#[cfg(target_arch = "x86_64")]
mod avx2;
mod code_set;
mod kernel;
mod opaque;
mod value_set;

pub use code_set::CodeSet;
pub use opaque::{OpaquePredicate, Outcome, ValueTest, scatter};
pub use value_set::ValueSet;

use crate::synopsis::Table;
use crate::util::bitmap::Bitmap;
use crate::value::ColumnId;
use std::cell::OnceCell;
use std::rc::Rc;

/// One conjunct. Comparisons of the same column with constants arrive merged into one.
#[derive(Clone)]
pub struct Predicate {
    /// The column, if the predicate reads only one.
    pub column: Option<ColumnId>,
    /// The values that pass, if they are known without running the predicate.
    pub values: Option<ValueSet>,
    pub passing: Rc<Bitmap>,
    /// From this row on, `passing` is drawn at random at the rate seen before it.
    pub evaluated_rows: usize,
    /// Whether no bit of `passing` is a guess.
    pub is_exact: bool,
    /// What the database's own statistics make of the predicate.
    pub stock_selectivity: f64,
}

impl Predicate {
    /// The rows of `table` whose value in `column` is in `values`.
    pub fn of_values(
        table: &Table,
        column: ColumnId,
        values: ValueSet,
        stock_selectivity: f64,
    ) -> Option<Self> {
        let codes = CodeSet::of_values(table, column, &values)?;
        let stored = table.column(column)?;
        let exact = Self::exact(codes.select(&stored, table.sampled_rows()), stock_selectivity);
        Some(Self { column: Some(column), values: Some(values), is_exact: stored.omitted_rows == 0, ..exact })
    }

    /// A predicate whose outcome is known for every sampled row.
    pub fn exact(passing: Bitmap, stock_selectivity: f64) -> Self {
        let evaluated_rows = passing.len();
        Self {
            column: None,
            values: None,
            passing: passing.into(),
            evaluated_rows,
            is_exact: true,
            stock_selectivity,
        }
    }
}

/// A conjunction of predicates.
pub struct Filter {
    predicates: Vec<Predicate>,
    /// `None` passes every row.
    passing: Option<Rc<Bitmap>>,
    sampled_rows: usize,
    passing_rows: usize,
    passing_weight: OnceCell<f64>,
}

impl Filter {
    pub fn new(sampled_rows: usize, predicates: Vec<Predicate>) -> Self {
        let passing = predicates.split_first().map(|(first, rest)| {
            let mut passing = first.passing.clone();
            rest.iter().for_each(|predicate| Rc::make_mut(&mut passing).intersect(&predicate.passing));
            passing
        });
        let passing_rows = passing.as_ref().map_or(sampled_rows, |passing| passing.count());
        Self { predicates, passing, sampled_rows, passing_rows, passing_weight: OnceCell::new() }
    }

    pub fn and(&self, predicate: Predicate) -> Self {
        Self::new(self.sampled_rows, self.predicates.iter().cloned().chain([predicate]).collect())
    }

    /// The filter of a view of the first `rows` rows.
    pub fn truncated(&self, rows: usize) -> Self {
        let cut = |predicate: &Predicate| Predicate {
            passing: Bitmap::from_words(predicate.passing.words()[..rows.div_ceil(64)].to_vec(), rows).into(),
            evaluated_rows: predicate.evaluated_rows.min(rows),
            ..predicate.clone()
        };
        Self::new(rows, self.predicates.iter().map(cut).collect())
    }

    pub fn predicates(&self) -> &[Predicate] {
        &self.predicates
    }

    /// The sampled rows that pass, or `None` if there is no predicate.
    pub fn passing(&self) -> Option<&Bitmap> {
        self.passing.as_deref()
    }

    pub fn to_bitmap(&self) -> Bitmap {
        self.passing().cloned().unwrap_or_else(|| Bitmap::full(self.sampled_rows))
    }

    #[inline]
    pub fn passes(&self, row: usize) -> bool {
        self.passing().is_none_or(|passing| passing.get(row))
    }

    pub fn passing_rows(&self) -> usize {
        self.passing_rows
    }

    pub fn passes_all(&self) -> bool {
        self.passing_rows == self.sampled_rows
    }

    pub fn is_exact(&self) -> bool {
        self.predicates.iter().all(|predicate| predicate.is_exact)
    }

    /// The rows before this one were truly tested.
    pub fn evaluated_rows(&self) -> usize {
        self.predicates.iter().map(|predicate| predicate.evaluated_rows).fold(self.sampled_rows, usize::min)
    }

    /// The rows of `table` that pass, by the sample's weights.
    pub fn passing_weight(&self, table: &Table) -> f64 {
        *self.passing_weight.get_or_init(|| match self.passing() {
            _ if table.is_whole() => self.passing_rows as f64,
            Some(passing) if !self.passes_all() => {
                let weights = table.order().weights();
                let (passed, all) = (kernel::sum_selected(weights, passing), table.order().total_weight());
                passed / all * table.rows()
            }
            _ if self.sampled_rows == 0 => 0.0,
            _ => table.rows(),
        })
    }
}
