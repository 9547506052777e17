//! What the synopses of all rows say about one predicate, and about two together.

use super::belief::Belief;
use super::evidence::Evidence;
use crate::filter::{Passing, Predicate, ValueSet};
use crate::sketch::{Bounds, ColumnSketch};
use crate::synopsis::Table;
use crate::util::hash::{HASH_RANGE, hash_integer};
use crate::value::{ColumnId, Kind, float_to_ordered};
use std::rc::Rc;

/// The least error of a pair histogram whose counts a merge has divided among cells.
const REBINNED_SPREAD: f64 = 0.15;

/// One predicate of a conjunction, or a group of them.
pub struct Term {
    pub passing: Rc<Passing>,
    pub passing_rows: usize,
    pub belief: Belief,
    pub is_group: bool,
    sketched: Option<Sketched>,
}

struct Sketched {
    column: ColumnId,
    sketch: Rc<ColumnSketch>,
    cell_fractions: Vec<f64>,
    /// The selectivity by the histogram alone.
    selectivity: f64,
}

impl Term {
    pub fn group(passing: Rc<Passing>, belief: Belief) -> Self {
        Self { passing_rows: passing.count(), passing, belief, is_group: true, sketched: None }
    }

    /// `evidence` tells what the sample says of the predicate, given how many sampled rows pass it.
    pub fn new(table: &Table, predicate: &Predicate, evidence: impl FnOnce(usize) -> Evidence) -> Self {
        let mut term = Self { is_group: false, ..Self::group(predicate.passing.clone(), Belief::exact(1.0)) };
        let known = predicate.column.zip(predicate.values.as_ref());
        if table.is_whole() && predicate.is_exact && known.is_some() {
            term.belief = Belief::exact(term.passing_rows as f64 / table.rows());
            return term;
        }
        let mut counted = None;
        if let Some((column, values)) = known {
            if let Some(sketch) =
                ColumnSketch::of(table, column).filter(|sketch| sketch.histogram.rows() > 0.0)
            {
                let histogram = &sketch.histogram;
                let fractions = histogram.fractions(values);
                let bounds = histogram.count(&fractions).scaled(1.0 / histogram.rows());
                counted = Some(Belief::counted(bounds, noise(table, &sketch)));
                let cell_fractions = histogram.cell_fractions(&fractions);
                term.sketched = Some(Sketched { column, sketch, cell_fractions, selectivity: bounds.likely });
            }
            if counted.is_none_or(|belief| belief.spread > 0.0) {
                counted = by_degrees(table, column, values, counted).or(counted);
            }
        }
        let evidence = evidence(term.passing_rows);
        let belief = counted.unwrap_or_else(|| Belief::stock(predicate.stock_selectivity, &evidence));
        term.belief = belief.revised(&evidence);
        term
    }

    /// The selectivity of both terms, if a pair histogram covers their columns.
    pub fn with(&self, other: &Term, table: &Table) -> Option<Belief> {
        let (a, b) = (self.sketched.as_ref()?, other.sketched.as_ref()?);
        let ordered = |a: &Sketched, b: &Sketched| {
            let pair = a.sketch.pair(b.column, &b.sketch)?;
            Some((pair.count(&a.cell_fractions, &b.cell_fractions), pair.is_exact()))
        };
        let (bounds, is_exact) = ordered(a, b).or_else(|| ordered(b, a))?;
        let Bounds { low, likely, high } = bounds.scaled(1.0 / a.sketch.histogram.rows());
        // The sample and the degrees may have corrected what the histograms made of each term.
        let correction =
            self.belief.likely * other.belief.likely / (a.selectivity * b.selectivity).max(1e-300);
        let high = high.min(self.belief.high).min(other.belief.high);
        let bounds = Bounds { low: low.min(high), likely: (likely * correction).max(low).min(high), high };
        let belief = Belief::counted(bounds, noise(table, &a.sketch));
        let rebinned = Belief::guess(belief.likely, belief.spread.max(REBINNED_SPREAD));
        Some(if is_exact { belief } else { rebinned })
    }
}

/// The variance, for each unit of selectivity, that comes from counting only a fraction of the rows.
fn noise(table: &Table, sketch: &ColumnSketch) -> f64 {
    (sketch.histogram.stride() / sketch.histogram.rows() - 1.0 / table.rows()).max(0.0)
}

/// A list of values of a join key, from the degrees that were counted for them.
fn by_degrees(
    table: &Table,
    column: ColumnId,
    values: &ValueSet,
    otherwise: Option<Belief>,
) -> Option<Belief> {
    /// The error of a degree outside the AKMV: that of a frequent key, or else one from the sample.
    const UNCOUNTED_SPREAD: f64 = 0.5;
    let points = values.points().filter(|_| table.has_degrees(&[column]) && !table.manifest.extrapolated)?;
    let (kind, index) = (table.manifest.column(column)?.kind, table.key_index(&[column])?);
    let find = index.finder();
    let (mut counted, mut uncounted, mut uncounted_keys) = (0.0, 0.0, 0.0);
    for position in points {
        let hash = hash_of_position(kind, position)?;
        let slot = find(hash);
        if hash >= index.known_below {
            uncounted += index.degree(slot).max(1.0) / table.rows();
            uncounted_keys += 1.0;
        } else if slot != index.absent() {
            counted += index.degree(slot) / table.rows();
        }
    }
    if uncounted_keys == 0.0 {
        return Some(Belief::exact(counted.min(1.0)));
    }
    let max_degree = table.manifest.key(&[column])?.max_degree as f64;
    let belief = Belief::guess(counted + uncounted, UNCOUNTED_SPREAD * uncounted / (counted + uncounted))
        .within(counted, counted + uncounted_keys * max_degree / table.rows());
    Some(otherwise.map_or(belief, |other| belief.within(other.low, other.high)))
}

/// The hash of the only value at `position`, if the core can tell it.
fn hash_of_position(kind: Kind, position: f64) -> Option<u64> {
    let is_whole_below = |limit: u64| position.fract() == 0.0 && position.abs() < limit as f64;
    match kind {
        Kind::Integer => is_whole_below(1 << f64::MANTISSA_DIGITS).then(|| hash_integer(position as i64)),
        Kind::Float => position.is_finite().then(|| hash_integer(float_to_ordered(position))),
        Kind::Text | Kind::Opaque => is_whole_below(HASH_RANGE).then_some(position as u64),
        Kind::Decimal => None,
    }
}
