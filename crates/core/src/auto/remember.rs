//! Reuses counts across the statements that share tables and filters.

use crate::estimate::{Counted, Effort, Estimate, Estimator, Method, Work};
use crate::graph::{Attribute, JoinGraph};
use crate::util::memo::{name_of, remembered};
use crate::util::relation_set::RelationSet;
use std::rc::Rc;

pub struct Remembered<E> {
    graph: Rc<JoinGraph>,
    estimator: E,
    /// Tells the estimator and its effort from any other.
    name: u64,
}

impl<E: Estimator> Remembered<E> {
    pub fn new(graph: Rc<JoinGraph>, effort: Effort, new: fn(Rc<JoinGraph>, Effort) -> E) -> Self {
        let kind = crate::util::hash::hash_bytes(std::any::type_name::<E>().as_bytes());
        Self { estimator: new(graph.clone(), effort), graph, name: name_of([kind, effort.0.to_bits()]) }
    }

    fn recall(
        &mut self,
        relations: RelationSet,
        request: u64,
        count: impl FnOnce(&mut E) -> Option<Counted>,
    ) -> Option<Counted> {
        let Some(join) = self.graph.name(relations) else { return count(&mut self.estimator) };
        let numbers = || {
            let Counted { estimate: Estimate { rows, low, high, method }, steps } =
                count(&mut self.estimator)?;
            Some([rows, low, high, method as usize as f64, steps as f64])
        };
        let [rows, low, high, method, steps] = remembered(name_of([self.name, join, request]), numbers)?;
        Some(Counted {
            estimate: Estimate { rows, low, high, method: Method::ALL[method as usize] },
            steps: steps as usize,
        })
    }
}

impl<E: Estimator> Estimator for Remembered<E> {
    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        Some(self.count(relations, None)?.estimate)
    }

    fn count(&mut self, relations: RelationSet, work: Option<Work>) -> Option<Counted> {
        let request = match work {
            Some(work) => {
                name_of([work.first as u64, work.most as u64, work.precision.to_bits(), work.roots as u64])
            }
            None if relations.len() == 1 => 0,
            // A whole join, or a piece of one that nothing ties to the rest, gets more work than a sub-plan.
            None => {
                let whole = self.graph.components(self.graph.all());
                name_of(self.graph.components(relations).iter().map(|piece| u64::from(whole.contains(piece))))
            }
        };
        self.recall(relations, request, |estimator| estimator.count(relations, work))
    }

    fn groups(&mut self, relations: RelationSet, attributes: &[Attribute]) -> Option<Estimate> {
        let columns = attributes.iter().map(|own| (own.relation as u64) << 16 | own.column as u16 as u64);
        let count = |estimator: &mut E| {
            Some(Counted { estimate: estimator.groups(relations, attributes)?, steps: 0 })
        };
        Some(self.recall(relations, name_of(columns.chain([relations.0, u64::MAX])), count)?.estimate)
    }
}
