//! Small databases and queries, and an evaluator that counts them by brute force.

use cardest_core::estimate::{Estimate, Estimator, Method};
use cardest_core::filter::ValueSet;
use cardest_core::graph::{Attribute, Comparison, Condition, JoinGraph, JoinKind, SpecialJoin, Test};
use cardest_core::util::relation_set::RelationSet;
use memory_tables::{MemoryColumn, MemoryTable, analyze, filtered};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use std::cell::RefCell;
use std::rc::Rc;

pub const WHOLE: usize = 1_000_000;

/// A row of each relation, or `None` where it is absent or NULL-extended.
type Joined = Vec<Option<usize>>;

#[derive(Clone, Default)]
pub struct Query {
    /// One for each relation.
    pub tables: Vec<MemoryTable>,
    pub filters: Vec<(Attribute, ValueSet)>,
    pub classes: Vec<Vec<Attribute>>,
    pub conditions: Vec<Condition>,
    /// In the order in which they are joined, after the inner joins of their left sides.
    pub special_joins: Vec<SpecialJoin>,
}

pub fn at(relation: usize, column: i16) -> Attribute {
    Attribute { relation, column }
}

/// A table in which every column is a join key.
pub fn table(columns: Vec<Vec<i64>>) -> MemoryTable {
    let keys = (0..columns.len()).map(|column| (0, vec![column])).collect();
    MemoryTable { columns: columns.into_iter().map(MemoryColumn::integers).collect(), keys }
}

pub fn skewed(random: &mut SmallRng, rows: usize, keys: usize) -> Vec<i64> {
    (0..rows).map(|_| (random.random::<f64>().powi(2) * keys as f64) as i64).collect()
}

pub fn equal(a: Attribute, b: Attribute) -> Condition {
    Condition { relations: [a.relation, b.relation].into_iter().collect(), test: Test::Equal(a, b) }
}

fn random_table(random: &mut SmallRng, max_rows: usize) -> MemoryTable {
    let rows = if random.random_bool(0.02) { 0 } else { random.random_range(1..=max_rows) };
    let mut column = || {
        let keys = random.random_range(2..=max_rows);
        let values =
            if random.random_bool(0.2) { (0..rows as i64).collect() } else { skewed(random, rows, keys) };
        MemoryColumn::Integers(
            values.into_iter().map(|value| random.random_bool(0.93).then_some(value)).collect(),
        )
    };
    let keys = vec![(0, vec![0]), (0, vec![1]), (1, vec![1, 0])];
    MemoryTable { columns: vec![column(), column(), column()], keys }
}

impl Query {
    /// Joins each edge's two columns to the vertices it names.
    pub fn pattern(edges: &MemoryTable, pattern: &[(usize, usize)]) -> Self {
        let mut classes = vec![Vec::new(); 2 * pattern.len()];
        for (relation, &(from, to)) in pattern.iter().enumerate() {
            classes[from].push(at(relation, 0));
            classes[to].push(at(relation, 1));
        }
        classes.retain(|class| class.len() > 1);
        Self { tables: vec![edges.clone(); pattern.len()], classes, ..Self::default() }
    }

    /// Trees, cycles, composite keys and cross products, with filters and NULLs.
    pub fn random_inner(seed: u64, relations: usize, max_rows: usize) -> Self {
        let random = &mut SmallRng::seed_from_u64(seed);
        let mut query = Self::default();
        query.add_inner_join(random, relations, max_rows);
        query
    }

    fn add_inner_join(&mut self, random: &mut SmallRng, relations: usize, max_rows: usize) -> RelationSet {
        let mut classes = vec![Vec::new(); relations + 1];
        let added = self.tables.len()..self.tables.len() + relations;
        for relation in added.clone() {
            self.tables.push(random_table(random, max_rows));
            for column in 0..3 {
                let class: &mut Vec<Attribute> = &mut classes[random.random_range(0..=relations)];
                if random.random_bool(0.7) && class.iter().all(|member| member.relation != relation) {
                    class.push(at(relation, column));
                }
            }
            if random.random_bool(0.4) {
                let low = random.random_range(0..3) as f64;
                let values = ValueSet::between(low, low + random.random_range(0..max_rows) as f64);
                self.filters.push((at(relation, random.random_range(0..3)), values));
            }
        }
        self.classes.extend(classes.into_iter().filter(|class| class.len() > 1));
        added.collect()
    }

    /// An inner join under one or two special joins, perhaps with an inequality.
    pub fn random_shape(seed: u64) -> Self {
        let random = &mut SmallRng::seed_from_u64(seed);
        let mut query = Self::default();
        let relations = random.random_range(1..=2);
        let mut left = query.add_inner_join(random, relations, 12);
        if relations == 2 && random.random_bool(0.3) {
            let test = Test::Compare(at(0, 2), Comparison::Less, at(1, 2));
            query.conditions.push(Condition { relations: left, test });
        }
        let mut visible: Vec<usize> = left.iter().collect();
        for _ in 0..random.random_range(1..=2) {
            let relations = random.random_range(1..=2);
            let right = query.add_inner_join(random, relations, 12);
            let kind =
                [JoinKind::Left, JoinKind::Full, JoinKind::Semi, JoinKind::Anti][random.random_range(0..4)];
            let mut on = Vec::new();
            for _ in 0..random.random_range(0..=2) {
                let outer = at(visible[random.random_range(0..visible.len())], random.random_range(0..3));
                on.push(equal(outer, at(query.tables.len() - 1, random.random_range(0..3))));
            }
            query.special_joins.push(SpecialJoin { kind, left, right, on });
            left |= right;
            visible.extend(right.iter().filter(|_| matches!(kind, JoinKind::Left | JoinKind::Full)));
        }
        query
    }

    pub fn all(&self) -> RelationSet {
        RelationSet::first(self.tables.len())
    }

    pub fn graph(&self, sample_rows: usize) -> Rc<JoinGraph> {
        let relation = |(number, table)| {
            let own = self.filters.iter().filter(|filter| filter.0.relation == number);
            filtered(table, &own.map(|filter| (filter.0.column, filter.1.clone())).collect::<Vec<_>>())
        };
        Rc::new(JoinGraph {
            relations: analyze(&self.tables, sample_rows).iter().enumerate().map(relation).collect(),
            classes: self.classes.clone(),
            conditions: self.conditions.clone(),
            special_joins: self.special_joins.clone(),
        })
    }

    /// NaN for NULL.
    pub fn value(&self, attribute: Attribute, row: Option<usize>) -> f64 {
        let column = &self.tables[attribute.relation].columns[attribute.column as usize];
        row.and_then(|row| column.position(row)).unwrap_or(f64::NAN)
    }

    fn holds(&self, condition: &Condition, joined: &Joined) -> bool {
        let value = |attribute: Attribute| self.value(attribute, joined[attribute.relation]);
        match condition.test {
            Test::Equal(a, b) => value(a) == value(b),
            Test::Compare(a, comparison, b) => comparison.holds(value(a), value(b)),
            _ => unreachable!("no fixture has another test"),
        }
    }

    pub fn inner_join(&self, relations: RelationSet) -> Vec<Joined> {
        let (mut rows, mut present) = (vec![vec![None; self.tables.len()]], RelationSet::EMPTY);
        for relation in relations.iter() {
            let mut tests: Vec<Condition> = Vec::new();
            for class in &self.classes {
                let own = class.iter().find(|member| member.relation == relation);
                let other = class.iter().find(|member| present.contains(member.relation));
                tests.extend(own.zip(other).map(|(&own, &other)| equal(own, other)));
            }
            present = present.with(relation);
            tests.extend(self.conditions.iter().filter(|test| present.includes(test.relations)).cloned());
            let passes = |&row: &usize| {
                let mut own = self.filters.iter().filter(|filter| filter.0.relation == relation);
                own.all(|(attribute, values)| values.contains(self.value(*attribute, Some(row))))
            };
            let passing: Vec<usize> = (0..self.tables[relation].rows()).filter(passes).collect();
            for mut joined in std::mem::take(&mut rows) {
                for &row in &passing {
                    joined[relation] = Some(row);
                    if tests.iter().all(|test| self.holds(test, &joined)) {
                        rows.push(joined.clone());
                    }
                }
            }
        }
        rows
    }

    pub fn count(&self, relations: RelationSet) -> f64 {
        let joins = || self.special_joins.iter().filter(|join| join.is_within(relations));
        let mut rows = self.inner_join(joins().fold(relations, |inner, join| inner - join.right));
        for join in joins() {
            let right = self.inner_join(join.right);
            let mut unmatched = vec![true; right.len()];
            for left in std::mem::take(&mut rows) {
                let mut matches = Vec::new();
                for (other, unmatched) in right.iter().zip(&mut unmatched) {
                    let both: Joined = left.iter().zip(other).map(|(a, b)| a.or(*b)).collect();
                    if join.on.iter().all(|test| self.holds(test, &both)) {
                        *unmatched = false;
                        matches.push(both);
                    }
                }
                match (join.kind, matches.is_empty()) {
                    (JoinKind::Left | JoinKind::Full, false) => rows.extend(matches),
                    (JoinKind::Semi, true) | (JoinKind::Anti, false) => {}
                    _ => rows.push(left),
                }
            }
            let unmatched =
                right.into_iter().zip(unmatched).filter(|row| row.1 && join.kind == JoinKind::Full);
            rows.extend(unmatched.map(|row| row.0));
        }
        rows.len() as f64
    }
}

/// Answers by brute force, and notes what it was asked.
#[derive(Clone)]
pub struct Oracle {
    pub query: Query,
    pub max_tables: usize,
    pub asked: Rc<RefCell<Vec<RelationSet>>>,
}

impl Oracle {
    pub fn new(query: &Query) -> Box<Self> {
        Box::new(Self { query: query.clone(), max_tables: usize::MAX, asked: Rc::default() })
    }
}

impl Estimator for Oracle {
    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        self.asked.borrow_mut().push(relations);
        (relations.len() <= self.max_tables)
            .then(|| Estimate::exact(self.query.count(relations), Method::Sample))
    }
}

pub fn subsets(all: RelationSet) -> impl DoubleEndedIterator<Item = RelationSet> {
    (1..=all.0).map(RelationSet)
}

pub fn rows(estimator: &mut impl Estimator, relations: RelationSet) -> f64 {
    estimator.estimate(relations).expect("an estimate").rows
}

pub fn q_error(estimate: f64, actual: f64) -> f64 {
    (estimate.max(1.0) / actual.max(1.0)).max(actual.max(1.0) / estimate.max(1.0))
}

pub const TRIANGLE: &[(usize, usize)] = &[(0, 1), (1, 2), (2, 0)];

/// A graph with skewed degrees, in which an edge may repeat.
pub fn random_edges(seed: u64, edges: usize, vertices: usize) -> MemoryTable {
    let random = &mut SmallRng::seed_from_u64(seed);
    table(vec![skewed(random, edges, vertices), skewed(random, edges, vertices)])
}
