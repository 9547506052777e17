//! The weights of the estimation graph's edges: ratios of directly estimated joins.

use crate::estimate::{Estimate, Estimator};
use crate::methods::factor::Factor;
use crate::util::hash::Map;
use crate::util::relation_set::RelationSet;

/// Remembers the direct estimates, so that none is made twice.
pub struct Rates {
    direct: Box<dyn Estimator>,
    known: Map<RelationSet, Option<(Estimate, Factor)>>,
}

impl Rates {
    pub fn new(direct: Box<dyn Estimator>) -> Self {
        Self { direct, known: Map::default() }
    }

    #[inline]
    fn entry(&mut self, relations: RelationSet) -> Option<&(Estimate, Factor)> {
        let with_factor = |estimate: Estimate| {
            // A sample that met no row does not prove that there is none. The variance reaches the interval's upper
            // end only from its middle.
            let value = match estimate {
                Estimate { rows, .. } if rows > 0.0 => rows,
                Estimate { high, .. } if high > 1.0 => estimate.halfway_up(),
                Estimate { high, .. } => high / 2.0,
            };
            (estimate, Factor { value, variance: estimate.log_variance() })
        };
        self.known
            .entry(relations)
            .or_insert_with(|| self.direct.estimate(relations).map(with_factor))
            .as_ref()
    }

    pub fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        Some(self.entry(relations)?.0)
    }

    /// Zero only if that is certain.
    pub fn size(&mut self, relations: RelationSet) -> Option<Factor> {
        if relations.is_empty() { Some(Factor::exact(1.0)) } else { Some(self.entry(relations)?.1) }
    }

    /// The rows that a row of `context` becomes when `part` is joined to it.
    pub fn extension(&mut self, part: RelationSet, context: RelationSet) -> Option<Factor> {
        Some(self.size(context | part)?.over(self.size(context)?))
    }

    /// The same, if `part` matched each of `partners` independently.
    pub fn independent_extension(&mut self, part: RelationSet, partners: RelationSet) -> Option<Factor> {
        let size = self.size(part)?;
        partners.iter().try_fold(size, |rate, partner| {
            Some(rate.times(self.extension(part, RelationSet::single(partner))?.over(size)))
        })
    }
}
