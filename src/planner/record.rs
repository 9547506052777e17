//! Records what was estimated while one statement is planned, for `cardest_explain` and `cardest_estimate`.

use super::level::Level;
use super::statement::{Planning, Tier};
use crate::pg::errors::guard::check_stack;
use crate::pg::nodes::query::Query;
use crate::pg::planner::{Rel, Root, Source};
use crate::watch::choice::{self, Purpose, planning_for};
use cardest_core::auto::Spent;
use cardest_core::estimate::{Estimate, Reason, Verdict};
use cardest_core::util::hash::Map;
use cardest_core::watch::Side;
use std::cell::RefCell;

/// A scan or a join: its query level, in the order that levels are met, and its range table indexes.
pub type NodeId = (usize, Vec<usize>);

#[derive(Clone)]
pub struct Entry {
    pub rows: f64,
    pub verdict: Verdict,
    pub upper_bound: Option<f64>,
    /// See `Level::describe_guesses`.
    pub guesses: Vec<u8>,
    pub spent: Option<Spent>,
}

#[derive(Default)]
pub struct Record {
    pub entries: Map<NodeId, Entry>,
    /// For each range table entry that a plan can scan: its own place, then that of each relation that
    /// it is a part of, out to the top level.
    pub lineages: Map<usize, Vec<(usize, usize)>>,
    /// The rows that go into the top level's LIMIT, if it has one.
    pub result: Option<Entry>,
    pub decision: Option<(Side, Reason)>,
}

struct Recorder {
    query: Query,
    roots: Vec<Root>,
    /// The estimate of each level's last step after its joins.
    results: Map<Root, Estimate>,
    /// The places whose bound is wanted, since a bound takes passes over the samples.
    bounded: Vec<NodeId>,
    record: Record,
}

thread_local! {
    static RECORDER: RefCell<Option<Recorder>> = const { RefCell::new(None) };
}

pub fn is_active() -> bool {
    choice::obstacle().is_none()
}

/// Records the planning of `query` that `plan` does. The whole query's bound is always recorded.
pub fn record<T>(
    query: Query,
    purpose: Purpose,
    bounded: Vec<NodeId>,
    plan: impl FnOnce() -> T,
) -> (T, Record) {
    struct Restore(Option<Recorder>);
    impl Drop for Restore {
        fn drop(&mut self) {
            RECORDER.set(self.0.take());
        }
    }
    let recorder =
        Recorder { query, roots: Vec::new(), results: Map::default(), bounded, record: Record::default() };
    let _restore = Restore(RECORDER.replace(Some(recorder)));
    let planned = planning_for(purpose, plan);
    (planned, RECORDER.take().map(|recorder| recorder.record).unwrap_or_default())
}

/// Looks at what `record` has so far.
#[cfg(feature = "pg18")]
pub fn so_far<T>(look: impl FnOnce(&Record) -> T) -> Option<T> {
    RECORDER.with_borrow(|recorder| Some(look(&recorder.as_ref()?.record)))
}

/// Runs `note` if the planner is at the statement being recorded, and not at one that is planned meanwhile.
fn with_recorder(note: impl FnOnce(&mut Recorder)) {
    if RECORDER.with_borrow(|recorder| {
        recorder.as_ref().is_some_and(|recorder| Some(recorder.query) == choice::statement())
    }) && let Some(mut recorder) = RECORDER.take()
    {
        note(&mut recorder);
        RECORDER.set(Some(recorder));
    }
}

fn node_of(recorder: &mut Recorder, root: Root, rel: Rel) -> NodeId {
    (recorder.number(root), rel.relations().filter(|&index| root.rel(index).is_some()).collect())
}

/// Makes room for a closer count.
pub fn forget_relation(root: Root, rel: Rel) {
    with_recorder(|recorder| {
        let node = node_of(recorder, root, rel);
        recorder.record.entries.remove(&node);
    });
}

pub fn note_relation(root: Root, rel: Rel, verdict: Verdict, level: Option<&Level>) {
    with_recorder(|recorder| {
        let node = node_of(recorder, root, rel);
        if !recorder.record.entries.contains_key(&node) {
            let upper_bound = recorder.bounded.contains(&node).then(|| upper_bound(root, &node.1)).flatten();
            let is_cheap = || is_active() && Planning::of(root).is_cheap(root);
            let (verdict, spent) = match (level, verdict) {
                (Some(level), Ok(estimate)) => {
                    let (reported, spent) = level.report(rel, estimate);
                    (Ok(reported), Some(spent))
                }
                _ => (verdict, is_cheap().then_some(Spent { tier: 1, steps: 0 })),
            };
            let guesses = level.map(|level| level.describe_guesses(rel)).unwrap_or_default();
            recorder
                .record
                .entries
                .insert(node, Entry { rows: rel.rows, verdict, upper_bound, guesses, spent });
        }
    });
}

pub fn note_result(root: Root, estimate: Estimate) {
    with_recorder(|recorder| recorder.results.extend([(root, estimate)]));
}

pub fn note_finished(root: Root) {
    with_recorder(|recorder| {
        recorder.trace(root, &[]);
        recorder.record.decision = choice::decision();
        recorder.record.result = recorder.result_of(root);
    });
}

fn upper_bound(root: Root, relations: &[usize]) -> Option<f64> {
    let planning = Planning::of(root);
    let (Tier::Cheap(joined, _) | Tier::Counted(joined, _)) =
        is_active().then(|| planning.tier(root).ok())??;
    let (set, tree) = (joined.numbering.set_of(relations.iter().copied())?, &joined.tree);
    planning.ask(root, || Ok(planning.estimation.join(tree).pipeline.borrow().upper_bound(set))).ok()?
}

impl Recorder {
    fn number(&mut self, root: Root) -> usize {
        self.roots.iter().position(|&known| known == root).unwrap_or_else(|| {
            self.roots.push(root);
            self.roots.len() - 1
        })
    }

    fn trace(&mut self, root: Root, outside: &[(usize, usize)]) {
        check_stack();
        let number = self.number(root);
        for rel in root.rels() {
            let within = [rel.index()].into_iter().chain(rel.top_parents()).map(|index| (number, index));
            let lineage: Vec<_> = within.chain(outside.iter().copied()).collect();
            rel.subroot().into_iter().for_each(|subroot| self.trace(subroot, &lineage));
            self.record.lineages.insert(root.entry_identity(rel), lineage);
        }
        if root.parent().is_none() {
            root.subplan_roots().for_each(|subroot| self.trace(subroot, &[]));
        }
    }

    fn result_of(&mut self, root: Root) -> Option<Entry> {
        check_stack();
        let (query, rels) = (root.query(), root.base_rels().collect::<Vec<_>>());
        let node = (self.number(root), rels.iter().map(|rel| rel.index()).collect());
        let joined =
            match (&rels[..], self.record.entries.get(&node).cloned()) {
                (&[only], Some(Entry { verdict: Err(_), .. }))
                    if only.restrictions().next().is_none()
                        && let Source::Subquery(subroot) = root.source(only) =>
                {
                    if subroot.query().has_limit() { None } else { self.result_of(subroot) }
                }
                (_, entry) => entry.map(|entry| Entry { upper_bound: upper_bound(root, &node.1), ..entry }),
            };
        let is_bounded = !query.hasTargetSRFs && query.groupingSets.is_null();
        // An aggregate without groups has a row even if the join has none.
        let least = f64::from(query.aggregates());
        let upper_bound =
            joined.as_ref().and_then(|joined| is_bounded.then_some(joined.upper_bound?.max(least)));
        let guesses = joined.as_ref().map(|joined| joined.guesses.clone()).unwrap_or_default();
        match self.results.get(&root) {
            Some(&estimate) => {
                Some(Entry { rows: estimate.rows, verdict: Ok(estimate), upper_bound, guesses, spent: None })
            }
            None if query.aggregates() || query.distinct_on().is_some() || !is_bounded => Some(Entry {
                rows: 1.0,
                verdict: Err("groups that cannot be counted from the samples"),
                upper_bound,
                guesses,
                spent: None,
            }),
            None => joined,
        }
    }
}
