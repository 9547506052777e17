//! A query as estimators see it: filtered relations, and what joins them.

mod cache_key;
pub mod hypergraph;
mod outer_keys;

pub use cache_key::SubJoin;

use crate::filter::{Filter, Passing};
use crate::synopsis::Table;
use crate::util::relation_set::RelationSet;
use crate::value::{ColumnId, KeyColumns};
use hypergraph::Hypergraph;
use smallvec::SmallVec;
use std::rc::Rc;

/// The row number of a relation that an outer join has extended with NULLs.
pub const NULL_ROW: u32 = u32::MAX;

/// One occurrence of a table in a query.
#[derive(Clone, Hash)]
pub struct Relation {
    pub table: Rc<Table>,
    pub filter: Rc<Filter>,
}

impl Relation {
    pub fn unfiltered(table: Rc<Table>) -> Self {
        Self { filter: Rc::new(Filter::new(table.sampled_rows(), Vec::new())), table }
    }

    /// The weighted count of the sampled rows that pass the filter.
    pub fn passing_weight(&self) -> f64 {
        self.filter.passing_weight(&self.table)
    }

    pub fn selectivity(&self) -> f64 {
        self.passing_weight() / self.table.rows().max(1.0)
    }

    /// Whether the filter's bitmap is exactly the table's passing rows.
    pub fn is_exact(&self) -> bool {
        self.table.is_whole() && self.filter.is_exact()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Attribute {
    pub relation: usize,
    pub column: ColumnId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Comparison {
    Less,
    LessOrEqual,
    NotEqual,
}

impl Comparison {
    /// Compares positions. NULL's is NaN, and fails every comparison.
    #[inline]
    pub fn holds(self, left: f64, right: f64) -> bool {
        match self {
            Comparison::Less => left < right,
            Comparison::LessOrEqual => left <= right,
            Comparison::NotEqual => left.partial_cmp(&right).is_some_and(|order| order.is_ne()),
        }
    }
}

/// Tests one sampled row of each relation, indexed by relation. Only the condition's own are filled in.
pub type RowTest = Rc<dyn Fn(&[u32]) -> bool>;

#[derive(Clone)]
pub enum Test {
    /// The two hash alike, and neither is NULL.
    Equal(Attribute, Attribute),
    Compare(Attribute, Comparison, Attribute),
    /// A test of one relation that cannot be its filter, as when an outer join lies between the two.
    Rows {
        relation: usize,
        passing: Rc<Passing>,
        null_row_passes: bool,
    },
    /// With the cache key of its results.
    Opaque(RowTest, u64),
    /// A test that cannot be run, and the fraction of rows that it is thought to pass.
    Guess(f64),
}

#[derive(Clone, Hash)]
pub struct Condition {
    /// The condition applies to every set that includes these.
    pub relations: RelationSet,
    pub test: Test,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum JoinKind {
    Left,
    Full,
    Semi,
    Anti,
}

/// A join that is not an inner join. Classes and conditions of the graph may reach into the right side
/// of a semi join, and then are a part of it.
#[derive(Clone, Hash)]
pub struct SpecialJoin {
    pub kind: JoinKind,
    pub left: RelationSet,
    pub right: RelationSet,
    pub on: Vec<Condition>,
}

impl SpecialJoin {
    /// The relations whose rows the join may replace by NULLs, or only tests for.
    pub fn inner_side(&self) -> RelationSet {
        if self.kind == JoinKind::Full { self.left | self.right } else { self.right }
    }

    /// Whether the join takes place within `relations`.
    pub fn is_within(&self, relations: RelationSet) -> bool {
        let has_left = match self.kind {
            JoinKind::Semi => relations != self.right,
            _ => relations.includes(self.left),
        };
        has_left && relations.includes(self.right)
    }
}

#[derive(Clone, Default, Hash)]
pub struct JoinGraph {
    pub relations: Vec<Relation>,
    /// Sets of attributes that are all equal. Any two of a class join their relations.
    pub classes: Vec<Vec<Attribute>>,
    pub conditions: Vec<Condition>,
    pub special_joins: Vec<SpecialJoin>,
}

impl JoinGraph {
    pub fn of_scan(relation: Relation) -> Rc<Self> {
        Rc::new(Self { relations: vec![relation], ..Self::default() })
    }

    pub fn all(&self) -> RelationSet {
        RelationSet::first(self.relations.len())
    }

    pub fn table(&self, relation: usize) -> &Rc<Table> {
        &self.relations[relation].table
    }

    /// Whether nothing but classes joins `relations`.
    pub fn is_equi_join(&self, relations: RelationSet) -> bool {
        !self.conditions.iter().any(|condition| relations.includes(condition.relations))
            && !self.special_joins.iter().any(|join| join.is_within(relations))
    }

    /// Those of `relations` whose rows do not multiply the count of their join.
    pub fn inner_sides(&self, relations: RelationSet) -> RelationSet {
        let joins = self.special_joins.iter().filter(|join| join.is_within(relations));
        joins.fold(RelationSet::EMPTY, |sides, join| sides | join.inner_side())
    }

    /// Whether the classes join `relations` in a cycle: one is left when the ears have been removed.
    pub fn is_cyclic(&self, relations: RelationSet) -> bool {
        let (hypergraph, mut rest) = (Hypergraph::of(self), relations);
        while let Some(ear) = hypergraph.ear(rest) {
            rest = rest.without(ear.relation);
        }
        !rest.is_empty()
    }

    /// The columns of a relation that equal a column of one of `others`, ascending.
    pub fn joined_columns(&self, relation: usize, others: RelationSet) -> KeyColumns {
        let joined_column = |class: &Vec<Attribute>| {
            let column = class.iter().find(|member| member.relation == relation)?.column;
            class.iter().any(|member| others.without(relation).contains(member.relation)).then_some(column)
        };
        let mut columns: KeyColumns = self.classes.iter().filter_map(joined_column).collect();
        for condition in self.special_joins.iter().flat_map(|join| &join.on) {
            if let Test::Equal(left, right) = condition.test
                && others.with(relation).includes(condition.relations)
            {
                columns.extend(
                    [left, right].iter().filter(|side| side.relation == relation).map(|side| side.column),
                );
            }
        }
        columns.sort_unstable();
        columns.dedup();
        columns
    }

    /// Whether `others` join the relation by a unique key of its own.
    pub fn is_looked_up(&self, relation: usize, others: RelationSet) -> bool {
        let joined = self.joined_columns(relation, others);
        let mut keys = self.table(relation).manifest.keys.iter();
        keys.any(|key| key.max_degree <= 1 && key.columns.iter().all(|id| joined.contains(id)))
    }

    /// The relations that have an attribute in each class.
    pub fn class_relations(&self) -> impl Iterator<Item = RelationSet> {
        self.classes.iter().map(|class| class.iter().map(|member| member.relation).collect())
    }

    /// The relations of each class, condition and special join that applies within `relations`.
    pub fn edges(&self, relations: RelationSet) -> impl Iterator<Item = RelationSet> {
        let conditions = self.conditions.iter().map(|condition| condition.relations);
        let special_joins = self.special_joins.iter().filter(move |join| join.is_within(relations));
        (self.class_relations())
            .chain(conditions.filter(move |&needed| relations.includes(needed)))
            .chain(special_joins.map(|join| join.left | join.right))
            .map(move |connected| connected & relations)
    }

    /// For each relation, those that a class, a condition or a special join connects it to.
    pub fn neighbours(&self) -> Vec<RelationSet> {
        let mut neighbours = vec![RelationSet::EMPTY; self.relations.len()];
        for connected in self.edges(self.all()) {
            connected.iter().for_each(|relation| neighbours[relation] |= connected.without(relation));
        }
        neighbours
    }

    /// The pieces of `relations` that nothing within it joins together.
    pub fn components(&self, relations: RelationSet) -> SmallVec<[RelationSet; 2]> {
        let mut pieces: SmallVec<[RelationSet; 8]> = relations.iter().map(RelationSet::single).collect();
        for connected in self.edges(relations).filter(|connected| connected.len() > 1) {
            let touched = pieces
                .iter()
                .filter(|piece| piece.overlaps(connected))
                .fold(connected, |all, &piece| all | piece);
            pieces.retain(|piece| !piece.overlaps(connected));
            pieces.push(touched);
        }
        pieces.sort_unstable();
        pieces.into_iter().collect()
    }

    /// The size up to which the connected joins number at most `budget`, which is two at least.
    /// `None` if all of them do.
    pub fn largest_affordable_size(&self, budget: usize) -> Option<usize> {
        if 1usize.checked_shl(self.relations.len() as u32).is_some_and(|sets| sets <= budget) {
            return None;
        }
        let mut joins = 0;
        let is_over = |of_size: usize| {
            joins += of_size;
            joins > budget
        };
        joins_by_size(&self.neighbours()).position(is_over).map(|position| (position + 1).max(2))
    }

    /// The columns by which classes join two relations, in matching order.
    pub fn shared_key(&self, left: usize, right: usize) -> (KeyColumns, KeyColumns) {
        let column =
            |class: &[Attribute], relation| Some(class.iter().find(|m| m.relation == relation)?.column);
        self.classes.iter().filter_map(|class| column(class, left).zip(column(class, right))).unzip()
    }
}

/// The relations of `within` that can be reached from `start`.
pub fn component(neighbours: &[RelationSet], start: usize, within: RelationSet) -> RelationSet {
    let mut reached = RelationSet::single(start);
    let mut frontier = reached;
    while !frontier.is_empty() {
        let adjacent = frontier.iter().fold(RelationSet::EMPTY, |all, relation| all | neighbours[relation]);
        frontier = (adjacent & within) - reached;
        reached |= frontier;
    }
    reached
}

/// The number of connected joins, or some number above `limit`.
pub fn connected_sets(neighbours: &[RelationSet], limit: usize) -> usize {
    let sums = joins_by_size(neighbours).scan(0, |sum, of_size| {
        (*sum <= limit).then(|| {
            *sum += of_size;
            *sum
        })
    });
    sums.last().unwrap_or(0)
}

/// The number of connected joins of two relations, of three, and so on.
fn joins_by_size(neighbours: &[RelationSet]) -> impl Iterator<Item = usize> {
    let mut sets: Vec<RelationSet> = (0..neighbours.len()).map(RelationSet::single).collect();
    (1..neighbours.len()).map(move |_| {
        let grow = |set: &RelationSet| {
            let set = *set;
            let adjacent = set.iter().fold(RelationSet::EMPTY, |all, relation| all | neighbours[relation]);
            (adjacent - set).iter().map(move |next| set.with(next))
        };
        sets = sets.iter().flat_map(grow).collect();
        sets.sort_unstable();
        sets.dedup();
        sets.len()
    })
}
