//! The restrictions on one relation, evaluated on its sample.

#[cfg(target_arch = "x86_64")]
mod avx2;
mod code_set;
mod kernel;
mod opaque;
mod passing;
mod selection;
mod value_set;

pub use code_set::CodeSet;
pub use opaque::{OpaquePredicate, Outcome, ValueTest, scatter};
pub use passing::Passing;
pub use selection::{ColumnTest, Selection};
pub use value_set::ValueSet;

use crate::synopsis::Table;
use crate::util::bitmap::Bitmap;
use crate::util::cache::{cached_count, key_of};
use crate::value::ColumnId;
use std::cell::OnceCell;
use std::hash::{Hash, Hasher};
use std::rc::Rc;

/// One conjunct. Comparisons of the same column with constants arrive merged into one.
#[derive(Clone)]
pub struct Predicate {
    /// The column, if the predicate reads only one.
    pub column: Option<ColumnId>,
    /// The values that pass, if they are known without running the predicate.
    pub values: Option<ValueSet>,
    pub passing: Rc<Passing>,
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

    /// The rows of `table` whose code in `column` is in `codes`. `values` are the same, if they are known.
    pub fn of_codes(
        table: &Rc<Table>,
        id: ColumnId,
        codes: CodeSet,
        values: Option<ValueSet>,
        stock_selectivity: f64,
    ) -> Option<Self> {
        let passing = Rc::new(Passing::of_codes(table, id, table.column(id)?, codes));
        Some(Self {
            column: Some(id),
            values,
            passing,
            evaluated_rows: table.sampled_rows(),
            is_exact: true,
            stock_selectivity,
        })
    }

    /// A predicate whose outcome is known for every sampled row.
    pub fn exact(passing: Bitmap, stock_selectivity: f64) -> Self {
        let evaluated_rows = passing.len();
        Self {
            column: None,
            values: None,
            passing: Rc::new(passing.into()),
            evaluated_rows,
            is_exact: true,
            stock_selectivity,
        }
    }
}

impl Hash for Predicate {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let Self { column, values, passing, evaluated_rows, is_exact, stock_selectivity } = self;
        (column, values, passing, evaluated_rows, is_exact, stock_selectivity.to_bits()).hash(state);
    }
}

/// A conjunction of predicates.
pub struct Filter {
    predicates: Vec<Predicate>,
    sampled_rows: usize,
    key: OnceCell<u64>,
    passing: OnceCell<Bitmap>,
    passing_rows: OnceCell<usize>,
    passing_weight: OnceCell<f64>,
}

impl Hash for Filter {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.key.get_or_init(|| key_of(&self.predicates)).hash(state);
    }
}

impl Filter {
    pub fn new(sampled_rows: usize, predicates: Vec<Predicate>) -> Self {
        let (key, passing, passing_rows, passing_weight) = Default::default();
        Self { predicates, sampled_rows, key, passing, passing_rows, passing_weight }
    }

    pub fn and(&self, predicate: Predicate) -> Self {
        Self::new(self.sampled_rows, self.predicates.iter().cloned().chain([predicate]).collect())
    }

    /// The filter of a view of the first `rows` rows.
    pub fn truncated(&self, rows: usize) -> Self {
        let cut = |predicate: &Predicate| Predicate {
            passing: Rc::new(
                Bitmap::from_words(predicate.passing.words()[..rows.div_ceil(64)].to_vec(), rows).into(),
            ),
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
        let intersection = || {
            let mut narrowest_first: Vec<&Passing> =
                self.predicates.iter().map(|predicate| &*predicate.passing).collect();
            narrowest_first.sort_by_key(|passing| passing.pending_fraction().map(f64::to_bits));
            let mut rows = Bitmap::clone(narrowest_first[0]);
            narrowest_first[1..].iter().for_each(|passing| passing.narrow(&mut rows));
            rows
        };
        match &self.predicates[..] {
            [] => None,
            [only] => Some(&only.passing),
            _ => Some(self.passing.get_or_init(intersection)),
        }
    }

    /// The same, and also `None` if every row passes.
    pub fn passing_unless_all(&self) -> Option<&Bitmap> {
        if self.passes_all() { None } else { self.passing() }
    }

    pub fn to_bitmap(&self) -> Bitmap {
        self.passing().cloned().unwrap_or_else(|| Bitmap::full(self.sampled_rows))
    }

    #[inline]
    pub fn passes(&self, row: usize) -> bool {
        self.passing().is_none_or(|passing| passing.get(row))
    }

    pub fn passing_rows(&self) -> usize {
        if self.predicates.is_empty() {
            return self.sampled_rows;
        }
        *self
            .passing_rows
            .get_or_init(|| cached_count(self, |filter| Some(filter.passing()?.count())).unwrap_or(0))
    }

    pub fn passes_all(&self) -> bool {
        self.passing_rows() == self.sampled_rows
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
        let weigh = |(filter, table): (&Filter, &Table)| {
            let passed =
                kernel::sum_selected(table.order().weights(), filter.passing()?, filter.passing_rows());
            Some(passed / table.order().total_weight() * table.rows())
        };
        *self.passing_weight.get_or_init(|| match self.passing_rows() {
            rows if table.is_whole() || rows == 0 => rows as f64,
            _ if self.passes_all() => table.rows(),
            _ => cached_count((self, table), weigh).unwrap_or(0.0),
        })
    }
}
