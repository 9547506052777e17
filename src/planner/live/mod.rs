//! Walks over the tables' live B-tree indexes, where the synopses have too few matching rows.

mod access;
mod budget;
mod doubt;
mod source;
mod table;
mod values;

use super::part::Part;
use crate::pg::hooks::{in_planner_memory, keep_with_planner_memory};
use crate::pg::planner::{Rel, Root};
use budget::Budget;
use cardest_core::estimate::{Estimate, Method};
use cardest_core::graph::JoinGraph;
use cardest_core::methods::walk::{RowSource, SampledRows, Steps, needing_sampled_rows, walk};
use cardest_core::policy::Policy;
use cardest_core::util::hash::Map;
use cardest_core::util::relation_set::RelationSet;
use doubt::{Change, Doubts, has_unseen_rows, joined_columns};
use source::{ProbedRows, Shared};
use std::cell::RefCell;
use std::rc::Rc;
use table::LiveTable;

/// An estimate is loose if its interval's ends are further apart than this factor.
const LOOSE_WHOLE_JOIN: f64 = 2.0;
/// A sub-plan only has to be ranked among its rivals.
const LOOSE_SUB_PLAN: f64 = 8.0;
/// Rows that no walk met are taken to be this many times fewer than could have been missed.
const UNSEEN_DISCOUNT: f64 = 6.0;

/// A query level. `rels`, `slots` and the graph's relations are numbered alike.
pub struct Request<'a> {
    pub root: Root,
    pub rels: &'a [Rel],
    pub slots: &'a [Vec<Part>],
    pub graph: &'a JoinGraph,
    pub policy: &'a Policy,
}

/// The probes of one query level. What one has read, the next gets for nothing.
struct Probes {
    budget: Budget,
    doubts: Doubts,
    sources: Vec<Option<Rc<ProbedRows>>>,
    shared: Rc<Shared>,
}

thread_local! {
    static LEVELS: RefCell<Map<Root, Rc<RefCell<Probes>>>> = RefCell::default();
}

/// Forgets a level's probes when the planner's memory, which they point into, is released.
struct Ending(Root);

impl Drop for Ending {
    fn drop(&mut self) {
        // The thread's storage is gone if the process is already exiting.
        LEVELS.try_with(|levels| levels.borrow_mut().remove(&self.0)).ok();
    }
}

/// A better estimate of the present rows of `relations`, if `estimate` is loose and probes would pay.
pub fn refine(request: &Request, relations: RelationSet, estimate: Estimate) -> Option<Estimate> {
    let Request { root, slots, policy, .. } = *request;
    if policy.effort.0 == 0.0
        || !policy.allows(Method::Walk)
        || !slots.iter().any(|parts| has_unseen_rows(parts))
    {
        return None;
    }
    let begin = || {
        keep_with_planner_memory(root, Ending(root));
        let budget = Budget::new(root, policy.effort);
        Rc::new(
            Probes {
                budget,
                doubts: Doubts::new(request),
                sources: vec![None; slots.len()],
                shared: Rc::default(),
            }
            .into(),
        )
    };
    let probes = LEVELS.with_borrow_mut(|levels| levels.entry(root).or_insert_with(begin).clone());
    probes.try_borrow_mut().ok()?.refine(request, relations, estimate)
}

impl Probes {
    fn refine(
        &mut self,
        request: &Request,
        relations: RelationSet,
        mut estimate: Estimate,
    ) -> Option<Estimate> {
        let is_whole_join = relations == request.graph.all();
        let is_in_doubt = self.doubts.concern(relations) && (is_whole_join || !self.budget.is_spent());
        if is_in_doubt {
            estimate = self.doubts.widen(request.graph, relations, estimate);
        }
        self.budget.note(relations, estimate.high);
        if !is_in_doubt || estimate.spread() <= if is_whole_join { LOOSE_WHOLE_JOIN } else { LOOSE_SUB_PLAN }
        {
            return None;
        }
        let allowance = self.budget.allowance(relations, is_whole_join)?;

        let mut sources: Vec<Option<Rc<dyn RowSource>>> = vec![None; self.sources.len()];
        let mut has_index = false;
        for relation in relations.iter() {
            let source = self.source(request, relation)?;
            has_index =
                has_index || source.access(&joined_columns(request.graph, relation, relations)).is_some();
            sources[relation] = Some(source);
        }
        let mut steps = Steps(has_index.then_some(allowance)?);
        let walked = walk(request.graph, &sources, relations, &mut steps);
        self.budget.charge(allowance - steps.0);
        let (has_probed, has_missed_rows) =
            (self.shared.has_probed.take(), self.shared.has_missed_rows.take());
        let walked = walked.filter(|_| has_probed)?;
        let refined = match walked.estimate {
            least if has_missed_rows => (least.low > estimate.rows)
                .then_some(Estimate { high: least.high.max(estimate.high), ..least })?,
            found if walked.found => weighed_together(found, estimate),
            empty if walked.is_exact => empty,
            // Skew can hide many rows from walks, so finding none outweighs only a sample's count of cycles.
            ceiling
                if ceiling.high < estimate.rows && self.doubts.is_sampled_cycle(request.graph, relations) =>
            {
                Estimate { rows: (ceiling.high / UNSEEN_DISCOUNT).max(1.0), ..ceiling }
            }
            _ => return None,
        };
        self.budget.note(relations, refined.high);
        Some(refined)
    }

    fn source(&mut self, request: &Request, relation: usize) -> Option<Rc<ProbedRows>> {
        if let Some(source) = &self.sources[relation] {
            return Some(source.clone());
        }
        let Request { root, graph, .. } = *request;
        let parts = &request.slots[relation];
        let sampled = SampledRows::new(graph, relation, &[])?;
        let searchable = sampled.columns().filter_map(|id| {
            let (_, column) = parts[0].columns.iter().find(|column| column.1.id == id)?;
            let values = graph.table(relation).column(id).filter(|values| values.omitted_rows == 0)?;
            Some((id, values, column.value_type.family()))
        });
        let searchable = searchable.collect();
        let open = || {
            LiveTable::new(root, request.rels[relation], &parts[0], sampled.columns(), request.policy.effort)
        };
        let is_probed = has_unseen_rows(parts) && !needing_sampled_rows(graph).contains(relation);
        let live = is_probed.then(|| in_planner_memory(root, open)).flatten().map(Into::into);
        // On an inner side, the graph's filter has been thinned by what could not be evaluated.
        let is_thinned = graph.special_joins.iter().any(|join| join.right.contains(relation));
        let scale = if is_thinned { parts[0].growth } else { parts[0].scale() };
        let source = ProbedRows {
            sampled,
            scale,
            change: Change::of(parts),

            searchable,
            live,
            shared: self.shared.clone(),
        };
        Some(self.sources[relation].insert(source.into()).clone())
    }
}

/// The mean of two estimates' logarithms, each weighted by its precision. It is named after the surer.
fn weighed_together(walked: Estimate, sampled: Estimate) -> Estimate {
    let [own, other] =
        [walked, sampled].map(|estimate| (estimate.high.max(1.0) / estimate.low.max(0.5)).ln().powi(2));
    if walked.low == walked.high {
        return walked;
    }
    let share = other / (own + other);
    let blend = |own: f64, other: f64| own.max(1.0).powf(share) * other.max(1.0).powf(1.0 - share);
    Estimate {
        rows: blend(walked.rows, sampled.rows),
        low: blend(walked.low, sampled.low),
        high: blend(walked.high, sampled.high),
        method: if share > 0.5 { walked.method } else { sampled.method },
    }
}
