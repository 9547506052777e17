//! Conditions on tuples, bound to the columns they read.

use super::batch::Batch;
use crate::filter::Passing;
use crate::graph::{Attribute, Comparison, JoinGraph, NULL_ROW, RowTest, Test};
use crate::synopsis::Codebook;
use crate::util::hash::{mix, uniform};
use crate::util::relation_set::RelationSet;
use std::marker::PhantomData;
use std::rc::Rc;

/// An attribute, read as hashes or as positions.
#[derive(Clone)]
pub struct Operand<T> {
    pub relation: usize,
    pub codebook: Rc<Codebook>,
    reading: PhantomData<T>,
}

impl<T> Operand<T> {
    pub fn new(graph: &JoinGraph, Attribute { relation, column }: Attribute) -> Option<Self> {
        Some(Self { relation, codebook: graph.table(relation).codebook(column)?, reading: PhantomData })
    }
}

impl Operand<u64> {
    /// A function from a row to its value's hash.
    pub fn reader(&self) -> impl Fn(u32) -> Option<u64> {
        let codes = self.codebook.column.codes();
        move |row| if row == NULL_ROW { None } else { self.codebook.hash(codes.get(row as usize)) }
    }
}

impl Operand<f64> {
    /// A function from a row to its value's position, which is NaN for NULL.
    pub fn reader(&self) -> impl Fn(u32) -> f64 {
        let codes = self.codebook.column.codes();
        move |row| if row == NULL_ROW { f64::NAN } else { self.codebook.position(codes.get(row as usize)) }
    }
}

#[derive(Clone)]
pub enum Check {
    Equal(Operand<u64>, Operand<u64>),
    Compare(Operand<f64>, Comparison, Operand<f64>),
    Rows { relation: usize, passing: Rc<Passing>, null_row_passes: bool },
    Opaque(RelationSet, RowTest),
    Guess(f64),
}

impl Check {
    pub fn bind(graph: &JoinGraph, relations: RelationSet, test: &Test) -> Option<Self> {
        Some(match test {
            Test::Equal(left, right) => {
                Check::Equal(Operand::new(graph, *left)?, Operand::new(graph, *right)?)
            }
            Test::Compare(left, comparison, right) => {
                Check::Compare(Operand::new(graph, *left)?, *comparison, Operand::new(graph, *right)?)
            }
            Test::Rows { relation, passing, null_row_passes } => Check::Rows {
                relation: *relation,
                passing: passing.clone(),
                null_row_passes: *null_row_passes,
            },
            Test::Opaque(test, _) => Check::Opaque(relations, test.clone()),
            Test::Guess(selectivity) => Check::Guess(*selectivity),
        })
    }

    /// The relations whose rows the check reads.
    pub fn reads(&self) -> RelationSet {
        match self {
            Check::Equal(left, right) => RelationSet::single(left.relation).with(right.relation),
            Check::Compare(left, _, right) => RelationSet::single(left.relation).with(right.relation),
            Check::Rows { relation, .. } => RelationSet::single(*relation),
            Check::Opaque(relations, _) => *relations,
            Check::Guess(_) => RelationSet::EMPTY,
        }
    }

    /// Tests one tuple, given as an array indexed by relation.
    pub fn passes(&self, rows: &[u32]) -> bool {
        match self {
            Check::Equal(left, right) => {
                are_equal(left.reader()(rows[left.relation]), right.reader()(rows[right.relation]))
            }
            Check::Compare(left, comparison, right) => {
                comparison.holds(left.reader()(rows[left.relation]), right.reader()(rows[right.relation]))
            }
            Check::Rows { relation, passing, null_row_passes } => match rows[*relation] {
                NULL_ROW => *null_row_passes,
                row => passing.get(row as usize),
            },
            Check::Opaque(_, test) => test(rows),
            Check::Guess(selectivity) => {
                uniform(rows.iter().fold(0, |seed, &row| mix(seed ^ u64::from(row)))) < *selectivity
            }
        }
    }

    /// Drops the tuples that fail.
    pub fn apply(&self, batch: &mut Batch, relations: usize) {
        let mut weights = std::mem::take(&mut batch.weights);
        let pairs = |left: usize, right: usize| {
            batch.rows(left).iter().copied().zip(batch.rows(right).iter().copied())
        };
        match self {
            Check::Equal(left, right) => {
                let (left_hash, right_hash) = (left.reader(), right.reader());
                let pairs = pairs(left.relation, right.relation);
                keep(&mut weights, pairs.map(|(left, right)| are_equal(left_hash(left), right_hash(right))));
            }
            Check::Compare(left, comparison, right) => {
                let (left_position, right_position) = (left.reader(), right.reader());
                let pairs = pairs(left.relation, right.relation);
                keep(
                    &mut weights,
                    pairs.map(|(left, right)| comparison.holds(left_position(left), right_position(right))),
                );
            }
            Check::Guess(selectivity) => weights.iter_mut().for_each(|weight| *weight *= selectivity),
            Check::Rows { .. } | Check::Opaque(..) => {
                let mut rows = vec![NULL_ROW; relations];
                let passes = (0..weights.len()).map(|tuple| {
                    batch.fill(tuple, &mut rows);
                    self.passes(&rows)
                });
                keep(&mut weights, passes);
            }
        }
        batch.weights = weights;
        batch.prune();
    }
}

fn are_equal(left: Option<u64>, right: Option<u64>) -> bool {
    left.is_some() && left == right
}

fn keep(weights: &mut [f64], passes: impl Iterator<Item = bool>) {
    weights.iter_mut().zip(passes).for_each(|(weight, passes)| *weight *= f64::from(u8::from(passes)));
}
