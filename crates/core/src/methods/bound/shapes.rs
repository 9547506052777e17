//! Bounds outer, semi and anti joins by the inner joins that they are made of.
//!
//! Conditions are ignored. That is safe, since each rule below still holds if fewer rows match.

use crate::graph::{Attribute, JoinGraph, JoinKind, SpecialJoin, Test};
use crate::util::relation_set::RelationSet;
use smallvec::SmallVec;

/// Upper bounds on joins by classes alone.
pub trait InnerBound {
    fn rows(&mut self, relations: RelationSet) -> f64;
    /// The most rows that have any one value in each of the `given` attributes.
    fn matches(&mut self, relations: RelationSet, given: &[Attribute]) -> f64;
}

pub fn bound(graph: &JoinGraph, inner: &mut impl InnerBound, relations: RelationSet) -> f64 {
    if graph.special_joins.is_empty() { inner.rows(relations) } else { matches(graph, inner, relations, &[]) }
}

/// The attributes that a join equates with one of its other side.
pub fn equated(join: &SpecialJoin) -> impl Iterator<Item = Attribute> {
    let pairs = join.on.iter().filter_map(|condition| match condition.test {
        Test::Equal(a, b) if join.right.contains(a.relation) != join.right.contains(b.relation) => {
            Some([a, b])
        }
        _ => None,
    });
    pairs.flatten()
}

fn matches(
    graph: &JoinGraph,
    inner: &mut impl InnerBound,
    relations: RelationSet,
    given: &[Attribute],
) -> f64 {
    let is_within =
        |join: &&SpecialJoin| join.is_within(relations) && join.right != relations && join.left != relations;
    let joins: SmallVec<[&SpecialJoin; 8]> = graph.special_joins.iter().filter(is_within).collect();
    let encloses = |outer: &SpecialJoin, join: &SpecialJoin| {
        outer.inner_side() != join.inner_side() && outer.inner_side().includes(join.inner_side())
    };
    let (mut core, mut semi_joined) = (relations, RelationSet::EMPTY);
    let (mut factor, mut semi_factor) = (1.0, 1.0);
    for join in joins.iter().filter(|join| !joins.iter().any(|outer| encloses(outer, join))) {
        core = core - join.inner_side();
        let key: SmallVec<[Attribute; 4]> = equated(join).collect();
        let mut fanout = |side| matches(graph, inner, side, &key).max(1.0);
        match join.kind {
            JoinKind::Anti => {}
            JoinKind::Left => factor *= fanout(join.right),
            JoinKind::Full => {
                let (to_left, to_right) = (fanout(join.left), fanout(join.right));
                let (left, right) = (bound(graph, inner, join.left), bound(graph, inner, join.right));
                factor *= (left * to_right + right).min(right * to_left + left);
            }
            JoinKind::Semi => {
                // Ahead of its left side, the right one is made distinct and joined, and may add rows.
                let added = match relations.includes(join.left) {
                    true => 1.0,
                    false => bound(graph, inner, join.right).max(1.0),
                };
                if joins.iter().any(|nested| encloses(join, nested)) {
                    factor *= added;
                } else {
                    semi_joined |= join.right;
                    semi_factor *= added;
                }
            }
        }
    }
    let mut inner_rows = |set| match given {
        [] => inner.rows(set),
        _ => inner.rows(set).min(inner.matches(set, given)),
    };
    let mut rows = inner_rows(core) * semi_factor;
    if !semi_joined.is_empty() {
        // A semi join has no more rows than the inner join either.
        rows = rows.min(inner_rows(core | semi_joined));
    }
    rows * factor
}
