//! CSE's estimates of scans, against true counts.

mod coverage;

use cardest_core::estimate::{Effort, Estimate, Estimator};
use cardest_core::filter::{Filter, OpaquePredicate, ValueSet};
use cardest_core::graph::{JoinGraph, Relation};
use cardest_core::methods::cse::Cse;
use cardest_core::synopsis::{PartId, Table};
use cardest_core::util::hash::hash_bytes;
use cardest_core::value::{ColumnId, Value};
use coverage::Coverage;
use memory_tables::{MemoryColumn, MemoryTable, analyze, filtered, summarize};
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use std::rc::Rc;

const ROWS: usize = 30_000;
const NUMBERS: ColumnId = 14;
const CITY: ColumnId = NUMBERS;
const CUSTOMER: ColumnId = NUMBERS + 1;

/// Numbers below 1000, each of which follows an earlier one; then a skewed text and a join key.
fn table() -> MemoryTable {
    let mut rng = SmallRng::seed_from_u64(1);
    let mut numbers: Vec<Vec<i64>> = vec![(0..ROWS).map(|_| rng.random_range(0..1000)).collect()];
    for column in 1..NUMBERS as usize {
        let noise = [30, 150, 1000][column % 3];
        numbers.push(
            numbers[column / 2].iter().map(|value| (value + rng.random_range(0..noise)) % 1000).collect(),
        );
    }
    let city =
        MemoryColumn::Text(numbers[0].iter().map(|value| Some(format!("city {}", value.isqrt()))).collect());
    let customer = MemoryColumn::integers((0..ROWS).map(|_| rng.random_range(0..3000i64).pow(2) / 3000));
    let columns = numbers.into_iter().map(MemoryColumn::integers).chain([city, customer]).collect();
    MemoryTable { columns, keys: vec![(0, vec![CUSTOMER as usize])] }
}

fn sampled(table: &MemoryTable, sample_rows: usize) -> Rc<Table> {
    analyze(std::slice::from_ref(table), sample_rows).remove(0)
}

fn estimate(relation: Relation) -> Estimate {
    let graph = Rc::new(JoinGraph { relations: vec![relation], ..JoinGraph::default() });
    Cse::new(graph.clone(), Effort::DEFAULT).estimate(graph.all()).unwrap()
}

fn true_count(table: &MemoryTable, predicates: &[(ColumnId, ValueSet)]) -> f64 {
    let passes = |row: usize, (column, values): &(ColumnId, ValueSet)| {
        table.columns[*column as usize].position(row).is_some_and(|position| values.contains(position))
    };
    (0..ROWS).filter(|&row| predicates.iter().all(|predicate| passes(row, predicate))).count() as f64
}

fn q_error(rows: f64, truth: f64) -> f64 {
    rows.max(truth).max(1.0) / rows.min(truth).max(1.0)
}

/// Ranges around the values of one row, so that some row passes.
fn conjunction(
    rng: &mut SmallRng,
    table: &MemoryTable,
    terms: usize,
    width: f64,
) -> Vec<(ColumnId, ValueSet)> {
    let (row, mut columns) = (rng.random_range(0..ROWS), Vec::from_iter(0..NUMBERS));
    columns.shuffle(rng);
    let range = |&column: &ColumnId| {
        let value = table.columns[column as usize].position(row).unwrap();
        (
            column,
            ValueSet::between(value - rng.random_range(0.0..width), value + rng.random_range(0.0..width)),
        )
    };
    columns[..terms].iter().map(range).collect()
}

#[test]
fn it_beats_the_sample_at_every_size_and_its_intervals_hold() {
    const QUERIES: usize = 360;
    let table = table();
    for (sample_rows, most_error, max_spread) in [(200, 0.5, 10.0), (2000, 0.7, 2.5), (20_000, 1.0, 1.2)] {
        let (synopsis, mut rng) = (sampled(&table, sample_rows), SmallRng::seed_from_u64(2));
        let (mut ours, mut samples, mut coverage) = (0.0, 0.0, Coverage::default());
        for query in 0..QUERIES {
            let predicates = conjunction(&mut rng, &table, 1 + query % 5, 250.0);
            let (relation, truth) = (filtered(&synopsis, &predicates), true_count(&table, &predicates));
            samples += q_error(relation.passing_weight(), truth).ln();
            let estimate = estimate(relation);
            ours += q_error(estimate.rows, truth).ln();
            coverage.add(estimate, truth);
        }
        assert!(ours < most_error * samples, "{sample_rows} rows: {ours} against {samples}");
        coverage.assert_holds(&format!("{sample_rows} rows"), max_spread);
    }
}

#[test]
fn frequent_values_and_join_keys_are_counted_exactly() {
    let table = table();
    let synopsis = sampled(&table, 300);
    let city = ValueSet::point(hash_bytes(b"city 7") as f64);
    let customer = |row| table.columns[CUSTOMER as usize].position(row).map(|key| (key, key));
    let customers = ValueSet::from_intervals((0..3).filter_map(customer).collect());
    for predicate in [(CITY, city.other_values()), (CITY, city), (CUSTOMER, customers)] {
        let predicates = [predicate];
        let (estimate, truth) = (estimate(filtered(&synopsis, &predicates)), true_count(&table, &predicates));
        assert!((estimate.rows - truth).abs() < 1e-6 && estimate.spread() < 1.1, "{estimate:?} for {truth}");
    }
}

#[test]
fn a_filter_that_no_sampled_row_passes_is_neither_zero_nor_one() {
    let table = table();
    let predicates = [(0, ValueSet::between(500.0, 520.0)), (2, ValueSet::between(100.0, 130.0))];
    let (relation, truth) = (filtered(&sampled(&table, 50), &predicates), true_count(&table, &predicates));
    assert!(relation.filter.passing_rows() == 0 && truth > 10.0);
    assert!(q_error(estimate(relation).rows, truth) < 1.7);
}

#[test]
fn a_filter_that_passes_nothing_gets_less_than_a_row() {
    let synopsis = sampled(&table(), 500);
    let out_of_range =
        [(0, ValueSet::at_least(5000.0)), (1, ValueSet::not_null()), (2, ValueSet::at_most(9.0))];
    let exclusive =
        [(0, ValueSet::at_most(100.0)), (3, ValueSet::between(700.0, 800.0)), (CITY, ValueSet::null())];
    for predicates in [&out_of_range[..1], &out_of_range, &exclusive] {
        let estimate = estimate(filtered(&synopsis, predicates));
        assert!(0.0 < estimate.rows && estimate.rows < 1.0 && estimate.low == 0.0, "{estimate:?}");
    }
}

#[test]
fn more_than_ten_predicates_are_grouped() {
    let (table, mut rng) = (table(), SmallRng::seed_from_u64(3));
    let synopsis = sampled(&table, 1000);
    let (mut ours, mut samples, mut coverage) = (0.0, 0.0, Coverage::default());
    for query in 0..320 {
        let predicates =
            vec![conjunction(&mut rng, &table, NUMBERS as usize, 2500.0); 1 + query % 2].concat();
        let (relation, truth) = (filtered(&synopsis, &predicates), true_count(&table, &predicates));
        samples += q_error(relation.passing_weight(), truth).ln();
        let estimate = estimate(relation);
        ours += q_error(estimate.rows, truth).ln();
        coverage.add(estimate, truth);
    }
    assert!(ours < samples, "{ours} against {samples}");
    coverage.assert_holds("grouped predicates", 2.0);
}

#[test]
fn without_sketches_it_falls_back_on_the_sample_and_stock_selectivities() {
    let table = table();
    let mut synopsis = summarize(std::slice::from_ref(&table), 500).remove(0);
    Rc::make_mut(&mut synopsis).parts.retain(|part, _| !matches!(part, PartId::Sketch(_)));
    let opened = synopsis.open().unwrap();
    let common = [(0, ValueSet::at_most(300.0)), (1, ValueSet::at_most(300.0))];
    assert!(q_error(estimate(filtered(&opened, &common)).rows, true_count(&table, &common)) < 1.3);

    let mut unseen = filtered(&opened, &[(0, ValueSet::point(0.5))]).filter.predicates()[0].clone();
    unseen.stock_selectivity = 10.0 / ROWS as f64;
    let estimate = estimate(Relation { filter: Filter::new(500, vec![unseen]).into(), table: opened });
    assert!((4.0..10.0).contains(&estimate.rows), "{estimate:?}");
    assert_eq!(synopsis.damage.get(), None);
}

#[test]
fn a_predicate_that_ran_on_only_some_rows_widens_the_interval() {
    let table = table();
    let (whole, range) = (sampled(&table, ROWS), [(0, ValueSet::at_most(499.0))]);
    let truth = true_count(&table, &[range[0].clone(), (2, ValueSet::at_most(99.0))]);
    let ranged = filtered(&whole, &range);
    assert_eq!(estimate(ranged.clone()).spread(), 1.0);
    for budget in [0, 40, 1000] {
        let columns = [2, 3].map(|column| (column, whole.column(column).unwrap()));
        let opaque = OpaquePredicate {
            table: &whole,
            columns: &columns,
            needles: &[],
            budget,
            stock_selectivity: 0.2,
            wide_selectivity: 0.2,
        };
        let mut test = |values: &[Value]| Some(matches!(values[0], Value::Integer(..100)));
        let filter = ranged.filter.and(opaque.evaluate(&ranged.filter, &mut test).predicate);
        let estimate = estimate(Relation { table: whole.clone(), filter: filter.into() });
        assert!(estimate.low < truth && truth < estimate.high, "{estimate:?} for {truth}");
        assert!(q_error(estimate.rows, truth) < 3.0, "{estimate:?} for {truth}");
    }
}
