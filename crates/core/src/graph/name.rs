//! Names for joins, alike in every statement that has the same one.

use super::{Attribute, Condition, JoinGraph, Test};
use crate::util::memo::name_of;
use crate::util::relation_set::RelationSet;

impl JoinGraph {
    /// How classes tie `relations`, whatever else the graph has. It seeds their draws.
    pub fn shape_name(&self, relations: RelationSet) -> u64 {
        let place = |relation: usize| (relations & RelationSet::first(relation)).len() as u64;
        let of_class = |class: &Vec<Attribute>| {
            let members = class.iter().filter(|member| relations.contains(member.relation));
            let name =
                || name_of(members.clone().map(|own| place(own.relation) << 16 | own.column as u16 as u64));
            members.clone().nth(1).map(|_| name())
        };
        name_of(self.classes.iter().filter_map(of_class))
    }

    /// All that a count of `relations` depends on. `None` if that includes a test whose results can change.
    pub fn name(&self, relations: RelationSet) -> Option<u64> {
        let of_relations = |relations: RelationSet| {
            let own =
                relations.iter().map(|own| name_of([self.table(own).id, self.relations[own].filter.name()]));
            name_of(own.chain([self.shape_name(relations)]))
        };
        if self.conditions.is_empty() && self.special_joins.is_empty() {
            return Some(of_relations(relations));
        }
        // Such ties can matter from outside the set, so the name is that of the set within the whole graph.
        let mut name = name_of([of_relations(self.all()), relations.0, of_conditions(&self.conditions)?]);
        for join in &self.special_joins {
            name = name_of([name, join.kind as u64, join.left.0, join.right.0, of_conditions(&join.on)?]);
        }
        Some(name)
    }
}

fn of_conditions(conditions: &[Condition]) -> Option<u64> {
    let number = |attribute: &Attribute| (attribute.relation as u64) << 16 | attribute.column as u16 as u64;
    conditions.iter().try_fold(0, |name, condition| {
        let test = match &condition.test {
            Test::Equal(left, right) => [0, number(left), number(right)],
            Test::Compare(left, comparison, right) => [3 + *comparison as u64, number(left), number(right)],
            Test::Rows { relation, passing, null_row_passes } => {
                [1, (2 * relation + usize::from(*null_row_passes)) as u64, passing.name()]
            }
            Test::Guess(share) => [2, share.to_bits(), 0],
            Test::Opaque(_, name) => [u64::MAX, (*name)?, 0],
        };
        Some(name_of([name, condition.relations.0].into_iter().chain(test)))
    })
}
