//! Draws independent, uniformly distributed rows of a join without running it.

use super::agm::Cover;
use super::cycles::{Cycles, Spans};
use super::plan::{KeyedRows, Planner, Step};
use super::workspace::{Array, Workspace};
use cardest_core::graph::hypergraph::ClassSet;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use std::cell::Cell;

const FIRST_ATTEMPTS: usize = 1 << 12;
/// Listing takes a look-up for each unit of work, and an attempt several.
const LISTING_WORK_PER_ATTEMPT: usize = 4;
/// How many rows the consumer may refuse in succession.
const MAX_REFUSALS: usize = 20_000_000;

/// Receives rows of the join, as one row number for each relation.
pub trait Consumer {
    /// Whether the row belongs to the join. Keys may be hashes, and there may be other conditions.
    fn accepts(&mut self, rows: &[u32]) -> bool;
    fn emit(&mut self, rows: &[u32]);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// As many rows were emitted as were asked for.
    Complete,
    Empty,
    /// The consumer accepts too few of the rows for sampling to find them.
    Refused,
    /// The number of rows is beyond the range of `f64`.
    TooLarge,
}

/// How the cycles of a join are sampled. An acyclic join needs neither way, and rejects nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strategy {
    /// Degree-based rejection sampling: the attempts for a row are within AGM over the join's size.
    Degrees,
    /// Draws a row of a spanning tree, and keeps it if it closes the cycles. Often far better, with no
    /// such guarantee.
    SpanningTree,
}

pub struct JoinSampler<'a> {
    workspace: &'a dyn Workspace,
    inputs: &'a [KeyedRows],
    cycles: Cycles,
    cover: Cover,
    /// What follows a choice of the cycles' keys.
    after_keys: Vec<Step>,
    spanning_tree: Vec<Step>,
    /// The one that rejects less.
    pub strategy: Strategy,
    /// By class.
    keys: [u32; ClassSet::CAPACITY],
    /// By relation.
    rows: Vec<u32>,
}

impl<'a> JoinSampler<'a> {
    /// Takes time and space about linear in the inputs. `None` if there are more than 64 of them.
    pub fn new(workspace: &'a dyn Workspace, inputs: &'a [KeyedRows]) -> Option<Self> {
        let mut planner = (inputs.len() <= ClassSet::CAPACITY).then(|| Planner::new(workspace, inputs))?;
        let ears = planner.remove_ears();
        let (cycles, mut after_keys) = planner.index_cycles()?;
        let cover = cycles.cover(&planner.hypergraph, planner.remaining);
        let mut spanning_tree = planner.break_cycles();
        let unforeseen = spanning_tree.iter().filter(|step| !step.is_foreseen);
        let tree_attempts: f64 = unforeseen.map(|step| step.trie.max_leaf_weight).product();
        let by_tree = tree_attempts <= cycles.attempts_per_row(&cover);
        after_keys.extend_from_slice(&ears);
        spanning_tree.extend(ears);
        Some(Self {
            workspace,
            inputs,
            cycles,
            cover,
            after_keys,
            spanning_tree,
            strategy: if by_tree { Strategy::SpanningTree } else { Strategy::Degrees },
            keys: [0; ClassSet::CAPACITY],
            rows: vec![0; inputs.len()],
        })
    }

    /// Emits `wanted` rows, drawn with replacement.
    ///
    /// Drawing alternates with attempts to list the whole join, each with twice the work of the last.
    /// So a join that is empty, or nearly so, costs a constant times the work of listing it.
    pub fn sample(&mut self, mut wanted: usize, seed: u64, consumer: &mut impl Consumer) -> Outcome {
        let weights = || self.spanning_tree.iter().map(|step| step.trie.total_weight());
        if weights().any(|weight| weight == 0.0) {
            return Outcome::Empty;
        }
        if !weights().all(f64::is_finite) {
            return Outcome::TooLarge;
        }
        let random = &mut SmallRng::seed_from_u64(seed);
        let (mut attempts, mut refusals) = (FIRST_ATTEMPTS, 0);
        while wanted > 0 {
            let wanted_before = wanted;
            for _ in 0..attempts {
                self.workspace.check_interrupts();
                if wanted == 0 || refusals > MAX_REFUSALS {
                    return if wanted == 0 { Outcome::Complete } else { Outcome::Refused };
                }
                match self.attempt(random).map(|()| consumer.accepts(&self.rows)) {
                    Some(true) => {
                        consumer.emit(&self.rows);
                        (wanted, refusals) = (wanted - 1, 0);
                    }
                    Some(false) => refusals += 1,
                    None => {}
                }
            }
            let emitted = wanted_before - wanted;
            let is_slow = emitted < attempts / 16 && wanted > 2 * emitted;
            if is_slow && let Some(listed) = self.list(attempts * LISTING_WORK_PER_ATTEMPT, consumer) {
                return self.draw_listed(&listed, wanted, random, consumer);
            }
            attempts *= 2;
        }
        Outcome::Complete
    }

    fn attempt(&mut self, random: &mut SmallRng) -> Option<()> {
        let steps = match self.strategy {
            Strategy::SpanningTree => &self.spanning_tree,
            Strategy::Degrees => {
                bind_cycles(
                    &self.after_keys,
                    &self.cycles.draw_uniformly(&self.cover, random)?,
                    &mut self.keys,
                );
                &self.after_keys
            }
        };
        for Step { relation, key, trie, is_foreseen } in steps {
            let span = trie.find(key.iter().map(|&class| self.keys[class]))?;
            if !is_foreseen && random.random::<f64>() * trie.max_leaf_weight >= trie.weight(span) {
                return None;
            }
            self.rows[*relation] = trie.row(trie.draw(span, random.random()));
            bind_row(&self.inputs[*relation], self.rows[*relation], &mut self.keys);
        }
        Some(())
    }

    /// All accepted rows one after the other, or `None` if that takes more than `budget` steps.
    fn list(&self, budget: usize, consumer: &mut impl Consumer) -> Option<Array<u32>> {
        let work = Cell::new(0);
        let proceed = || {
            self.workspace.check_interrupts();
            (work.replace(work.get() + 1) < budget).then_some(())
        };
        let (mut keys, mut rows, mut listed) = (self.keys, self.rows.clone(), Array::new(self.workspace));
        let mut keep = |rows: &[u32]| {
            if consumer.accepts(rows) {
                listed.extend(self.workspace, rows);
            }
        };
        self.cycles.enumerate(0, &self.cycles.roots()?, &proceed, &mut |spans| {
            bind_cycles(&self.after_keys, spans, &mut keys);
            self.list_steps(&self.after_keys, &mut keys, &mut rows, &proceed, &mut keep)
        })?;
        Some(listed)
    }

    fn list_steps(
        &self,
        steps: &[Step],
        keys: &mut [u32],
        rows: &mut [u32],
        proceed: &impl Fn() -> Option<()>,
        keep: &mut impl FnMut(&[u32]),
    ) -> Option<()> {
        let Some((Step { relation, key, trie, .. }, rest)) = steps.split_first() else {
            keep(rows);
            return Some(());
        };
        for entry in trie.find(key.iter().map(|&class| keys[class])).map_or(0..0, |span| span.start..span.end)
        {
            proceed()?;
            rows[*relation] = trie.row(entry);
            bind_row(&self.inputs[*relation], rows[*relation], keys);
            self.list_steps(rest, keys, rows, proceed, keep)?;
        }
        Some(())
    }

    fn draw_listed(
        &self,
        listed: &[u32],
        wanted: usize,
        random: &mut SmallRng,
        consumer: &mut impl Consumer,
    ) -> Outcome {
        if listed.is_empty() {
            return Outcome::Empty;
        }
        let width = self.inputs.len();
        for _ in 0..wanted {
            self.workspace.check_interrupts();
            consumer.emit(&listed[random.random_range(0..listed.len() / width) * width..][..width]);
        }
        Outcome::Complete
    }
}

/// The first steps are those of the cycles' relations, in the order of `spans`.
fn bind_cycles(steps: &[Step], spans: &Spans, keys: &mut [u32]) {
    for (step, span) in steps.iter().zip(spans) {
        step.key
            .iter()
            .enumerate()
            .for_each(|(depth, &class)| keys[class] = step.trie.key(depth, span.start));
    }
}

fn bind_row(input: &KeyedRows, row: u32, keys: &mut [u32]) {
    input.keys.iter().for_each(|(class, column)| keys[*class] = column[row as usize]);
}
