//! Counts a join by carrying weighted rows through the samples, one relation at a time.
//!
//! A batch starts as the passing rows of a root relation. A relation that nothing later depends on
//! passes a message: each tuple's weight is multiplied by its key's count of passing rows. Any other
//! relation extends the tuples, and when that yields too many they are drawn in proportion to their
//! weight. The count is exact if the tables are whole and nothing had to be drawn.

mod batch;
mod check;
mod draw;
mod exists;
mod first_rows;
mod groups;
mod imputation;
mod join;
mod messages;
mod narrowed;
mod plan;
mod planner;
mod run;
mod tally;
mod tuples;

pub use first_rows::FirstRows;
pub use groups::{first_row_of_each_group, unseen_groups};
pub use tally::scan;
pub use tuples::{Order, Tuples};

use crate::estimate::{Counted, Effort, Estimate, Estimator, Method, Work};
use crate::graph::{Attribute, JoinGraph, JoinKind};
use crate::heuristics::counting::{FEW_ROWS, PRECISION_DECAY, RIVAL_ADVANTAGE, SURPRISE};
use crate::heuristics::tiers::{GROUPING_TUPLES, MAX_ROOTS};
use crate::util::bitmap::Bitmap;
use crate::util::relation_set::RelationSet;
use batch::Batch;
use messages::Messages;
use plan::Plan;
use planner::{Goal, Planner};
use run::Run;
use std::cell::Cell;
use std::rc::Rc;
use tally::Tally;

/// The work when the query's cost sets no limit, at the default effort. The whole join feeds everything above
/// it, so it gets more than a sub-plan, which only has to be ranked among its rivals.
const WHOLE_JOIN: Work = Work { first: 192, most: 49_152, precision: 0.13, roots: 1 };
/// The errors of a sample come on top of those of drawing, and its table is large enough to repay more.
const SAMPLED_JOIN: Work = Work { first: 2048, most: 32_768, precision: 0.06, roots: MAX_ROOTS };
const SUB_PLAN: Work = Work { first: 32, most: 128, precision: 0.6, roots: 1 };
/// Fewer tuples show no spread.
const MIN_TUPLES: usize = 16;
/// Bounds memory at any effort.
const MAX_TUPLES: usize = 1 << 21;
/// A call into the database costs as much as many tuples do.
const OPAQUE_TUPLES: usize = 16_384;
/// Each full join doubles the work.
const MAX_FULL_JOINS: usize = 3;

struct Count {
    estimate: Estimate,
    tally: Tally,
}

pub struct Sample {
    graph: Rc<JoinGraph>,
    effort: Effort,
    messages: Messages,
    /// The steps taken so far.
    steps: Cell<usize>,
}

impl Sample {
    pub fn new(graph: Rc<JoinGraph>, effort: Effort) -> Self {
        Self { graph, effort, messages: Messages::default(), steps: Cell::new(0) }
    }

    fn run(&self, plan: &Plan, tuples: usize, seed: u64) -> Run<'_> {
        let most =
            if plan.calls_database() { self.effort.scale(OPAQUE_TUPLES).min(MAX_TUPLES) } else { MAX_TUPLES };
        Run::new(&self.graph, &self.messages, tuples.min(most).max(MIN_TUPLES), seed)
    }

    /// The product of the counts of the pieces that nothing joins together.
    fn count_pieces(&self, relations: RelationSet, work: impl Fn(RelationSet) -> Work) -> Option<Estimate> {
        let mut product = Estimate::exact(1.0, Method::Sample);
        for piece in self.graph.components(relations) {
            product = product.times(match piece.only() {
                Some(relation) if self.graph.is_equi_join(piece) => {
                    tally::scan(&self.graph.relations[relation])
                }
                _ => self.count_connected(piece, work(piece))?,
            });
        }
        Some(product)
    }

    /// A full join is a left join plus the right side's unmatched rows, so each one splits the count.
    fn count_connected(&self, relations: RelationSet, work: Work) -> Option<Estimate> {
        let joins = self.graph.special_joins.iter().enumerate();
        let full: Vec<usize> = joins
            .filter(|(_, join)| join.kind == JoinKind::Full && join.is_within(relations))
            .map(|(index, _)| index)
            .collect();
        if full.len() > MAX_FULL_JOINS {
            return None;
        }
        let mut total = Estimate::exact(0.0, Method::Sample);
        for variant in 0..1usize << full.len() {
            let reversed =
                full.iter().enumerate().filter(|(bit, _)| variant >> bit & 1 == 1).map(|(_, &join)| join);
            let planner = Planner::new(&self.graph, relations, Goal::Count, &reversed.collect::<Vec<_>>())?;
            total = total.plus(self.consult_roots(&planner, work, self.graph.seed(relations))?);
        }
        Some(total)
    }

    /// Each root sees sampled tables differently, since only its own rows need no imputation. So several are
    /// counted, until one is precise, and weighed by their precision.
    fn consult_roots(&self, planner: &Planner, work: Work, seed: u64) -> Option<Estimate> {
        if work.roots == 1 {
            return Some(self.refine(planner.plans(), work, seed)?.estimate);
        }
        let mut counts: Vec<Count> = Vec::new();
        for plan in planner.plans().take(work.roots) {
            counts.extend(self.refine([plan].into_iter(), work, seed));
            // One root can look twice as sure as it is, since it cannot see how its imputed rows err.
            if counts.last().is_some_and(|count| count.tally.total_error() <= work.precision / 2.0) {
                break;
            }
        }
        let supported = counts.iter().filter(|count| count.tally.is_supported()).map(|count| count.estimate);
        supported.reduce(Estimate::blended).or(Some(counts.first()?.estimate))
    }

    /// Tries larger batches until one is precise enough. The second and third also try other roots.
    fn refine(&self, mut plans: impl Iterator<Item = Plan>, work: Work, seed: u64) -> Option<Count> {
        let (mut plan, mut best) = (plans.next()?, None::<Tally>);
        let (mut tuples, mut precision) = (work.first, work.precision);
        for attempt in 0u64.. {
            let run = |plan: &Plan, tuples| {
                let tally = self.run(plan, tuples, seed ^ attempt << 58).count(plan);
                self.steps.update(|steps| steps + tally.steps);
                tally
            };
            if let Some(earlier) = &best {
                if let Some(rival) = (attempt <= 2).then(|| plans.next()).flatten() {
                    let tally = run(&rival, tuples);
                    if tally.is_final(precision) {
                        // Stopping at the first count that looks precise would favour runs that missed the heavy tuples.
                        let (latest, are_drawn) = (tally.estimate(), tally.is_drawn() && earlier.is_drawn());
                        return Some(Count {
                            estimate: if are_drawn { latest.blended(earlier.estimate()) } else { latest },
                            tally,
                        });
                    }
                    if tally.relative_error() < RIVAL_ADVANTAGE * earlier.relative_error() {
                        plan = rival;
                    }
                }
                (tuples, precision) = ((4 * tuples).min(work.most), precision * PRECISION_DECAY);
            }
            let mut tally = run(&plan, tuples);
            let is_surprise =
                attempt == 0 && tally.is_drawn_below(plan.independent_rows(&self.graph) / SURPRISE);
            if is_surprise {
                tally = tally.distrusted();
            }
            // Another root settles a surprise in whole tables. In sampled ones it stays, and invites a probe.
            let is_last = tuples >= work.most && !(is_surprise && tally.is_of_whole_tables());
            if best.insert(tally).is_final(precision) || is_last {
                break;
            }
        }
        best.map(|tally| Count { estimate: tally.estimate(), tally })
    }

    /// About `tuples` of the rows of `relation` that take part in the join of `relations`, with their weights.
    pub fn rows_of(&self, relations: RelationSet, relation: usize, tuples: usize) -> Option<Vec<(u32, f64)>> {
        let piece = self.graph.components(relations).into_iter().find(|piece| piece.contains(relation))?;
        let plan = self.plan(piece, Goal::Rows(RelationSet::single(relation)))?;
        let batch = self.run(&plan, tuples, piece.0).tuples_of(&plan);
        let rows = batch.rows(relation).iter().copied().zip(batch.weights.iter().copied());
        Some(rows.filter(|row| row.0 != crate::graph::NULL_ROW).collect())
    }

    /// The sampled rows of `relation` that take part in the join of `relations`, if all could be found.
    pub fn surviving_rows(&self, relations: RelationSet, relation: usize) -> Option<Bitmap> {
        let rows = self.rows_of(relations, relation, self.effort.scale(4 * GROUPING_TUPLES))?;
        let mut surviving = Bitmap::empty(self.graph.table(relation).sampled_rows());
        rows.iter().for_each(|row| surviving.set(row.0 as usize, true));
        let is_complete = rows.iter().all(|row| row.1 <= 1.0) && !rows.is_empty();
        is_complete.then_some(surviving)
    }

    /// About `tuples` weighted tuples of the whole join, with their rows of the relations in `kept`.
    pub fn tuples(&self, kept: RelationSet, tuples: usize) -> Option<Tuples> {
        let all = self.graph.all();
        let plan = self.plan(all, Goal::Tuples(kept))?;
        let (run, batch) = self.paired_tuples(&plan, kept, tuples, all.0);
        Some(Tuples {
            rows: all.iter().map(|relation| batch.rows(relation).to_vec()).collect(),
            is_exact: !run.was_limited && run.synopsis_variance == 0.0,
            weights: batch.weights,
            group_weights: Vec::new(),
        })
    }

    /// Tuples whose values of the relations in `read` are compared. An imputed row has another key, and would pair values
    /// that never meet. So it serves only where the samples have too few rows in common.
    fn paired_tuples(&self, plan: &Plan, read: RelationSet, tuples: usize, seed: u64) -> (Run<'_>, Batch) {
        let run = |unimputed| {
            let mut run = self.run(plan, tuples, seed);
            run.unimputed = unimputed;
            let batch = run.tuples_of(plan);
            (run, batch)
        };
        let is_paired = read.len() > 1 && read.iter().any(|relation| !self.graph.table(relation).is_whole());
        let paired = is_paired.then(|| run(read)).filter(|found| found.1.len() >= FEW_ROWS.min(tuples / 4));
        paired.unwrap_or_else(|| run(RelationSet::EMPTY))
    }

    fn plan(&self, relations: RelationSet, goal: Goal) -> Option<Plan> {
        let has_full_join = self
            .graph
            .special_joins
            .iter()
            .any(|join| join.kind == JoinKind::Full && join.is_within(relations));
        if has_full_join {
            return None;
        }
        Planner::new(&self.graph, relations, goal, &[])?.plans().next()
    }
}

impl Estimator for Sample {
    fn groups(&mut self, relations: RelationSet, attributes: &[Attribute]) -> Option<Estimate> {
        let mut product = Estimate::exact(1.0, Method::Sample);
        for piece in self.graph.components(relations) {
            let in_piece: Vec<Attribute> =
                attributes.iter().copied().filter(|a| piece.contains(a.relation)).collect();
            if !in_piece.is_empty() {
                let grouped: RelationSet = in_piece.iter().map(|a| a.relation).collect();
                let plan = self.plan(piece, Goal::Rows(grouped))?;
                let (_, batch) =
                    self.paired_tuples(&plan, grouped, self.effort.scale(GROUPING_TUPLES), piece.0);
                product = product.times(groups::count(&self.graph, &batch, &in_piece)?);
            }
        }
        Some(product)
    }

    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        Some(self.count(relations, None)?.estimate)
    }

    fn count(&mut self, relations: RelationSet, work: Option<Work>) -> Option<Counted> {
        let unlimited = |piece: RelationSet| {
            let is_sampled = piece.iter().any(|relation| !self.graph.table(relation).is_whole());
            let work = match self.graph.components(self.graph.all()).contains(&piece) {
                true if is_sampled => SAMPLED_JOIN,
                true => WHOLE_JOIN,
                false => SUB_PLAN,
            };
            Work { first: self.effort.scale(work.first), most: self.effort.scale(work.most), ..work }
        };
        self.steps.set(0);
        let estimate = self.count_pieces(relations, |piece| work.unwrap_or_else(|| unlimited(piece)))?;
        Some(Counted { estimate, steps: self.steps.get() })
    }
}
