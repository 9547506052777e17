//! The merge of partitions' samples into one.

use cardest_core::build::{SampleMerger, divide_rows};
use cardest_core::value::Value;
use memory_tables::{MemoryColumn, MemoryTable, analyze};

#[test]
fn fractions_fill_the_budget_and_favour_small_partitions() {
    assert_eq!(divide_rows(&[5, 0, 70], 75), [5, 0, 70]);
    let fractions = divide_rows(&[1_000_000, 10_000, 50, 0], 3000);
    assert!((2998..=3000).contains(&fractions.iter().sum::<usize>()));
    assert!(fractions[0] > fractions[1] && fractions[1] > 500);
    assert_eq!(fractions[2..], [50, 0]);
}

#[test]
fn like_partitions_do_not_all_keep_the_same_rows() {
    let table = MemoryTable { columns: vec![MemoryColumn::integers(0..100)], keys: Vec::new() };
    let (mut merger, partition) = (SampleMerger::new(&table.layout()), analyze(&[table], 100).remove(0));
    (0..200).for_each(|label| merger.add(&partition, &[0], 3, label).unwrap());
    let sample = merger.finish();
    assert!(
        (0..100).filter(|&id| sample.columns[0].values().any(|value| value == Value::Integer(id))).count()
            > 90
    );
}

#[test]
fn merged_weights_stand_for_all_partitions() {
    let table = |rows| MemoryTable { columns: vec![MemoryColumn::integers(0..rows)], keys: Vec::new() };
    let tables = [table(300), table(50_000)];
    let partitions = analyze(&tables, 2000);
    let mut merger = SampleMerger::new(&tables[0].layout());
    merger.add(&partitions[0], &[0], 1000, 1).unwrap();
    merger.add(&partitions[1], &[0], 1000, 2).unwrap();
    let sample = merger.finish();
    assert_eq!((sample.table_rows, sample.rows.weights.len()), (50_300, 1300));
    assert_eq!(sample.rows.weights[..300], [1.0; 300]);
    assert!((sample.rows.weights[300..].iter().sum::<f32>() / 50_000.0 - 1.0).abs() < 0.05);
}
