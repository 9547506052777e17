//! Writes a set of a join graph's relations in the walks' algebra.

use super::order::order_by_fanout;
use super::query::{Binding, Query, Scan, Variable};
use super::source::RowSource;
use crate::graph::{Attribute, Condition, JoinGraph, JoinKind, NULL_ROW, SpecialJoin, Test};
use crate::util::hash::{mix, uniform};
use crate::util::relation_set::RelationSet;
use smallvec::SmallVec;
use std::collections::BTreeMap;
use std::rc::Rc;

pub struct Translation {
    pub query: Query,
    /// One more than its greatest variable.
    pub variables: usize,
    /// The fraction of the answers that pass the conditions which cannot be run.
    pub guessed_fraction: f64,
    /// The rows that the fan-outs predict, if all is independent.
    pub independent_rows: f64,
    /// What a walk that gets through is expected to weigh.
    pub walk_weight: f64,
    /// The fetches that an exact count is expected to make.
    pub exact_steps: f64,
}

/// Variable `r` holds the row of relation `r`. Those after them hold the values of attributes.
struct Translator<'a> {
    graph: &'a JoinGraph,
    sources: &'a [Option<Rc<dyn RowSource>>],
    relations: RelationSet,
    variables: BTreeMap<Attribute, Variable>,
    forecast: Translation,
}

/// The join of `relations`, each of which has a source.
pub fn translate(
    graph: &JoinGraph,
    sources: &[Option<Rc<dyn RowSource>>],
    relations: RelationSet,
) -> Option<Translation> {
    let conditions = graph.conditions.iter().filter(|condition| relations.includes(condition.relations));
    let joins: Vec<&SpecialJoin> =
        graph.special_joins.iter().filter(|join| join.is_within(relations)).collect();
    let mut variables = BTreeMap::new();
    for (variable, (class, members)) in
        (graph.relations.len()..).zip(graph.classes.iter().zip(graph.class_relations()))
    {
        if (members & relations).len() > 1 {
            variables.extend(class.iter().filter(|m| relations.contains(m.relation)).map(|&m| (m, variable)));
        }
    }
    let equated =
        conditions.clone().chain(joins.iter().flat_map(|join| &join.on)).flat_map(|c| match c.test {
            Test::Equal(left, right) if relations.includes(c.relations) => vec![left, right],
            _ => Vec::new(),
        });
    for (variable, attribute) in (graph.relations.len() + graph.classes.len()..).zip(equated) {
        variables.entry(attribute).or_insert(variable);
    }
    let forecast = Translation {
        query: Query::Join(Vec::new()),
        variables: variables.values().max().map_or(graph.relations.len(), |last| last + 1),
        guessed_fraction: 1.0,
        independent_rows: 1.0,
        walk_weight: 1.0,
        exact_steps: 0.0,
    };
    let mut translator = Translator { graph, sources, relations, variables, forecast };
    let query = translator.block(relations, RelationSet::EMPTY, conditions.collect(), &joins)?;
    Some(Translation { query, ..translator.forecast })
}

impl<'a> Translator<'a> {
    /// The join of `block`, under `conditions`, for given rows of the relations in `outer`.
    fn block(
        &mut self,
        block: RelationSet,
        outer: RelationSet,
        mut conditions: Vec<&'a Condition>,
        joins: &[&'a SpecialJoin],
    ) -> Option<Query> {
        let joins: Vec<&SpecialJoin> = joins.iter().copied().filter(|join| join.is_within(block)).collect();
        let is_nested =
            |join: &SpecialJoin| joins.iter().any(|other| sides(other).any(|side| join.is_within(side)));
        let mut pending: Vec<(&SpecialJoin, Vec<&Condition>)> = Vec::new();
        for &join in joins.iter().filter(|join| !is_nested(join)) {
            let is_inside = |condition: &mut &Condition| match join.kind {
                JoinKind::Semi => condition.relations.overlaps(join.right),
                _ => sides(join).any(|side| side.includes(condition.relations)),
            };
            pending.push((join, conditions.extract_if(.., is_inside).collect()));
        }
        let mut placed = outer;
        let mut parts = Vec::new();
        for (join, inside) in
            pending.extract_if(.., |(join, _)| join.kind == JoinKind::Full).collect::<Vec<_>>()
        {
            parts.push(self.full_join(join, placed, &inside, &joins)?);
            placed |= join.left | join.right;
        }
        let inner = pending.iter().fold(block - placed, |inner, (join, _)| inner - join.right);
        if inner.is_empty() && parts.is_empty() {
            return None;
        }

        let mut bound = self.variables_of(placed);
        conditions.retain(|condition| {
            let Some((known, sought)) = self.lookup_by(condition, placed, inner) else { return true };
            parts.push(Query::bind(sought, move |values| values[known].value().map(Binding::Value)));
            bound.push(sought);
            false
        });
        let members: Vec<usize> = inner.iter().collect();
        let scans: Vec<Scan> = members.iter().map(|&relation| self.scan(relation)).collect::<Option<_>>()?;
        let is_outermost = block == self.relations;
        for (next, fanout) in order_by_fanout(&scans, &bound) {
            if is_outermost {
                self.forecast.independent_rows *= fanout.rows;
                self.forecast.walk_weight *= fanout.rows.max(1.0);
            }
            self.forecast.exact_steps += self.forecast.independent_rows * fanout.rows.clamp(1.0, 2.0);
            parts.push(Query::Scan(scans[next].clone()));
            placed = placed.with(members[next]);
            self.apply(&mut conditions, placed, is_outermost, &mut parts)?;
        }

        while !pending.is_empty() {
            let is_ready = |(join, inside): &(&SpecialJoin, Vec<&Condition>)| {
                let needed =
                    join.on.iter().chain(inside.iter().copied()).fold(join.left, |all, c| all | c.relations);
                placed.includes((needed & self.relations) - join.right)
            };
            let (join, inside) = pending.remove(pending.iter().position(is_ready)?);
            let right = self.block(join.right, placed, self.with_on(join, inside), &joins)?;
            parts.push(match join.kind {
                JoinKind::Semi => Query::not_exists(Query::not_exists(right)),
                JoinKind::Anti => self.unmatched(right, join.right),
                JoinKind::Left | JoinKind::Full => self.optional(right, join.right),
            });
            placed |= join.right;
        }
        self.apply(&mut conditions, placed, is_outermost, &mut parts)?;
        conditions.is_empty().then_some(Query::Join(parts))
    }

    /// The left join, and then the right side's rows that have no partner.
    fn full_join(
        &mut self,
        join: &'a SpecialJoin,
        outer: RelationSet,
        inside: &[&'a Condition],
        joins: &[&'a SpecialJoin],
    ) -> Option<Query> {
        let mut pair = |first: RelationSet, second: RelationSet| {
            let within =
                |side: RelationSet| inside.iter().copied().filter(|c| side.includes(c.relations)).collect();
            let matches = self.block(second, outer | first, self.with_on(join, within(second)), joins)?;
            Some((self.block(first, outer, within(first), joins)?, matches))
        };
        let ((left, its_matches), (right, partners)) =
            (pair(join.left, join.right)?, pair(join.right, join.left)?);
        Some(Query::Union(vec![
            Query::Join(vec![left, self.optional(its_matches, join.right)]),
            Query::Join(vec![right, self.unmatched(partners, join.left)]),
        ]))
    }

    fn with_on(&self, join: &'a SpecialJoin, mut inside: Vec<&'a Condition>) -> Vec<&'a Condition> {
        inside.extend(join.on.iter().filter(|condition| self.relations.includes(condition.relations)));
        inside
    }

    fn optional(&self, matches: Query, side: RelationSet) -> Query {
        Query::Cases(vec![matches.clone(), self.unmatched(matches, side)])
    }

    /// One row of NULLs for `side`, if it has no matches.
    fn unmatched(&self, matches: Query, side: RelationSet) -> Query {
        let null = |variable| Query::bind(variable, |_| Some(Binding::Null));
        let nulls = self.variables_of(side).into_iter().map(null);
        Query::Join([Query::not_exists(matches)].into_iter().chain(nulls).collect())
    }

    fn variables_of(&self, relations: RelationSet) -> Vec<Variable> {
        let values = self.variables.iter().filter(|entry| relations.contains(entry.0.relation));
        let mut variables: Vec<Variable> = relations.iter().chain(values.map(|entry| *entry.1)).collect();
        variables.sort_unstable();
        variables.dedup();
        variables
    }

    fn scan(&self, relation: usize) -> Option<Scan> {
        let variables = self.variables.iter().filter(|entry| entry.0.relation == relation);
        let columns = variables.map(|(attribute, &variable)| (attribute.column, variable)).collect();
        Some(Scan { source: self.sources[relation].clone()?, columns, row: Some(relation) })
    }

    /// The two variables of an equality by which a relation of `inner` can be looked up.
    fn lookup_by(
        &self,
        condition: &Condition,
        placed: RelationSet,
        inner: RelationSet,
    ) -> Option<(Variable, Variable)> {
        let Test::Equal(left, right) = condition.test else { return None };
        let (known, sought) = if placed.contains(left.relation) { (left, right) } else { (right, left) };
        (placed.contains(known.relation) && inner.contains(sought.relation))
            .then(|| (self.variables[&known], self.variables[&sought]))
    }

    /// Moves the conditions that `placed` decides to the end of `parts`.
    fn apply(
        &mut self,
        conditions: &mut Vec<&Condition>,
        placed: RelationSet,
        is_outermost: bool,
        parts: &mut Vec<Query>,
    ) -> Option<()> {
        for condition in conditions.extract_if(.., |condition| placed.includes(condition.relations)) {
            match condition.test {
                Test::Guess(fraction) if is_outermost => self.forecast.guessed_fraction *= fraction,
                _ => parts.push(self.filter(condition)?),
            }
        }
        Some(())
    }

    fn filter(&self, condition: &Condition) -> Option<Query> {
        let (relations, count) = (condition.relations, self.graph.relations.len());
        Some(match condition.test.clone() {
            Test::Equal(left, right) => {
                let (left, right) = (*self.variables.get(&left)?, *self.variables.get(&right)?);
                Query::filter(move |values| values[left].value().is_some() && values[left] == values[right])
            }
            Test::Compare(left, comparison, right) => {
                let (left, right) = (self.position(left)?, self.position(right)?);
                Query::filter(move |values| comparison.holds(left(values), right(values)))
            }
            Test::Rows { relation, passing, null_row_passes } => Query::filter(move |values| {
                values[relation].value().map_or(null_row_passes, |row| passing.get(row as usize))
            }),
            Test::Opaque(test, _) => Query::filter(move |values| {
                let mut rows: SmallVec<[u32; 16]> = SmallVec::from_elem(NULL_ROW, count);
                for relation in relations.iter() {
                    rows[relation] = values[relation].value().map_or(NULL_ROW, |row| row as u32);
                }
                test(&rows)
            }),
            Test::Guess(fraction) => Query::filter(move |values| {
                let rows = relations.iter().filter_map(|relation| values[relation].value());
                uniform(rows.fold(0, |seed, row| mix(seed ^ row))) < fraction
            }),
        })
    }

    fn position(&self, attribute: Attribute) -> Option<impl Fn(&[Binding]) -> f64 + use<>> {
        let source = self.sources[attribute.relation].clone()?;
        Some(move |values: &[Binding]| {
            values[attribute.relation].value().map_or(f64::NAN, |row| source.position(row, attribute.column))
        })
    }
}

/// The sides that a join treats as a whole, so that nothing else is joined into them.
fn sides(join: &SpecialJoin) -> impl Iterator<Item = RelationSet> {
    [join.right].into_iter().chain((join.kind == JoinKind::Full).then_some(join.left))
}
