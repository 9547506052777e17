//! Takes a query apart: what can be done while reading each table, and what is left for joined rows.

use super::{too_large, unsupported};
use crate::pg::sampling::{Expression, FromItem, HashedKey, RangeIndex, Select};
use cardest_core::util::relation_set::RelationSet;

/// One item of the FROM clause: a table, view, subquery or function.
pub struct Source<'a> {
    pub relation: RangeIndex,
    pub filters: Vec<Expression<'a>>,
    /// Each with its class. Keys of one class must be equal in a joined row.
    pub keys: Vec<(usize, HashedKey<'a>)>,
    /// What the select list and the join conditions read.
    pub columns: Vec<Expression<'a>>,
}

pub struct Parts<'a> {
    pub sources: Vec<Source<'a>>,
    /// All conditions on several sources, the equalities behind the keys included.
    pub join_conditions: Vec<Expression<'a>>,
}

impl<'a> Parts<'a> {
    /// Raises an error that names the first construct that cannot be sampled.
    pub fn of(select: &'a Select) -> Self {
        if let Some(clause) = select.clause_beyond_joins() {
            unsupported(clause);
        }
        let (mut parts, mut conditions) =
            (Self { sources: Vec::new(), join_conditions: Vec::new() }, Vec::new());
        parts.add_item(select.join_tree(), &mut conditions);
        match parts.sources.len() {
            0 => unsupported("a query without FROM"),
            1..=RelationSet::CAPACITY => {}
            _ => too_large("It has more than 64 tables."),
        }
        conditions.into_iter().for_each(|condition| parts.add_condition(condition));
        parts.add_keys();
        let outputs: Vec<Expression> = select.outputs().into_iter().map(|output| output.1).collect();
        if outputs.iter().any(|output| output.has_subquery()) {
            unsupported("a subquery in the select list");
        }
        for column in outputs.iter().chain(&parts.join_conditions.clone()).flat_map(|each| each.columns()) {
            let columns = &mut parts.source_of(column).columns;
            if !columns.contains(&column) {
                columns.push(column);
            }
        }
        parts
    }

    fn add_item(&mut self, item: FromItem<'a>, conditions: &mut Vec<Expression<'a>>) {
        match item {
            FromItem::Relation(relation) => {
                self.sources.push(Source {
                    relation,
                    filters: Vec::new(),
                    keys: Vec::new(),
                    columns: Vec::new(),
                });
            }
            FromItem::InnerJoin(items, on) => {
                items.into_iter().for_each(|item| self.add_item(item, conditions));
                conditions.extend(on);
            }
            FromItem::Other(construct) => unsupported(construct),
        }
    }

    /// The source that `expression` reads. One that reads none may go with any.
    fn source_of(&mut self, expression: Expression) -> &mut Source<'a> {
        let relations = expression.relations();
        let position = self.sources.iter().position(|source| relations.contains(&source.relation));
        &mut self.sources[position.unwrap_or(0)]
    }

    fn add_condition(&mut self, condition: Expression<'a>) {
        if condition.relations().len() <= 1 {
            self.source_of(condition).filters.push(condition);
        } else if condition.has_subquery() {
            unsupported("a subquery in a condition on several tables");
        } else if condition.is_volatile() {
            unsupported("a volatile function in a condition on several tables");
        } else {
            self.join_conditions.push(condition);
        }
    }

    /// Gathers the sides of the equalities into classes. Any beyond the core's room stay mere conditions.
    fn add_keys(&mut self) {
        let mut classes: Vec<Vec<HashedKey>> = Vec::new();
        for sides in self.join_conditions.iter().filter_map(|condition| condition.hashed_sides()) {
            if sides.iter().all(|side| side.value.relations().len() == 1) {
                let joined = classes.extract_if(.., |class| sides.iter().any(|side| class.contains(side)));
                let mut class: Vec<HashedKey> = joined.flatten().collect();
                class.retain(|key| !sides.contains(key));
                class.extend(sides);
                classes.push(class);
            }
        }
        for (class, keys) in classes.into_iter().take(RelationSet::CAPACITY).enumerate() {
            keys.into_iter().for_each(|key| self.source_of(key.value).keys.push((class, key)));
        }
    }
}
