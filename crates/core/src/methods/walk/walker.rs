//! One run over a query: nested loops, of which it takes every turn or a random few.

use super::query::{Binding, Query, Scan, Variable};
use super::source::{Spent, Steps};
use crate::util::hash::Map;
use crate::value::ColumnId;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use smallvec::SmallVec;
use std::rc::Rc;

/// Keeps a partitioned run over a large table from using up the budget before it ends.
const MAX_BLOCKS: u64 = 512;

/// How many turns of each loop a run takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Breadth {
    /// One candidate of each scan and one branch of each union: the basic estimator.
    One,
    /// One candidate from each block of this many, and every branch: the partitioned estimator.
    Blocks(u64),
    /// Everything, which counts exactly.
    All,
}

/// How a run came to the current bindings.
#[derive(Clone, Copy)]
struct Path {
    breadth: Breadth,
    /// One over the chance of coming this way.
    weight: f64,
}

impl Path {
    fn times(self, weight: f64) -> Self {
        Self { weight: self.weight * weight, ..self }
    }
}

enum Halt {
    Spent,
    /// The search for any one answer is over.
    Found,
}

impl From<Spent> for Halt {
    fn from(_: Spent) -> Self {
        Halt::Spent
    }
}

type Flow = Result<(), Halt>;
/// What is left to do with each answer.
type Rest<'r, 'q> = &'r mut dyn FnMut(&mut Walker<'q>, Path) -> Flow;

/// A sampled row, named by its source's address and its number.
type SampledRow = (usize, u64);

pub struct Walker<'q> {
    query: &'q Query,
    bindings: Vec<Binding>,
    rng: SmallRng,
    pub steps: Steps,
    /// Whether any lookup saw only a sample of its rows.
    pub met_sample: bool,
    /// The fewest candidates in such a sample that a scan without a key began from.
    pub starting_sample: Option<u64>,
    /// The sampled rows under the current bindings, each with the chance that a sample would lack it.
    sampled: Vec<(SampledRow, f64)>,
    /// The same for all answers so far, with the weight that went through each row.
    credit: Map<SampledRow, (f64, f64)>,
    credited: f64,
}

impl<'q> Walker<'q> {
    /// The query's variables are below `variables`.
    pub fn new(query: &'q Query, variables: usize, seed: u64, steps: usize) -> Self {
        Self {
            query,
            bindings: vec![Binding::Unbound; variables],
            rng: SmallRng::seed_from_u64(seed),
            steps: Steps(steps),
            met_sample: false,
            starting_sample: None,
            sampled: Vec::new(),
            credit: Map::default(),
            credited: 0.0,
        }
    }

    /// An unbiased estimate of the query's rows or, if the budget ran out, the part of it found by then.
    pub fn run(&mut self, breadth: Breadth) -> Result<f64, f64> {
        let mut rows = 0.0;
        let flow = self.visit(self.query, Path { breadth, weight: 1.0 }, &mut |walker, path| {
            rows += path.weight;
            walker.credited += path.weight;
            for &(row, miss_chance) in &walker.sampled {
                walker.credit.entry(row).or_insert((0.0, miss_chance)).0 += path.weight;
            }
            Ok(())
        });
        flow.map(|()| rows).map_err(|_| rows)
    }

    /// The relative variance that comes of walking samples rather than tables. More runs do not lessen it.
    pub fn sample_variance(&self) -> f64 {
        let mut terms: Vec<f64> =
            self.credit.values().map(|(weight, miss)| (weight / self.credited).powi(2) * miss).collect();
        // The map's order depends on addresses, and rounding must not.
        terms.sort_unstable_by(f64::total_cmp);
        terms.iter().sum()
    }

    fn visit(&mut self, query: &'q Query, path: Path, rest: Rest<'_, 'q>) -> Flow {
        match query {
            Query::Scan(scan) => self.scan(scan, path, rest),
            Query::Join(parts) => self.join(parts, path, rest),
            Query::Union(branches) if path.breadth == Breadth::One && !branches.is_empty() => {
                let chosen = self.rng.random_range(0..branches.len());
                self.visit(&branches[chosen], path.times(branches.len() as f64), rest)
            }
            Query::Union(branches) | Query::Cases(branches) => {
                branches.iter().try_for_each(|branch| self.visit(branch, path, rest))
            }
            Query::NotExists(query) if !self.has_answer(query)? => rest(self, path),
            Query::Filter(test) if test(&self.bindings) => rest(self, path),
            Query::NotExists(_) | Query::Filter(_) => Ok(()),
            Query::Bind(variable, value) => {
                let Some(value) = value(&self.bindings) else { return Ok(()) };
                self.with_bindings(&[(*variable, value)], path, rest)
            }
        }
    }

    fn join(&mut self, parts: &'q [Query], path: Path, rest: Rest<'_, 'q>) -> Flow {
        let Some((first, others)) = parts.split_first() else { return rest(self, path) };
        self.visit(first, path, &mut |walker, path| walker.join(others, path, rest))
    }

    fn scan(&mut self, scan: &'q Scan, path: Path, rest: Rest<'_, 'q>) -> Flow {
        self.steps.spend(1)?;
        let mut key: SmallVec<[(ColumnId, u64); 4]> = SmallVec::new();
        let mut free: SmallVec<[(ColumnId, Variable); 4]> = SmallVec::new();
        for &(column, variable) in &scan.columns {
            match self.bindings[variable] {
                Binding::Unbound => free.push((column, variable)),
                Binding::Null => return Ok(()),
                Binding::Value(hash) => key.push((column, hash)),
            }
        }
        let candidates = scan.source.find(&key, &mut self.steps)?;
        self.met_sample |= !candidates.is_complete;
        let count = candidates.numbers.end - candidates.numbers.start;
        if key.is_empty() && !candidates.is_complete {
            self.starting_sample = Some(self.starting_sample.map_or(count, |fewest| fewest.min(count)));
        }
        let blocks = match path.breadth {
            Breadth::One => count.min(1),
            Breadth::Blocks(size) => count.div_ceil(size).min(MAX_BLOCKS),
            Breadth::All => count,
        };
        for block in 0..blocks {
            self.steps.spend(1)?;
            let (start, end) = (block * count / blocks, (block + 1) * count / blocks);
            let chosen = if end - start == 1 { start } else { self.rng.random_range(start..end) };
            let candidate = candidates.numbers.start + chosen;
            let Some(fetched) = scan.source.fetch(&key, candidate, &mut self.steps)? else { continue };
            let values = free
                .iter()
                .map(|&(column, variable)| (variable, scan.source.hash(fetched.row, column).into()));
            let row = scan.row.map(|variable| (variable, Binding::Value(fetched.row)));
            let values: SmallVec<[(Variable, Binding); 4]> = values.chain(row).collect();

            let depth = self.sampled.len();
            if !candidates.is_complete {
                let miss_chance = (1.0 - 1.0 / fetched.weight).abs().min(1.0);
                self.sampled.push(((Rc::as_ptr(&scan.source).addr(), fetched.row), miss_chance));
            }
            let path = path.times((end - start) as f64 * fetched.weight);
            let flow = self.with_bindings(&values, path, rest);
            self.sampled.truncate(depth);
            flow?;
        }
        Ok(())
    }

    /// Goes on with `values` bound, unless one of them contradicts an earlier binding.
    fn with_bindings(&mut self, values: &[(Variable, Binding)], path: Path, rest: Rest<'_, 'q>) -> Flow {
        let Some((&(variable, value), others)) = values.split_first() else { return rest(self, path) };
        let before = self.bindings[variable];
        if before != Binding::Unbound && (before != value || value == Binding::Null) {
            return Ok(());
        }
        self.bindings[variable] = value;
        let flow = self.with_bindings(others, path, rest);
        self.bindings[variable] = before;
        flow
    }

    /// Searches exhaustively, since a guess here would bias the count. An answer that stands for less than
    /// one row exists with that chance.
    fn has_answer(&mut self, query: &'q Query) -> Result<bool, Spent> {
        let start = Path { breadth: Breadth::All, weight: 1.0 };
        let flow = self.visit(query, start, &mut |walker, path| {
            if path.weight > walker.rng.random() { Err(Halt::Found) } else { Ok(()) }
        });
        match flow {
            Ok(()) => Ok(false),
            Err(Halt::Found) => Ok(true),
            Err(Halt::Spent) => Err(Spent),
        }
    }
}
