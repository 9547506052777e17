//! What a synopsis proves about one filtered relation: how many rows it has at most, in all and for a key.

use crate::filter::Predicate;
use crate::graph::hypergraph::{ClassSet, Hypergraph, class_columns};
use crate::graph::{Attribute, JoinGraph, Relation};
use crate::synopsis::{Column, KeyIndex, Table};
use crate::util::bitmap::Bitmap;
use crate::value::{ColumnId, KeyColumns, Kind};
use std::rc::Rc;

#[derive(Clone)]
struct KeyLimit {
    columns: KeyColumns,
    /// The classes of the columns, if each is in one.
    classes: Option<ClassSet>,
    max_degree: f64,
}

#[derive(Clone)]
pub struct Limits {
    pub rows: f64,
    /// Ascending by degree.
    keys: Vec<KeyLimit>,
}

impl Limits {
    /// From the manifest and the filter's count, without reading a row.
    pub fn stored(graph: &JoinGraph, number: usize) -> Self {
        let Relation { table, filter } = &graph.relations[number];
        let failed = if filter.is_exact() { table.sampled_rows() - filter.passing_rows() } else { 0 };
        let listed = filter.predicates().iter().filter_map(|predicate| rows_of_listed_keys(table, predicate));
        let mut limits = Self { rows: listed.fold(table.rows() - failed as f64, f64::min), keys: Vec::new() };
        for key in &table.manifest.keys {
            limits.add_key(graph, number, key.columns.clone(), key.max_degree as f64);
        }
        limits
    }

    /// Allows for rows that were added or updated since the analysis, all of which may pass and share a key.
    pub fn after_changes(mut self, rows: f64) -> Self {
        self.rows += rows;
        self.keys.iter_mut().for_each(|key| key.max_degree += rows);
        self
    }

    /// Adds the degrees among the `candidates` of a whole table, for each key that the query joins on.
    pub fn tighten(
        &mut self,
        graph: &JoinGraph,
        hypergraph: &Hypergraph,
        number: usize,
        candidates: &Bitmap,
    ) {
        let table = graph.table(number);
        self.rows = self.rows.min(table.rows() - (candidates.len() - candidates.count()) as f64);
        if !table.is_whole() {
            return;
        }
        for columns in joined_keys(graph, hypergraph, number) {
            let Some(index) = exact_index(table, &columns) else { continue };
            let (mut degrees, slots) = (vec![0u32; index.keys() + 2], index.slot_of_row());
            candidates.ones().for_each(|row| degrees[slots.at(row as u32) as usize] += 1);
            let max_degree = degrees[..index.keys()].iter().copied().max().unwrap_or(0);
            self.add_key(graph, number, columns, max_degree.into());
        }
    }

    fn add_key(&mut self, graph: &JoinGraph, relation: usize, columns: KeyColumns, max_degree: f64) {
        let class = |&column: &ColumnId| {
            let mut classes = graph.classes.iter().take(ClassSet::CAPACITY);
            classes.position(|class| class.contains(&Attribute { relation, column }))
        };
        let classes = columns.iter().map(class).collect();
        let position = self.keys.partition_point(|key| key.max_degree <= max_degree);
        self.keys.insert(position, KeyLimit { columns, classes, max_degree });
    }

    /// The most rows that match one value of each of the `given` classes.
    #[inline]
    pub fn degree(&self, given: ClassSet) -> f64 {
        self.least_degree(|key| key.classes.is_some_and(|classes| given.includes(classes)))
    }

    /// The most rows that match one value in each column that `is_given`.
    pub fn degree_of_columns(&self, is_given: impl Fn(ColumnId) -> bool) -> f64 {
        self.least_degree(|key| key.columns.iter().all(|&column| is_given(column)))
    }

    #[inline]
    fn least_degree(&self, applies: impl Fn(&KeyLimit) -> bool) -> f64 {
        self.keys.iter().find(|key| applies(key)).map_or(self.rows, |key| key.max_degree.min(self.rows))
    }
}

/// The sampled rows that are not proven to fail the filter.
pub fn candidates(relation: &Relation) -> Bitmap {
    if relation.filter.is_exact() {
        return relation.filter.to_bitmap();
    }
    // A predicate that had to be run is exact only on the rows that the others let through.
    let mut rows = Bitmap::full(relation.table.sampled_rows());
    let predicates = relation.filter.predicates().iter();
    let proven = predicates.filter(|predicate| predicate.is_exact && predicate.values.is_some());
    proven.for_each(|predicate| rows.intersect(&predicate.passing));
    rows
}

/// The index on `columns`, if it has the true key of every sampled row.
pub fn exact_index(table: &Table, columns: &[ColumnId]) -> Option<Rc<KeyIndex>> {
    let is_kept = |&id: &ColumnId| table.column(id).is_some_and(|column| column.omitted_rows == 0);
    columns.iter().all(is_kept).then(|| table.key_index(columns))?
}

/// The most values, NULL among them, that a column can have.
pub fn distinct_values(table: &Table, id: ColumnId) -> f64 {
    let unsampled = table.rows() - table.sampled_rows() as f64;
    let sampled = |column: Rc<Column>| f64::from(column.dictionary.len()) + column.omitted_rows as f64;
    table.column(id).map_or(table.rows(), |column| sampled(column) + unsampled) + 1.0
}

/// The columns by which a relation meets each other one, and all of them together.
fn joined_keys(graph: &JoinGraph, hypergraph: &Hypergraph, relation: usize) -> Vec<KeyColumns> {
    let ours = hypergraph.classes(relation);
    let others = graph.all().without(relation);
    let pairwise = others.iter().map(|other| hypergraph.classes(other));
    let by_class = pairwise.chain([hypergraph.classes_of(others)]);
    let mut keys: Vec<_> = by_class.map(|classes| class_columns(graph, relation, ours & classes)).collect();
    for join in &graph.special_joins {
        let equated = super::shapes::equated(join).filter(|attribute| attribute.relation == relation);
        keys.push(equated.map(|attribute| attribute.column).collect());
    }
    keys.retain(|key| !key.is_empty());
    keys.sort_unstable();
    keys.dedup();
    keys
}

/// A predicate that passes only so many values of a key passes no more rows than those can have.
fn rows_of_listed_keys(table: &Table, predicate: &Predicate) -> Option<f64> {
    /// Beyond this, one position stands for several integers.
    const EXACT_INTEGERS: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;
    let (column, values) = (predicate.column?, predicate.values.as_ref().filter(|values| !values.has_null)?);
    let key = table.manifest.key(&[column])?;
    let keys: f64 = match table.manifest.column(column)?.kind {
        Kind::Integer => {
            let width = |&(low, high): &(f64, f64)| {
                (low.abs().max(high.abs()) < EXACT_INTEGERS).then(|| high.floor() - low.ceil() + 1.0)
            };
            values.intervals().iter().map(width).sum::<Option<f64>>()?
        }
        Kind::Text => values.points()?.count() as f64,
        _ => return None,
    };
    Some(keys * key.max_degree as f64)
}
