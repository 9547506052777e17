//! A relation of the query as sampled rows: one filtered table, or several that together make it up.

use crate::store::synopsis::{Columns, Synopsis};
use cardest_core::auto::{Assumed, Input, Policy, scan_all};
use cardest_core::estimate::Estimate;
use cardest_core::filter::Predicate;
use cardest_core::util::bitmap::Bitmap;
use std::ops::{Deref, DerefMut};
use std::rc::Rc;

/// The most fragments that one relation may have.
pub const MAX_FRAGMENTS: usize = 16;

/// An input of the estimators, with what ties it to the query and to its table.
#[derive(Clone)]
pub struct Fragment {
    pub input: Input,
    /// By the attribute numbers of the query's relation, and only those that the user may read.
    pub columns: Columns,
    /// The synopsis, if the fragment is all of one table's.
    pub synopsis: Option<Rc<Synopsis>>,
}

impl Deref for Fragment {
    type Target = Input;

    fn deref(&self) -> &Input {
        &self.input
    }
}

impl DerefMut for Fragment {
    fn deref_mut(&mut self) -> &mut Input {
        &mut self.input
    }
}

impl Fragment {
    pub fn restricted(&self, predicate: Predicate) -> Fragment {
        let mut restricted = self.clone();
        restricted.relation.filter = self.relation.filter.and(predicate).into();
        restricted
    }

    /// The same table with only `rows`, which were derived from the passing ones.
    pub fn reduced_to(&self, rows: Bitmap) -> Fragment {
        let share = rows.count() as f64 / self.relation.filter.passing_rows().max(1) as f64;
        let is_exact = self.relation.is_exact();
        let mut reduced = self.restricted(Predicate { is_exact, ..Predicate::exact(rows, share) });
        reduced.assumed.is_provable &= is_exact && self.assumed.unevaluated == 1.0;
        Fragment { synopsis: None, ..reduced }
    }

    /// Notes that the latest predicate had to guess at so many rows, all of which may pass.
    pub fn allow_for_unknown_rows(&mut self, rows: f64) {
        if rows > 0.0 {
            self.assumed.headroom *= 1.0 + rows / self.relation.passing_weight().max(1.0);
            self.assumed.is_guessed = true;
        }
    }

    pub fn with_growth(mut self, growth: f64) -> Fragment {
        self.assumed = Assumed { growth, ..self.assumed };
        self
    }

    pub fn is_certainly_empty(&self) -> bool {
        self.relation.is_exact() && self.relation.filter.passing_rows() == 0
    }
}

pub fn total(fragments: &[Fragment], policy: &Policy) -> Option<Estimate> {
    scan_all(fragments.iter().map(|fragment| &fragment.input), policy)
}
