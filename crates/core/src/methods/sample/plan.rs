//! The order in which a batch visits the relations, and how it finds the matches in each.

use super::batch::Batch;
use super::check::{Check, Operand};
use crate::graph::{JoinGraph, JoinKind, NULL_ROW};
use crate::synopsis::{KeyIndex, Link, ValueIndex};
use crate::util::hash::{combine, hash_key};
use crate::util::relation_set::RelationSet;
use std::ops::Range;
use std::rc::Rc;

pub struct Plan {
    pub root: usize,
    pub steps: Vec<Step>,
    /// Whether only the distinct tuples matter, and not how often each occurs.
    pub is_grouping: bool,
}

pub struct Step {
    pub action: Action,
    /// The relations whose rows are needed after this step.
    pub live: RelationSet,
    /// The factor by which the step would change the count if everything were independent.
    pub expected_factor: f64,
}

pub enum Action {
    Join(Join),
    Check(Check),
    /// `steps` find the matches of a tuple among the relations of `right`.
    Special {
        kind: JoinKind,
        right: RelationSet,
        steps: Vec<Step>,
    },
}

pub struct Join {
    pub relation: usize,
    pub access: Access,
    /// Whether a row of another key may stand in for a missing one. It may not if it is later compared
    /// with rows that came before it.
    pub imputes_rows: bool,
}

pub enum Access {
    /// Every row matches.
    Scan,
    Key(Rc<KeyIndex>, Probe),
    Range(RangeProbe),
}

/// Where a tuple's key comes from.
pub enum Probe {
    /// One relation has all of it. Without a link, its index is the very one that is probed.
    Linked {
        relation: usize,
        index: Rc<KeyIndex>,
        link: Option<Link>,
    },
    Hashed(Vec<Operand<u64>>),
}

impl Probe {
    /// The slot of each tuple's key in `target`, and the chance that an unknown key matches.
    pub fn slots(&self, target: &KeyIndex, batch: &Batch) -> (Vec<u32>, f64) {
        match self {
            Probe::Linked { relation, index, link } => {
                let (slot_of_row, absent) = (index.slot_of_row(), index.absent());
                let rows = batch.rows(*relation).iter();
                let slots: Vec<u32> = rows.map(|&row| slot_of_row.get(row).unwrap_or(absent)).collect();
                match link {
                    Some(link) => (Link::translate(index, target, &slots), link.unknown_match_rate),
                    None => (slots, 1.0),
                }
            }
            Probe::Hashed(operands) => {
                let mut hashes: Vec<Option<u64>> = Vec::new();
                for (position, operand) in operands.iter().enumerate() {
                    let column = batch.rows(operand.relation).iter().copied().map(operand.reader());
                    if position == 0 {
                        hashes.extend(column);
                    } else {
                        hashes
                            .iter_mut()
                            .zip(column)
                            .for_each(|(key, next)| *key = key.zip(next).map(|(a, b)| combine(a, b)));
                    }
                }
                let (slots, absent) = (target.find_all(&hashes), target.absent());
                let up_to = |limit: u32| slots.iter().filter(|&&slot| slot < limit).count() as f64;
                let match_rate = (up_to(absent) + 0.01) / (up_to(absent + 1) + 1.0);
                (slots, match_rate)
            }
        }
    }

    /// The slot of one tuple's key, given as an array indexed by relation.
    pub fn slot(&self, target: &KeyIndex, rows: &[u32]) -> u32 {
        match self {
            Probe::Linked { relation, .. } if rows[*relation] == NULL_ROW => target.absent(),
            Probe::Linked { relation, index, link } => {
                let slot = index.slot_of_row().at(rows[*relation]);
                if link.is_some() { Link::translator(index, target)(slot) } else { slot }
            }
            Probe::Hashed(operands) => {
                let hash = hash_key(operands.iter().map(|operand| operand.reader()(rows[operand.relation])));
                hash.map_or(target.absent(), |hash| target.find(hash))
            }
        }
    }

    /// Whether each tuple is sure to find its own row, which says nothing of the key's other rows.
    pub fn finds_itself(&self) -> bool {
        matches!(self, Probe::Linked { link: None, .. })
    }

    pub fn reads(&self) -> RelationSet {
        match self {
            Probe::Linked { relation, .. } => RelationSet::single(*relation),
            Probe::Hashed(operands) => operands.iter().map(|operand| operand.relation).collect(),
        }
    }
}

/// Finds the rows whose value in one column lies between values of the tuple.
pub struct RangeProbe {
    pub index: Rc<ValueIndex>,
    pub column: Operand<f64>,
    pub bounds: Vec<Bound>,
}

pub struct Bound {
    pub operand: Operand<f64>,
    pub is_upper: bool,
    pub is_strict: bool,
}

impl RangeProbe {
    /// The matching entries of `ValueIndex::rows`, given the tuple's row of each relation.
    pub fn range(&self, row_of: impl Fn(usize) -> u32) -> Range<u32> {
        let (codebook, dictionary) = (&self.column.codebook, &self.column.codebook.column.dictionary);
        let (mut low, mut high) = (0, dictionary.len() as usize);
        for bound in &self.bounds {
            let limit = bound.operand.reader()(row_of(bound.operand.relation));
            if limit.is_nan() {
                return 0..0;
            }
            let includes_equal = bound.is_upper != bound.is_strict;
            let is_before = |value: f64| value < limit || includes_equal && value == limit;
            let before = dictionary.first_code(|code| is_before(codebook.position(code))) as usize - 1;
            if bound.is_upper { high = high.min(before) } else { low = low.max(before) }
        }
        let starts = self.index.starts();
        starts[low + 1]..starts[high.max(low) + 1]
    }
}

impl Access {
    pub fn reads(&self) -> RelationSet {
        match self {
            Access::Scan => RelationSet::EMPTY,
            Access::Key(_, probe) => probe.reads(),
            Access::Range(probe) => probe.bounds.iter().map(|bound| bound.operand.relation).collect(),
        }
    }
}

impl Plan {
    /// The count if all filters and joins were independent.
    pub fn independent_rows(&self, graph: &JoinGraph) -> f64 {
        self.steps
            .iter()
            .fold(graph.relations[self.root].passing_weight(), |rows, step| rows * step.expected_factor)
    }

    pub fn calls_database(&self) -> bool {
        fn any_opaque(steps: &[Step]) -> bool {
            steps.iter().any(|step| match &step.action {
                Action::Check(check) => matches!(check, Check::Opaque(..)),
                Action::Special { steps, .. } => any_opaque(steps),
                Action::Join(_) => false,
            })
        }
        any_opaque(&self.steps)
    }
}

/// Sets `live` and `imputes_rows` from the last step back. Returns what is live before the first.
pub fn trace_liveness(steps: &mut [Step], mut live: RelationSet, compared: &mut RelationSet) -> RelationSet {
    for step in steps.iter_mut().rev() {
        step.live = live;
        let reads = match &mut step.action {
            Action::Join(join) => {
                join.imputes_rows = !compared.contains(join.relation);
                live = live.without(join.relation);
                join.access.reads()
            }
            Action::Check(check) => check.reads(),
            Action::Special { kind, right, steps } => {
                let after = if *kind == JoinKind::Left { live } else { RelationSet::EMPTY };
                live = (live | trace_liveness(steps, after, compared)) - *right;
                RelationSet::EMPTY
            }
        };
        // An inequality holds as often for an imputed row as for the true row; an equality does not.
        if reads.len() > 1 && matches!(step.action, Action::Join(_) | Action::Check(Check::Equal(..))) {
            *compared |= reads;
        }
        live |= reads;
    }
    live
}
