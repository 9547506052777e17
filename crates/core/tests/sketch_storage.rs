//! The sketches of a table: their bounds, merges and stored form.

use cardest_core::build::{Limits, Profile};
use cardest_core::codec::{checksummed, verify};
use cardest_core::filter::ValueSet;
use cardest_core::sketch::{Bounds, ColumnSketch, Histogram, SketchBuilder, SketchMerger};
use cardest_core::synopsis::PartId;
use cardest_core::value::Kind;
use memory_tables::{MemoryColumn, MemoryTable, summarize};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use std::collections::BTreeMap;
use std::ops::Range;

type Parts = BTreeMap<PartId, Vec<u8>>;

const LIMITS: Limits = Limits { sample_rows: 100, memory_bytes: 64 << 20 };

/// A key, a skewed column with NULLs, and a column that follows the row number and the skewed one.
fn table(rows: Range<i64>) -> MemoryTable {
    let skewed = |row: i64| (row % 11 != 0).then(|| 1_000_000 / (1 + row * 7919 % 10_007));
    let columns = vec![
        MemoryColumn::integers(rows.clone().map(|row| row / 3)),
        MemoryColumn::Integers(rows.clone().map(skewed).collect()),
        MemoryColumn::integers(rows.map(|row| row / 10 + skewed(row).unwrap_or(0).min(500))),
    ];
    MemoryTable { columns, keys: vec![(0, vec![0])] }
}

fn build(table: &MemoryTable, profile: &Profile) -> Parts {
    let (layout, mut parts) = (table.layout(), Parts::new());
    let mut builder = SketchBuilder::new(&layout, profile, LIMITS, false);
    for mut row in (0..table.rows()).map(|row| table.row(row)) {
        let hash = layout.key_hash(0, &mut row);
        builder.add(&mut row, &[hash]);
    }
    builder.write(|part, blob| drop(parts.insert(part, blob)));
    parts
}

fn merge(sources: impl IntoIterator<Item = Parts>) -> Parts {
    let (mut merger, mut parts) = (SketchMerger::default(), Parts::new());
    sources.into_iter().for_each(|source| merger.add(source).unwrap());
    merger.write(|part, blob| drop(parts.insert(part, blob)));
    parts
}

fn open(parts: &Parts, column: i16) -> ColumnSketch {
    ColumnSketch::decode(&parts[&PartId::Sketch(column)]).unwrap()
}

fn true_count(table: &MemoryTable, predicates: &[(usize, &ValueSet)]) -> f64 {
    let position = |column: usize, row| table.columns[column].position(row).unwrap_or(f64::NAN);
    let passes =
        |&row: &usize| predicates.iter().all(|(column, values)| values.contains(position(*column, row)));
    (0..table.rows()).filter(passes).count() as f64
}

fn count(histogram: &Histogram, values: &ValueSet) -> Bounds {
    histogram.count(&histogram.fractions(values))
}

fn count_pair(parts: &Parts, first: &ValueSet, second: &ValueSet) -> Bounds {
    let (a, b) = (open(parts, 1), open(parts, 2));
    let cells = |histogram: &Histogram, values| histogram.cell_fractions(&histogram.fractions(values));
    a.pair(2, &b).unwrap().count(&cells(&a.histogram, first), &cells(&b.histogram, second))
}

fn random_values(rng: &mut SmallRng) -> ValueSet {
    let mut end = || rng.random_range(4.0..9.0f64).exp().round();
    let values = ValueSet::from_intervals((0..3).map(|_| (end(), end())).collect());
    match rng.random_range(0..3) {
        0 => values.other_values(),
        1 => values.union(&ValueSet::null()),
        _ => values,
    }
}

#[track_caller]
fn assert_holds(bounds: Bounds, truth: f64, max_error: f64) {
    assert!(bounds.low <= truth && truth <= bounds.high, "{bounds:?} for {truth}");
    assert!((bounds.likely - truth).abs() <= max_error, "{bounds:?} for {truth}");
}

#[test]
fn bounds_hold_for_one_column_and_for_two() {
    let (table, mut rng) = (table(0..20_000), SmallRng::seed_from_u64(1));
    let parts = build(&table, &table.profile(LIMITS));
    for _ in 0..60 {
        let (a, b) = (random_values(&mut rng), random_values(&mut rng));
        assert_holds(count(&open(&parts, 1).histogram, &a), true_count(&table, &[(1, &a)]), 60.0);
        assert_holds(count_pair(&parts, &a, &b), true_count(&table, &[(1, &a), (2, &b)]), 150.0);
    }
}

#[test]
fn frequent_values_and_extremes_are_exact() {
    let values =
        || (0..5000).map(f64::from).chain([777.5; 400]).chain([f64::INFINITY, f64::NEG_INFINITY, 1e300]);
    let mut histogram = Histogram::fitted(Kind::Float, values().map(|value| (value, 1.0)));
    for value in values() {
        histogram.insert(value, 1);
    }
    let cases = [(ValueSet::point(777.5), 400.0), (ValueSet::at_least(6000.0), 2.0), (ValueSet::null(), 0.0)];
    for (values, rows) in cases.into_iter().chain([(ValueSet::not_null(), 5403.0)]) {
        assert_eq!(count(&histogram, &values), Bounds { low: rows, likely: rows, high: rows });
    }
}

#[test]
fn builders_of_one_profile_merge_into_the_sketch_of_all_rows() {
    let profile = table(0..9000).profile(LIMITS);
    let fractions =
        [0..100, 100..100, 100..5000, 5000..8000, 8000..9000].map(|rows| build(&table(rows), &profile));
    assert!(merge(fractions) == build(&table(0..9000), &profile));
}

#[test]
fn partitions_with_their_own_buckets_merge_with_valid_bounds() {
    let partitions = (0..11).map(|partition| table(partition * 2000..(partition + 1) * 2000));
    let parts = merge(partitions.map(|partition| build(&partition, &partition.profile(LIMITS))));
    let (table, mut rng) = (table(0..22_000), SmallRng::seed_from_u64(2));
    for _ in 0..40 {
        let (a, b) = (random_values(&mut rng), random_values(&mut rng));
        assert_holds(count(&open(&parts, 1).histogram, &a), true_count(&table, &[(1, &a)]), 220.0);
        assert_holds(count(&open(&parts, 2).histogram, &b), true_count(&table, &[(2, &b)]), 220.0);
        let error = count_pair(&parts, &a, &b).likely - true_count(&table, &[(1, &a), (2, &b)]);
        assert!(error.abs() < 440.0, "{error}");
    }
}

#[test]
fn a_fraction_of_a_huge_table_is_counted_and_scaled() {
    let table = table(0..60_000);
    let mut synopsis = summarize(std::slice::from_ref(&table), 100).remove(0);
    let parts = build(&table, &Profile { rows: 4 << 20, ..table.profile(LIMITS) });
    std::rc::Rc::make_mut(&mut synopsis).parts.extend(parts);
    let opened = synopsis.open().unwrap();
    let sketch = ColumnSketch::of(&opened, 1).unwrap();
    assert_eq!(sketch.histogram.stride(), 8.0);
    let values = ValueSet::at_least(300.0);
    assert!(
        (count(&sketch.histogram, &values).likely / true_count(&table, &[(1, &values)]) - 1.0).abs() < 0.05
    );
    let keys = ColumnSketch::by_key(&opened, 1, &[0]).unwrap().select_all().distinct().likely;
    assert!((keys / 20_000.0 - 1.0).abs() < 0.25, "{keys}");
}

#[test]
fn a_whole_table_stores_no_sketch_and_derives_one() {
    let synopsis = summarize(&[table(0..3000)], 3000).remove(0);
    assert!(!synopsis.parts.keys().any(|part| matches!(part, PartId::Sketch(_))));
    let sketch = ColumnSketch::of(&synopsis.open().unwrap(), 1).unwrap();
    assert_holds(count(&sketch.histogram, &ValueSet::null()), 273.0, 0.0);
}

#[test]
fn a_forged_part_is_refused_or_harmless() {
    let (table, mut rng) = (table(0..300), SmallRng::seed_from_u64(3));
    let parts = build(&table, &table.profile(LIMITS));
    let body = verify(&parts[&PartId::Sketch(1)]).unwrap();
    let mut refused = 0;
    for _ in 0..200 {
        let (mut forged, end) = (body.clone(), 1 << rng.random_range(1..=body.len().ilog2()));
        forged[rng.random_range(0..end)] = rng.random();
        let Ok(sketch) = ColumnSketch::decode(&checksummed(&forged)) else {
            refused += 1;
            continue;
        };
        assert!(count(&sketch.histogram, &random_values(&mut rng)).likely.is_finite());
        let mut parts_with_forged = parts.clone();
        parts_with_forged.insert(PartId::Sketch(1), sketch.encode());
        assert_eq!(merge([parts_with_forged, parts.clone()]).len(), parts.len());
    }
    assert!((20..200).contains(&refused), "{refused}");
    assert!(ColumnSketch::decode(&checksummed(&body[..body.len() - 1])).is_err());
}
