//! Reuses counts across the statements that share tables and filters.

use crate::estimate::{Counted, Effort, Estimate, Estimator, Method, Work};
use crate::graph::{Attribute, JoinGraph, SubJoin};
use crate::util::cache::{Keyed, cached_count, key_of, keyed};
use crate::util::relation_set::RelationSet;
use std::rc::Rc;

pub struct Remembered<E> {
    graph: Rc<JoinGraph>,
    /// It is made of the graph, so only its kind and its effort are its key.
    estimator: Keyed<E>,
}

#[derive(Hash)]
enum Question<'a> {
    /// A whole join, or a piece of one that nothing joins to the rest, gets more work than a sub-plan.
    Rows {
        whole_pieces: RelationSet,
    },
    RowsWithin(Work),
    Groups(RelationSet, &'a [Attribute]),
}

impl<E: Estimator> Remembered<E> {
    pub fn new(graph: Rc<JoinGraph>, effort: Effort, new: fn(Rc<JoinGraph>, Effort) -> E) -> Self {
        let key = key_of(&(std::any::type_name::<E>(), keyed(effort.0)));
        Self { estimator: Keyed(key, new(graph.clone(), effort)), graph }
    }

    fn ask(&mut self, relations: RelationSet, question: Question) -> Option<Counted> {
        let inputs = (&mut self.estimator, SubJoin(&self.graph, relations), question);
        let [rows, low, high, method, steps] =
            cached_count(inputs, |(Keyed(_, estimator), join, question)| {
                let Counted { estimate: Estimate { rows, low, high, method }, steps } = match question {
                    Question::Rows { .. } => estimator.count(join.1, None)?,
                    Question::RowsWithin(work) => estimator.count(join.1, Some(work))?,
                    Question::Groups(_, keys) => {
                        Counted { estimate: estimator.groups(join.1, keys)?, steps: 0 }
                    }
                };
                Some([rows, low, high, method as usize as f64, steps as f64])
            })?;
        let method = Method::ALL[method as usize];
        Some(Counted { estimate: Estimate { rows, low, high, method }, steps: steps as usize })
    }

    fn whole_pieces(&self, relations: RelationSet) -> RelationSet {
        if relations.len() == 1 {
            return RelationSet::EMPTY;
        }
        let (whole, pieces) = (self.graph.components(self.graph.all()), self.graph.components(relations));
        (0..pieces.len()).filter(|&piece| whole.contains(&pieces[piece])).collect()
    }
}

impl<E: Estimator> Estimator for Remembered<E> {
    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        Some(self.count(relations, None)?.estimate)
    }

    fn count(&mut self, relations: RelationSet, work: Option<Work>) -> Option<Counted> {
        let unlimited = || Question::Rows { whole_pieces: self.whole_pieces(relations) };
        self.ask(relations, work.map_or_else(unlimited, Question::RowsWithin))
    }

    fn groups(&mut self, relations: RelationSet, attributes: &[Attribute]) -> Option<Estimate> {
        Some(self.ask(relations, Question::Groups(relations, attributes))?.estimate)
    }
}
