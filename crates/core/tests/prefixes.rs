//! A table that holds only the first rows of its sample, for want of room.

use cardest_core::auto::{Counter, Policy};
use cardest_core::estimate::Estimator;
use cardest_core::filter::ValueSet;
use cardest_core::graph::{Attribute, JoinGraph};
use cardest_core::synopsis::{Table, rows_that_fit};
use cardest_core::util::hash::mix;
use cardest_core::value::Value;
use memory_tables::{MemoryColumn, MemorySynopsis, MemoryTable, analyze, filtered, summarize};
use std::rc::Rc;

const PARENTS: i64 = 20_000;
const CHILDREN: i64 = 60_000;

/// Low keys have the most children.
fn parent_of(child: i64) -> i64 {
    (((mix(child as u64) % 1_000_000) as f64 / 1e6).powi(3) * PARENTS as f64) as i64
}

fn family(sample_rows: usize) -> Vec<Rc<MemorySynopsis>> {
    let table = |columns: [Vec<i64>; 2]| MemoryTable {
        columns: columns.map(MemoryColumn::integers).into(),
        keys: vec![(0, vec![0])],
    };
    let parents = table([(0..PARENTS).collect(), (0..PARENTS).map(|id| id / 100).collect()]);
    summarize(
        &[parents, table([(0..CHILDREN).map(parent_of).collect(), (0..CHILDREN).collect()])],
        sample_rows,
    )
}

fn holding(synopsis: &Rc<MemorySynopsis>, rows: usize) -> Rc<Table> {
    let id = synopsis.open().unwrap().id ^ rows as u64;
    Table::new(id, synopsis.manifest.clone(), synopsis.clone()).holding(rows).into()
}

#[test]
fn a_prefix_of_a_whole_table_or_of_a_sample_still_counts_joins() {
    for synopses in [family(100_000), family(16_000)] {
        for (first_group, last_group) in [(0, 4), (20, 150)] {
            let filters =
                [ValueSet::between(first_group as f64, last_group as f64), ValueSet::at_most(29_999.0)];
            let relations = synopses
                .iter()
                .zip(filters)
                .map(|(synopsis, values)| filtered(&holding(synopsis, 2000), &[(1, values)]));
            let classes = vec![[0, 1].map(|relation| Attribute { relation, column: 0 }).into()];
            let graph =
                Rc::new(JoinGraph { relations: relations.collect(), classes, ..JoinGraph::default() });
            let truth = (0..30_000)
                .filter(|&child| (first_group..=last_group).contains(&(parent_of(child) / 100)))
                .count();
            let rows = Counter::new(&Policy::AUTO, &graph, None).estimate(graph.all()).unwrap().rows;
            assert!((rows / truth as f64).ln().abs() < 1.5f64.ln(), "{rows} for {truth}");
        }
    }
}

#[test]
fn a_prefix_has_only_its_own_values_and_a_part_of_the_degrees() {
    let children = &family(100_000)[1];
    let (whole, prefix) = (children.open().unwrap(), holding(children, 2000));
    let [all, first] = [&whole, &prefix].map(|table| table.column(1).unwrap());
    assert!((0..2000).all(|row| all.value(row) == first.value(row)));
    assert_eq!(first.dictionary.len(), 2000);
    assert!(prefix.key_index(&[0]).unwrap().keys() <= 3 * 2000);
}

#[test]
fn the_largest_sample_gives_way_first_and_none_entirely() {
    let synopses = family(100_000);
    let samples = [0, 1].map(|table| (&synopses[table].manifest, 100_000));
    let all: usize = samples.iter().map(|sample| sample.0.frame_bytes(sample.1, usize::MAX)).sum();
    assert_eq!(rows_that_fit(&samples, all, 4096), [20_000, 60_000]);
    assert_eq!(rows_that_fit(&samples, all - 1, 4096), [20_000, 30_000]);
    assert_eq!(rows_that_fit(&samples, 0, 4096), [5000, 7500]);
}

#[test]
fn a_prefix_of_a_sample_does_not_resonate_with_periodic_data() {
    for (period, sample_rows) in [(2, 20_000), (10, 20_000), (4, 10_000), (5, 4000)] {
        let columns = vec![MemoryColumn::integers((0..40_000).map(|row| row % period))];
        let table = &analyze(&[MemoryTable { columns, keys: Vec::new() }], sample_rows)[0];
        let column = table.column(0).unwrap();
        let ones = (0..1000).filter(|&row| column.value(row) == Value::Integer(1)).count();
        assert!((850..1150).contains(&(ones as i64 * period)), "{ones} of period {period}");
    }
}
