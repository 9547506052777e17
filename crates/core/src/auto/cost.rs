//! What a query will cost, in microseconds, and so what its planning is worth.
//!
//! PostgreSQL's own cost will not do: it is of counts that may be wrong, and prices a cached page as one on a disk. This
//! model is rough, and never chooses a plan.

use crate::heuristics::costs::{
    COMPARED_PAIR_MICROS, FETCH_MICROS, JOINED_ROW_MICROS, PAGE_MICROS, PROBE_MICROS, SCANNED_ROW_MICROS,
};
use crate::util::relation_set::RelationSet;

/// The ways to read one relation.
#[derive(Clone, Default)]
pub struct Paths {
    pub pages: f64,
    pub rows: f64,
    /// The rows that its best index fetches for its own restrictions. All of them if no index helps.
    pub indexed_rows: f64,
}

impl Paths {
    /// The cost of reading it alone, if at least `rows` rows pass.
    pub fn cost(&self, rows: f64) -> f64 {
        self.scan_cost().min(PROBE_MICROS + self.indexed_rows.max(rows) * FETCH_MICROS)
    }

    pub fn scan_cost(&self) -> f64 {
        self.pages * PAGE_MICROS + self.rows * SCANNED_ROW_MICROS
    }
}

/// The cost of looking `probes` keys up in an index, which has `rows` rows for them.
pub fn of_probes(probes: f64, rows: f64) -> f64 {
    probes * PROBE_MICROS + rows * FETCH_MICROS
}

/// The joins that the planner has chosen.
pub struct Plan {
    pub relations: RelationSet,
    /// `None` for a scan, and for anything else whose inputs are not known.
    pub join: Option<Box<PlannedJoin>>,
}

pub struct PlannedJoin {
    pub method: JoinMethod,
    /// Whether it returns each outer row once at most.
    pub adds_no_rows: bool,
    pub outer: Plan,
    pub inner: Plan,
}

#[derive(Clone, Copy, PartialEq)]
pub enum JoinMethod {
    /// A hash or a merge join.
    OnePass,
    /// A nested loop that looks its inner rows up.
    Probes,
    /// A nested loop that compares every pair.
    Pairs,
}

impl Plan {
    /// The scans and the joins whose rows it reads or makes, each after its inputs.
    pub fn steps(&self) -> Vec<&Plan> {
        let mut steps = Vec::new();
        if let Some(join) = &self.join {
            steps.extend(join.outer.steps());
            steps.extend(if join.method == JoinMethod::Probes { Vec::new() } else { join.inner.steps() });
        }
        steps.push(self);
        steps
    }

    /// `paths` are by relation.
    pub fn micros(&self, paths: &[Paths], rows: &dyn Fn(RelationSet) -> f64) -> f64 {
        let scan = |relation: usize| rows(RelationSet::single(relation));
        let of_step = |step: &Plan| {
            let Some(join) = &step.join else {
                return step.relations.iter().map(|relation| paths[relation].cost(scan(relation))).sum();
            };
            let [outer, inner, result] = [&join.outer, &join.inner, step].map(|plan| rows(plan.relations));
            result * JOINED_ROW_MICROS
                + match (join.method, join.inner.relations.only()) {
                    (JoinMethod::OnePass, _) => (outer + inner) * JOINED_ROW_MICROS,
                    (JoinMethod::Pairs, _) => outer * inner * COMPARED_PAIR_MICROS,
                    (JoinMethod::Probes, _) if join.adds_no_rows => of_probes(outer, outer),
                    (JoinMethod::Probes, Some(table)) => {
                        of_probes(outer, result * paths[table].indexed_rows.max(inner) / inner)
                    }
                    (JoinMethod::Probes, None) => of_probes(outer, result),
                }
        };
        self.steps().into_iter().map(of_step).sum()
    }
}
