//! A relation of the query as sampled rows: one filtered table, or several that together make it up.

use crate::pg::calls::MAX_NODES;
use crate::pg::nodes::expr::{Expr, Var};
use crate::pg::planner::Rel;
use crate::store::synopsis::{Columns, StoredExpression, Synopsis};
use cardest_core::auto::{Assumed, Input, Policy, scan_all};
use cardest_core::estimate::Estimate;
use cardest_core::filter::Predicate;
use cardest_core::graph::Relation;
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
    /// Whether it has only the rows that a policy or a view shows. Nothing else of its table may then be read.
    pub is_private: bool,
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
    /// The expression with a column of the synopsis for each part of it that the analysis has computed.
    pub fn with_stored_expressions(&self, rel: Rel, expr: Expr) -> Expr {
        let Some(synopsis) = self.synopsis.as_ref().filter(|synopsis| !synopsis.expressions().is_empty())
        else {
            return expr;
        };
        if expr.as_var().is_some() || expr.nodes().nth(MAX_NODES).is_some() {
            return expr;
        }
        let stored = stored_expressions(rel, synopsis).filter(|stored| self.columns.get(stored.0).is_some());
        let pair = |(column, stored): (i16, &StoredExpression)| {
            (
                stored.expr().of_relation(rel.index()),
                stored.expr().as_column(Var { relation: rel.index(), column }),
            )
        };
        expr.without_placeholders().replacing(&stored.map(pair).collect::<Vec<_>>())
    }

    /// The same table before any restriction.
    pub fn unfiltered(&self) -> Fragment {
        let assumed = Assumed { unevaluated: 1.0, headroom: 1.0, is_guessed: false, ..self.assumed };
        Fragment {
            input: Input { relation: Relation::unfiltered(self.relation.table.clone()), assumed },
            ..self.clone()
        }
    }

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

/// The synopsis's expressions, numbered as if they were columns after the relation's last.
pub fn stored_expressions(rel: Rel, synopsis: &Synopsis) -> impl Iterator<Item = (i16, &StoredExpression)> {
    (rel.max_attr + 1..).zip(synopsis.expressions())
}

pub fn total(fragments: &[Fragment], policy: &Policy) -> Option<Estimate> {
    scan_all(fragments.iter().map(|fragment| &fragment.input), policy)
}
