//! What keys say of a grouping: which of its columns the others determine, and how many values each can have.

use crate::graph::{Attribute, JoinGraph};
use crate::synopsis::KeyInfo;
use crate::util::relation_set::RelationSet;

/// The attribute, and those that equal it in every row of the join.
fn equal_to(graph: &JoinGraph, attribute: Attribute) -> impl Iterator<Item = Attribute> {
    let inner_sides = graph.inner_sides(graph.all());
    let class = graph
        .classes
        .iter()
        .find(|class| class.contains(&attribute) && !inner_sides.contains(attribute.relation));
    let others = class.into_iter().flatten().filter(move |member| !inner_sides.contains(member.relation));
    [attribute].into_iter().chain(others.copied())
}

fn unique_keys(graph: &JoinGraph, relation: usize) -> impl Iterator<Item = &KeyInfo> {
    let table = graph.table(relation);
    table.manifest.keys.iter().filter(|key| key.max_degree <= 1 && key.rows == table.manifest.rows)
}

/// The relations of which the values of `attributes` leave one row.
fn determined(graph: &JoinGraph, attributes: &[Attribute]) -> RelationSet {
    let mut found = RelationSet::EMPTY;
    loop {
        let is_given = |member| {
            equal_to(graph, member).any(|equal| found.contains(equal.relation) || attributes.contains(&equal))
        };
        let has_key = |&relation: &usize| {
            unique_keys(graph, relation)
                .any(|key| key.columns.iter().all(|&column| is_given(Attribute { relation, column })))
        };
        let Some(next) = (graph.all() - found).iter().find(has_key) else { return found };
        found = found.with(next);
    }
}

/// As few attributes as make the same groups, each from a whole table if one has it. A row that stands in for a
/// missing one has another key, so the columns of samples would pair values that never meet.
pub fn essential(graph: &JoinGraph, attributes: &[Attribute]) -> Vec<Attribute> {
    let is_whole = |member: &Attribute| graph.table(member.relation).is_whole();
    let mut kept: Vec<Attribute> =
        attributes.iter().map(|&member| equal_to(graph, member).find(is_whole).unwrap_or(member)).collect();
    for position in (0..kept.len()).rev() {
        let member = kept.remove(position);
        let known = determined(graph, &kept);
        if kept.is_empty()
            || !equal_to(graph, member).any(|equal| kept.contains(&equal) || known.contains(equal.relation))
        {
            kept.insert(position, member);
        }
    }
    kept
}

/// The most combinations that `attributes` can have. `rows_of` gives the rows of a scan.
pub fn most_groups(graph: &JoinGraph, attributes: &[Attribute], rows_of: impl Fn(usize) -> f64) -> f64 {
    let own_values = |Attribute { relation, column }| {
        let (table, filter) = (graph.table(relation), &graph.relations[relation].filter);
        let counted = table.manifest.key_number(&[column]).map(|key| table.manifest.keys[key].distinct + 1.0);
        let listed =
            filter.predicates().iter().filter(|predicate| predicate.column == Some(column)).filter_map(
                |predicate| {
                    let values = predicate.values.as_ref()?;
                    Some(values.points()?.count() as f64 + f64::from(values.has_null))
                },
            );
        listed.chain(counted).fold(rows_of(relation), f64::min)
    };
    let values = |member: Attribute| equal_to(graph, member).map(own_values).fold(f64::INFINITY, f64::min);
    let (grouped, inner_sides): (RelationSet, _) =
        (attributes.iter().map(|member| member.relation).collect(), graph.inner_sides(graph.all()));
    let of_relation = |relation: usize| {
        let grouped = attributes.iter().filter(|member| member.relation == relation);
        let of_key = |key: &KeyInfo| {
            key.columns.iter().map(|&column| values(Attribute { relation, column })).product()
        };
        let rows = unique_keys(graph, relation).map(of_key).fold(rows_of(relation), f64::min);
        grouped.map(|&member| values(member)).product::<f64>().min(rows).max(1.0)
            + f64::from(inner_sides.contains(relation))
    };
    grouped.iter().map(of_relation).product()
}
