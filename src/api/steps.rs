//! The scans and joins of a plan, and what was estimated for each.

use crate::pg::errors::guard::check_stack;
use crate::pg::executor::statement::PlanNode;
use crate::pg::values::text::ServerText;
use crate::planner::record::{Entry, NodeId, Record};
use cardest_core::auto::Spent;

fn method(entry: Option<&Entry>) -> Vec<u8> {
    match entry {
        Some(Entry { verdict: Ok(estimate), guesses, .. }) => {
            [estimate.method.name().as_bytes(), guesses].concat()
        }
        Some(Entry { verdict: Err(reason), .. }) => format!("stock: {reason}").into(),
        None => "stock".into(),
    }
}

/// A scan or a join of the plan.
pub struct Step {
    pub node: &'static str,
    pub aliases: Vec<ServerText>,
    pub position: Option<NodeId>,
    pub rows: f64,
    pub actual_rows: Option<f64>,
}

pub struct Estimates {
    pub stock_rows: Option<f64>,
    pub low: Option<f64>,
    pub high: Option<f64>,
    pub upper_bound: Option<f64>,
    pub method: Vec<u8>,
    /// Whether the node yields a fraction of its relation: on each probe of a nested loop, or in each parallel worker.
    pub is_fraction: bool,
    pub spent: Option<Spent>,
}

impl Estimates {
    /// For a node of `rows` rows, which is `fraction` of what was estimated.
    pub fn of(entry: Option<&Entry>, rows: f64, fraction: f64) -> Self {
        let estimate = entry.and_then(|entry| entry.verdict.ok()).map(|estimate| estimate.scaled(fraction));
        let upper_bound = entry.and_then(|entry| entry.upper_bound);
        Self {
            stock_rows: None,
            low: estimate.map(|estimate| estimate.low.floor().min(rows)),
            high: estimate
                .map(|estimate| estimate.high.ceil().min(upper_bound.unwrap_or(f64::INFINITY)).max(rows)),
            upper_bound,
            method: method(entry),
            is_fraction: fraction < 1.0,
            spent: entry.and_then(|entry| entry.spent),
        }
    }
}

impl Step {
    /// From the records of our planning and of PostgreSQL's.
    pub fn estimates(&self, ours: &Record, stock: &Record) -> Estimates {
        let [ours, stock] = [ours, stock].map(|record| record.entries.get(self.position.as_ref()?));
        let fraction = ours.map_or(1.0, |entry| self.rows / entry.rows.max(1.0));
        let stock_rows = stock.map(|entry| (entry.rows * fraction).round().max(1.0));
        Estimates { stock_rows, ..Estimates::of(ours, self.rows, fraction) }
    }
}

/// Those of `node` and below it, inputs first.
pub fn steps_of(node: &PlanNode, record: &Record) -> Vec<Step> {
    let mut steps = Vec::new();
    list_steps(node, record, &mut steps);
    steps
}

/// Lists the steps under `node`, inputs first, and returns the scans that feed it.
fn list_steps<'a>(node: &'a PlanNode, record: &Record, steps: &mut Vec<Step>) -> Vec<&'a (usize, Vec<u8>)> {
    check_stack();
    node.subplans.iter().for_each(|subplan| drop(list_steps(subplan, record, steps)));
    let below: Vec<_> = node.children.iter().flat_map(|child| list_steps(child, record, steps)).collect();
    let scans = node.scanned.as_ref().map_or(below, |scanned| vec![scanned]);
    if let Some(name) = node.name {
        let mut aliases: Vec<ServerText> = scans.iter().map(|scan| ServerText(scan.1.clone())).collect();
        aliases.sort_unstable();
        aliases.dedup();
        let lineages: Option<Vec<_>> = scans.iter().map(|scan| record.lineages.get(&scan.0)).collect();
        let position = lineages.and_then(|lineages| position_of(&lineages, record));
        steps.push(Step { node: name, aliases, position, rows: node.rows, actual_rows: node.actual_rows });
    }
    scans
}

/// The relation that the scans make up, in the innermost query level that has them all.
fn position_of(lineages: &[&Vec<(usize, usize)>], record: &Record) -> Option<NodeId> {
    let levels = lineages.first()?.iter().map(|step| step.0);
    let candidates =
        levels.flat_map(|level| [(level, false), (level, true)]).filter_map(|(level, as_parents)| {
            let index = |lineage: &&Vec<(usize, usize)>| {
                let mut within = lineage.iter().filter(|step| step.0 == level).map(|step| step.1);
                if as_parents { within.next_back() } else { within.next() }
            };
            let mut indexes: Vec<usize> = lineages.iter().map(index).collect::<Option<_>>()?;
            indexes.sort_unstable();
            indexes.dedup();
            Some((level, indexes))
        });
    candidates.into_iter().find(|node| record.entries.contains_key(node))
}
