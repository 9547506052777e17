//! Walks over synopses, against nested loops over the tables themselves.

mod coverage;

use cardest_core::estimate::{Effort, Estimate, Estimator};
use cardest_core::filter::ValueSet;
use cardest_core::graph::{Attribute, Comparison, Condition, JoinGraph, JoinKind, SpecialJoin, Test};
use cardest_core::methods::walk::Walks;
use cardest_core::util::relation_set::RelationSet;
use coverage::Coverage;
use memory_tables::{MemoryColumn, MemoryTable, analyze, filtered};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use std::collections::BTreeSet;

type Row = [Option<i64>; 3];

/// Two skewed keys, the first sometimes NULL, and a digit.
fn random_rows(seed: u64, count: usize, keys: f64) -> Vec<Row> {
    let mut rng = SmallRng::seed_from_u64(seed);
    let mut row = |_| {
        let [first, second] = [(); 2].map(|()| (rng.random::<f64>().powi(2) * keys) as i64);
        [rng.random_bool(0.9).then_some(first), Some(second), Some(rng.random_range(0..10))]
    };
    (0..count).map(&mut row).collect()
}

/// Each relation keeps the rows whose digit is under seven.
fn graph_of(tables: &[Vec<Row>], sample_rows: usize) -> JoinGraph {
    let table = |rows: &Vec<Row>| MemoryTable {
        columns: (0..3).map(|at| MemoryColumn::Integers(rows.iter().map(|row| row[at]).collect())).collect(),
        keys: vec![(0, vec![0]), (0, vec![1])],
    };
    let tables = analyze(&tables.iter().map(table).collect::<Vec<_>>(), sample_rows);
    let relations = tables.iter().map(|table| filtered(table, &[(2, ValueSet::at_most(6.0))])).collect();
    JoinGraph { relations, ..JoinGraph::default() }
}

fn passing(rows: &[Row]) -> Vec<Row> {
    rows.iter().copied().filter(|row| row[2] <= Some(6)).collect()
}

fn equal(left: Option<i64>, right: Option<i64>) -> bool {
    left.is_some() && left == right
}

fn at(relation: usize, column: i16) -> Attribute {
    Attribute { relation, column }
}

fn condition(left: Attribute, right: Attribute, comparison: Option<Comparison>) -> Condition {
    let test = comparison.map_or(Test::Equal(left, right), |how| Test::Compare(left, how, right));
    Condition { relations: RelationSet::single(left.relation).with(right.relation), test }
}

fn special(kind: JoinKind, left: &[usize], right: &[usize], on: Vec<Condition>) -> SpecialJoin {
    SpecialJoin { kind, left: left.iter().copied().collect(), right: right.iter().copied().collect(), on }
}

fn estimate(graph: &JoinGraph, effort: f64) -> Estimate {
    Walks::new(graph.clone().into(), Effort(effort)).estimate(graph.all()).unwrap()
}

/// Joins rows as SQL does. `on` sees all the columns, the left side's first.
fn join(
    kind: Option<JoinKind>,
    left: &[Vec<Option<i64>>],
    right: &[Vec<Option<i64>>],
    on: impl Fn(&[Option<i64>]) -> bool,
) -> Vec<Vec<Option<i64>>> {
    let nulls = |side: &[Vec<Option<i64>>]| vec![None; side[0].len()];
    let pair = |a: &[Option<i64>], b: &[Option<i64>]| [a, b].concat();
    let mut joined = Vec::new();
    for row in left {
        let matches: Vec<_> = right.iter().map(|other| pair(row, other)).filter(|row| on(row)).collect();
        match (kind, matches.is_empty()) {
            (Some(JoinKind::Semi), false)
            | (Some(JoinKind::Left | JoinKind::Full | JoinKind::Anti), true) => {
                joined.push(pair(row, &nulls(right)))
            }
            (Some(JoinKind::Semi | JoinKind::Anti), _) => {}
            _ => joined.extend(matches),
        }
    }
    if kind == Some(JoinKind::Full) {
        let alone = right.iter().filter(|other| !left.iter().any(|row| on(&pair(row, other))));
        joined.extend(alone.map(|other| pair(&nulls(left), other)));
    }
    joined
}

/// Queries of every shape over three tables, each with its true count.
fn shapes(tables: &[Vec<Row>], sample_rows: usize) -> Vec<(String, JoinGraph, f64)> {
    let base = graph_of(tables, sample_rows);
    let [a, b, c] =
        [0, 1, 2].map(|table| passing(&tables[table]).iter().map(|row| row.to_vec()).collect::<Vec<_>>());
    let (first_class, second_class) = (vec![at(0, 1), at(1, 0)], vec![at(1, 1), at(2, 0)]);
    let first_on = || vec![condition(at(0, 1), at(1, 0), None)];
    let second_on =
        || vec![condition(at(1, 1), at(2, 0), None), condition(at(1, 2), at(2, 2), Some(Comparison::Less))];
    let second = |row: &[Option<i64>]| equal(row[4], row[6]) && row[5].is_some() && row[5] < row[8];
    let mut shapes = Vec::new();
    let mut add = |name: String, classes, conditions, special_joins, rows: usize| {
        shapes.push((name, JoinGraph { classes, conditions, special_joins, ..base.clone() }, rows as f64))
    };

    let pairs = join(None, &a, &b, |row| equal(row[1], row[3]));
    let classes = vec![first_class.clone(), second_class.clone()];
    add(
        "chain".into(),
        classes.clone(),
        vec![],
        vec![],
        join(None, &pairs, &c, |row| equal(row[4], row[6])).len(),
    );
    add(
        "condition".into(),
        vec![first_class.clone()],
        second_on(),
        vec![],
        join(None, &pairs, &c, second).len(),
    );
    let triangles = join(None, &pairs, &c, |row| equal(row[4], row[6]) && equal(row[7], row[0])).len();
    add("triangle".into(), [classes, vec![vec![at(2, 1), at(0, 0)]]].concat(), vec![], vec![], triangles);
    let inner = join(None, &b, &c, |row| equal(row[1], row[3]));
    for kind in [JoinKind::Left, JoinKind::Full, JoinKind::Semi, JoinKind::Anti] {
        let rows = join(Some(kind), &pairs, &c, second).len();
        let joins = vec![special(kind, &[0, 1], &[2], second_on())];
        add(format!("{kind:?} above"), vec![first_class.clone()], vec![], joins, rows);
        let rows = join(Some(kind), &a, &inner, |row| equal(row[1], row[3])).len();
        let joins = vec![special(kind, &[0], &[1, 2], first_on())];
        add(format!("{kind:?} to a join"), vec![second_class.clone()], vec![], joins, rows);
        let extended = join(Some(JoinKind::Left), &a, &b, |row| equal(row[1], row[3]));
        let joins =
            vec![special(kind, &[0, 1], &[2], second_on()), special(JoinKind::Left, &[0], &[1], first_on())];
        add(
            format!("{kind:?} above left"),
            vec![],
            vec![],
            joins,
            join(Some(kind), &extended, &c, second).len(),
        );
    }
    let rows = join(Some(JoinKind::Semi), &pairs, &c, |row| equal(row[4], row[6])).len();
    let joins = vec![special(JoinKind::Semi, &[1], &[2], vec![])];
    add("semi by class".into(), vec![first_class, second_class], vec![], joins, rows);
    shapes
}

#[test]
fn small_whole_tables_are_counted_exactly() {
    for seed in 0..10 {
        let tables = [0, 1, 2].map(|table| random_rows(3 * seed + table, 30, 12.0));
        for (name, graph, rows) in shapes(&tables, 100) {
            assert_eq!(estimate(&graph, 1.0).rows, rows.max(1.0), "{name}, seed {seed}");
        }
    }
}

#[test]
fn larger_tables_are_estimated_whole_or_sampled() {
    let tables = [0, 1, 2].map(|table| random_rows(table, 600, 150.0));
    for (sample_rows, effort, tolerance) in [(600, 0.2, 1.3), (300, 1.0, 1.7)] {
        for (name, graph, rows) in &shapes(&tables, sample_rows) {
            // Few walks get through the first two. In the third, one walk may scan the whole left side.
            let is_noisy = ["triangle", "condition", "Full above left"].contains(&name.as_str());
            let found = estimate(graph, if is_noisy { 5.0 * effort } else { effort });
            let error = (found.rows / rows).max(rows / found.rows);
            assert!(error < if is_noisy { 2.0 } else { 1.0 } * tolerance, "{name}: {found:?} for {rows}");
        }
    }
}

#[test]
fn intervals_hold_in_every_shape() {
    for (sample_rows, effort, max_spread) in [(120, 0.02, 2.5), (60, 1.0, 300.0)] {
        let mut coverage = Coverage::default();
        for seed in 0..25 {
            let tables = [0, 1, 2].map(|table| random_rows(3 * seed + table, 120, 50.0));
            for (_, graph, rows) in shapes(&tables, sample_rows) {
                coverage.add(estimate(&graph, effort), rows);
            }
        }
        coverage.assert_holds(&format!("{sample_rows} rows"), max_spread);
    }
}

#[test]
fn finding_nothing_gives_a_bounded_estimate() {
    let disjoint =
        [0, 1].map(|parity| (0..4000).map(|row| [Some(2 * (row % 50) + parity), Some(0), Some(0)]).collect());
    for sample_rows in [100, 4000] {
        let graph = JoinGraph { classes: vec![vec![at(0, 0), at(1, 0)]], ..graph_of(&disjoint, sample_rows) };
        let found = estimate(&graph, 0.05);
        assert!(found.low == 0.0 && (1.0..=found.high).contains(&found.rows), "{found:?}");
        assert!(found.rows < 4000.0, "independence would say 320,000: {found:?}");
    }
}

#[test]
fn an_answer_does_not_depend_on_earlier_questions() {
    let tables = [0, 1, 2].map(|table| random_rows(table, 400, 40.0));
    for (name, graph, _) in shapes(&tables, 100).into_iter().take(4) {
        let mut walks = Walks::new(graph.clone().into(), Effort(0.1));
        (1..7).for_each(|set| _ = walks.estimate(RelationSet(set)));
        assert_eq!(walks.estimate(graph.all()), Some(estimate(&graph, 0.1)), "{name}");
    }
}

#[test]
fn groups_are_counted() {
    let tables = [0, 1].map(|table| random_rows(table, 2000, 60.0));
    let groups = |sample_rows| {
        let graph = JoinGraph { classes: vec![vec![at(0, 1), at(1, 0)]], ..graph_of(&tables, sample_rows) };
        Walks::new(graph.clone().into(), Effort(5.0)).groups(graph.all(), &[at(0, 0), at(1, 2)])
    };
    let (left, right) = (passing(&tables[0]), passing(&tables[1]));
    let pairs = left.iter().flat_map(|a| right.iter().filter(|b| equal(a[1], b[0])).map(|b| (a[0], b[2])));
    let ratio = groups(2000).unwrap().rows / pairs.collect::<BTreeSet<_>>().len() as f64;
    assert!((0.7..1.4).contains(&ratio), "{ratio}");
}
