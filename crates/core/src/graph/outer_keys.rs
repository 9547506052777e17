//! Moves a filter on the key of an inner side to the outer side, whose rows have the same values.

use super::{Condition, JoinGraph, JoinKind, Test};
use crate::filter::{Filter, Predicate};
use crate::util::relation_set::RelationSet;

impl JoinGraph {
    /// A row that stands in for a missing one has another key, so a filter on the key would pass it by chance. The
    /// outer row's own key tells for certain.
    pub fn test_keys_on_outer_sides(&mut self) {
        for join in self.special_joins.iter_mut().filter(|join| join.kind != JoinKind::Full) {
            let Some(inner) =
                join.right.only().filter(|&relation| !self.relations[relation].table.is_whole())
            else {
                continue;
            };
            let mut predicates = self.relations[inner].filter.predicates().to_vec();
            let mut moved = Vec::new();
            for condition in &join.on {
                let Test::Equal(left, right) = condition.test else { continue };
                let (inner_key, outer) = if left.relation == inner { (left, right) } else { (right, left) };
                let table = &self.relations[outer.relation].table;
                predicates.retain(|predicate| {
                    let is_on_key = inner_key.relation == inner && predicate.column == Some(inner_key.column);
                    let values = predicate.values.clone().filter(|_| is_on_key);
                    let Some(test) =
                        values.and_then(|values| Predicate::of_values(table, outer.column, values, 1.0))
                    else {
                        return true;
                    };
                    let test = Test::Rows {
                        relation: outer.relation,
                        passing: test.passing,
                        null_row_passes: false,
                    };
                    moved.push(Condition { relations: RelationSet::single(outer.relation), test });
                    false
                });
            }
            if !moved.is_empty() {
                join.on.extend(moved);
                let rows = self.relations[inner].table.sampled_rows();
                self.relations[inner].filter = Filter::new(rows, predicates).into();
            }
        }
    }
}
