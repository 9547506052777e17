//! A lookup that nearly every row survives changes a count little. So a sub-plan that was composed of small, loose
//! counts is better had from the same sub-plan without the lookup, where that one is known more closely.

use super::Pipeline;
use crate::estimate::{Estimate, Method};
use crate::heuristics::tiers::MIN_SURVIVING_FRACTION;
use crate::util::relation_set::RelationSet;

impl Pipeline {
    /// It uses only estimates that were asked for before, so it counts nothing.
    pub(super) fn extend(&self, relations: RelationSet, composed: Estimate) -> Estimate {
        let is_plain = self.graph().special_joins.is_empty() && self.terms.len() == 1;
        if composed.method != Method::Ceg || self.policy.method.is_some() || !is_plain {
            return composed;
        }
        relations.iter().fold(composed, |best, lookup| {
            // Below one row, a spread hides how loose the count is.
            let is_closer = |closer: &Estimate| closer.low >= 1.0 && closer.spread() < best.spread();
            let rest = self.known(relations.without(lookup)).map(|known| known.0).filter(is_closer);
            let extended =
                rest.and_then(|rest| Some(rest.times(self.surviving_fraction(lookup, relations)?)));
            extended.filter(is_closer).map_or(best, |closer| Estimate { method: Method::Ceg, ..closer })
        })
    }

    /// The fraction of rows that find theirs in `lookup`, if one unique key alone joins it to `relations` and most do.
    fn surviving_fraction(&self, lookup: usize, relations: RelationSet) -> Option<Estimate> {
        let graph = self.graph();
        let mut ties =
            graph.edges(relations).filter(|connected| connected.contains(lookup) && connected.len() > 1);
        let (Some(connected), None) = (ties.next(), ties.next()) else { return None };
        let partner = RelationSet::single(connected.without(lookup).iter().next()?);
        let (pair, alone) = (self.known(partner.with(lookup))?.0, self.known(partner)?.0);
        let fraction = (pair.rows / alone.rows.max(1.0)).min(1.0);
        // The sub-plan may hold just the rows that survive, or more than its fraction of the others.
        (fraction >= MIN_SURVIVING_FRACTION && graph.is_looked_up(lookup, partner))
            .then(|| pair.scaled(fraction / pair.rows).widened(1.0 / fraction))
    }
}
