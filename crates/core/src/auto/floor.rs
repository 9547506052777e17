//! A join by a unique key adds no row. So the whole join, which gets the most work, is a floor for each sub-plan that
//! it extends by such joins alone. Without it, the planner is drawn to a sub-plan whose few tuples missed a heavy key.

use super::Pipeline;
use crate::estimate::Estimate;
use crate::util::relation_set::RelationSet;

impl Pipeline {
    pub(super) fn floor(&mut self, relations: RelationSet, estimate: Estimate) -> Estimate {
        let all = self.graph().all();
        let could_rise = relations.len() > 1 && relations != all && estimate.low < estimate.high;
        if !could_rise || self.policy.method.is_some() || !self.lacks_only_lookups(relations) {
            return estimate;
        }
        match self.estimate(all) {
            Ok(whole) if whole.low > estimate.rows => Estimate {
                rows: estimate.blended(whole).rows.max(whole.low),
                low: whole.low,
                high: estimate.high.max(whole.high),
                ..estimate
            },
            _ => estimate,
        }
    }

    fn lacks_only_lookups(&self, mut joined: RelationSet) -> bool {
        let (graph, all) = (self.graph(), self.graph().all());
        let lookups = self.lookups.get_or_init(|| {
            let is_plain = graph.special_joins.is_empty() && self.terms.len() == 1;
            all.iter().filter(|&candidate| is_plain && graph.is_looked_up(candidate, all)).collect()
        });
        if !lookups.includes(all - joined) {
            return false;
        }
        while let Some(next) = (all - joined).iter().find(|&candidate| graph.is_looked_up(candidate, joined))
        {
            joined = joined.with(next);
        }
        joined == all
    }
}
