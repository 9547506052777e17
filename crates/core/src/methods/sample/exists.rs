//! Whether each tuple has a match, for semi, anti and outer joins.

use super::batch::Batch;
use super::narrowed::Narrowed;
use super::plan::{Access, Action, Join, Step};
use super::run::Run;
use crate::graph::{JoinGraph, JoinKind, NULL_ROW};
use crate::synopsis::DEGREE_CLASSES;
use crate::util::hash::{Map, mix};
use std::rc::Rc;

/// The rows that one tuple's search may visit, on average over a full batch.
const ROWS_PER_TUPLE: usize = 64;
const DATABASE_CALL_ROWS: usize = 16;

/// What the search for one tuple saw among the rows of the first relation.
#[derive(Clone, Copy, Default)]
struct Outcome {
    /// Counted up to two.
    matches: u8,
    seen: f64,
    /// Candidates in the table that were not sampled, or not reached.
    unseen: f64,
    class: usize,
}

struct Search<'a> {
    graph: &'a JoinGraph,
    narrowed: Vec<Option<Rc<Narrowed>>>,
    rows: Vec<u32>,
    work: usize,
}

/// The steps that a tuple must still pass: those of one side of an outer join, and then those that follow it.
#[derive(Clone, Copy)]
struct Remaining<'a>(&'a [Step], Option<&'a Remaining<'a>>);

impl Run<'_> {
    /// The chance that each tuple has a match: 0 or 1 where all its candidates could be seen.
    pub fn match_chances(&mut self, steps: &[Step], batch: &Batch) -> Vec<f64> {
        let first = steps.iter().position(|step| matches!(step.action, Action::Join(_))).unwrap_or(0);
        let (guards, Some((Step { action: Action::Join(join), .. }, rest))) =
            (&steps[..first], steps[first..].split_first())
        else {
            return vec![0.0; batch.len()];
        };
        let relations = self.graph.relations.len();
        let mut search = Search {
            graph: self.graph,
            narrowed: vec![None; relations],
            rows: vec![NULL_ROW; relations],
            work: 0,
        };
        self.prepare(steps, batch.len(), &mut search);
        let allowance = ROWS_PER_TUPLE * self.tuples / batch.len().max(1);
        let slots =
            if let Access::Key(index, probe) = &join.access { Some(probe.slots(index, batch)) } else { None };
        let mut by_slot: Map<u32, Outcome> = Map::default();
        let mut outcomes = Vec::with_capacity(batch.len());
        for tuple in 0..batch.len() {
            batch.fill(tuple, &mut search.rows);
            search.work = allowance;
            let slot = slots.as_ref().map(|slots| slots.0[tuple]);
            outcomes.push(match slot {
                _ if !search.finds(Remaining(guards, None)) => Outcome::default(),
                Some(slot) if rest.is_empty() => {
                    *by_slot.entry(slot).or_insert_with(|| search.examine(join, Some(slot), rest))
                }
                _ => search.examine(join, slot, rest),
            });
            self.was_limited |= search.work == 0;
        }
        let evidence = outcomes.iter().filter(|outcome| outcome.matches > 0).count();
        self.note_sampling(join.relation, evidence);
        let mut chances =
            chances(&outcomes, self.graph.relations[join.relation].selectivity(), rest.is_empty());
        if let (Some((slots, match_rate)), Access::Key(index, _)) = (slots, &join.access) {
            let unknown = chances.iter_mut().zip(slots).filter(|pair| pair.1 == index.unknown());
            unknown.for_each(|(chance, _)| *chance *= match_rate);
        }
        let guessed =
            chances.iter().map(|chance| chance * (1.0 - chance)).sum::<f64>() / chances.len().max(1) as f64;
        self.synopsis_variance += guessed / 4.0;
        chances
    }

    fn prepare(&mut self, steps: &[Step], tuples: usize, search: &mut Search) {
        for step in steps {
            match &step.action {
                Action::Join(Join { relation, access: Access::Key(index, _), .. }) => {
                    search.narrowed[*relation] =
                        self.narrowed(*relation, index, 8 * tuples.max(self.tuples / 2));
                }
                Action::Special { steps, .. } => self.prepare(steps, tuples, search),
                _ => {}
            }
        }
    }
}

/// An unseen row of a key without a match is taken to match as often as the last seen row did among
/// keys whose other rows all failed. That allows for matches that cluster in some keys.
fn chances(outcomes: &[Outcome], selectivity: f64, is_filter_only: bool) -> Vec<f64> {
    /// How many observations the filter's own selectivity counts for.
    const PRIOR_ROWS: f64 = 0.25;
    let partial = || outcomes.iter().filter(|outcome| outcome.unseen > 0.0 && outcome.seen > 0.0);
    let singles = partial().filter(|outcome| outcome.matches == 1).count() as f64;
    let failures: f64 = partial().filter(|outcome| outcome.matches == 0).map(|outcome| outcome.seen).sum();
    let prior = if is_filter_only { selectivity } else { selectivity / 2.0 };
    let rate = (singles + PRIOR_ROWS * prior) / (singles + failures + PRIOR_ROWS);
    let chance = |outcome: &Outcome, rate: f64| match outcome.matches {
        0 if outcome.unseen == 0.0 => 0.0,
        0 => 1.0 - (1.0 - rate).max(0.0).powf(outcome.unseen),
        _ => 1.0,
    };
    let mut by_class = [(0.0, 0.0); DEGREE_CLASSES];
    for outcome in outcomes.iter().filter(|outcome| outcome.seen > 0.0) {
        by_class[outcome.class].0 += chance(outcome, rate);
        by_class[outcome.class].1 += 1.0;
    }
    let is_certain = is_filter_only && selectivity >= 1.0;
    let estimate = |outcome: &Outcome| match by_class[outcome.class] {
        _ if outcome.seen > 0.0 || outcome.unseen == 0.0 => chance(outcome, rate),
        _ if is_certain => 1.0,
        (matched, keys) => (matched + PRIOR_ROWS * chance(outcome, prior)) / (keys + PRIOR_ROWS),
    };
    outcomes.iter().map(estimate).collect()
}

impl Search<'_> {
    fn examine(&mut self, join: &Join, slot: Option<u32>, rest: &[Step]) -> Outcome {
        let table = self.graph.table(join.relation);
        let wanted = if table.is_whole() { 1 } else { 2 };
        let (matches, visited, listed) = self.visit(join, slot, Remaining(rest, None), wanted);
        let reached = if matches == wanted || listed == 0 { 1.0 } else { visited as f64 / listed as f64 };
        let (sampled, degree, class) = match (&join.access, slot) {
            (Access::Key(index, _), Some(slot)) => {
                let class = index
                    .imputation
                    .as_ref()
                    .map_or(0, |imputation| imputation.masses(index.starts())(slot).class);
                (index.range(slot).len() as f64, index.degree(slot), class as usize)
            }
            _ => (listed as f64, listed as f64 * table.rows() / table.sampled_rows().max(1) as f64, 0),
        };
        // A row compared with itself is no evidence on the key's other rows.
        let is_itself = matches!(&join.access, Access::Key(_, probe) if probe.finds_itself())
            && matches == 0
            && sampled > 0.0;
        let seen = sampled * reached;
        Outcome {
            matches,
            seen: (seen - f64::from(is_itself)).max(0.0),
            unseen: (degree - seen).max(0.0),
            class,
        }
    }

    /// Looks for `wanted` rows that `rest` can extend. Returns the rows found, visited and listed.
    fn visit(&mut self, join: &Join, slot: Option<u32>, rest: Remaining, wanted: u8) -> (u8, usize, usize) {
        let filter = &self.graph.relations[join.relation].filter;
        let narrowed = self.narrowed[join.relation].clone();
        let entries = match (&join.access, slot, &narrowed) {
            (Access::Key(..), Some(slot), Some(narrowed)) => {
                let (start, len) = narrowed.span(slot);
                start..start + len
            }
            (Access::Key(index, _), Some(slot), None) => index.range(slot),
            (Access::Range(probe), ..) => probe.range(|relation| self.rows[relation]),
            _ => 0..self.graph.table(join.relation).sampled_rows() as u32,
        };
        let (count, mut matches, mut visited) = (entries.len(), 0, 0);
        while matches < wanted && visited < count && self.work > 0 {
            let entry = entries.start + visited as u32;
            let row = match (&join.access, &narrowed) {
                (Access::Key(..), Some(narrowed)) => narrowed.rows[entry as usize],
                (Access::Key(index, _), None) => index.rows().at(entry),
                (Access::Range(probe), _) => probe.index.rows()[entry as usize],
                (Access::Scan, _) => entry,
            };
            self.rows[join.relation] = row;
            self.work -= 1;
            visited += 1;
            matches += u8::from(filter.passes(row as usize) && self.finds(rest));
        }
        (matches, visited, count)
    }

    /// Whether `steps` can extend the tuple in `rows`.
    fn finds(&mut self, Remaining(steps, following): Remaining) -> bool {
        let Some((step, rest)) = steps.split_first() else {
            return following.is_none_or(|&next| self.finds(next));
        };
        let rest = Remaining(rest, following);
        match &step.action {
            Action::Check(check) => {
                let calls = usize::from(matches!(check, super::check::Check::Opaque(..)));
                self.work = self.work.saturating_sub(calls * DATABASE_CALL_ROWS);
                check.passes(&self.rows) && self.finds(rest)
            }
            Action::Join(join) => {
                let slot = if let Access::Key(index, probe) = &join.access {
                    Some(probe.slot(index, &self.rows))
                } else {
                    None
                };
                self.visit(join, slot, rest, 1).0 > 0
                    || slot.is_some_and(|slot| self.finds_imputed_row(join, slot, rest))
            }
            Action::Special { kind, right, steps } => {
                if self.finds(Remaining(steps, None)) {
                    return match kind {
                        JoinKind::Semi => self.finds(rest),
                        JoinKind::Anti => false,
                        // What follows may reject the first match, and accept another.
                        JoinKind::Left | JoinKind::Full => self.finds(Remaining(steps, Some(&rest))),
                    };
                }
                right.iter().for_each(|relation| self.rows[relation] = NULL_ROW);
                *kind != JoinKind::Semi && self.finds(rest)
            }
        }
    }

    fn finds_imputed_row(&mut self, join: &Join, slot: u32, rest: Remaining) -> bool {
        let Access::Key(index, _) = &join.access else { return false };
        let Some(imputation) = &index.imputation else { return false };
        let mass = imputation.masses(index.starts())(slot);
        let pool = imputation.pool(mass.class as usize);
        let seed = self.rows.iter().fold(u64::from(slot), |seed, &row| mix(seed ^ u64::from(row)));
        let candidates = pool.iter().cycle().skip(seed as usize % pool.len().max(1));
        candidates.take((mass.missing.round() as usize).min(self.work)).any(|&row| {
            self.rows[join.relation] = row;
            self.work = self.work.saturating_sub(1);
            self.graph.relations[join.relation].filter.passes(row as usize) && self.finds(rest)
        })
    }
}
