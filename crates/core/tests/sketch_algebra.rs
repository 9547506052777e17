//! HyperLogLog and bucket sketches, with the thesis's worked examples.

use cardest_core::filter::ValueSet;
use cardest_core::sketch::{BucketSketch, Histogram, HyperLogLog, KeySelection, binomial_mean_lookup};
use cardest_core::util::hash::hash_integer;
use cardest_core::value::Kind;
use std::ops::Range;

#[track_caller]
fn assert_near(value: f64, expected: f64, tolerance: f64) {
    assert!((value - expected).abs() <= tolerance * expected, "{value} is not near {expected}");
}

fn hyperloglog(keys: Range<i64>, registers: usize) -> HyperLogLog {
    let mut sketch = HyperLogLog::new(registers);
    keys.for_each(|key| sketch.insert(hash_integer(key)));
    sketch
}

#[test]
fn hyperloglog_is_unbiased_and_has_its_standard_error_at_every_size() {
    const TRIALS: i64 = 200;
    for keys in [5, 60, 300, 5000] {
        let error =
            |trial: i64| hyperloglog(trial * keys..(trial + 1) * keys, 64).distinct() / keys as f64 - 1.0;
        let mean = (0..TRIALS).map(error).sum::<f64>() / TRIALS as f64;
        let deviation = ((0..TRIALS).map(|trial| error(trial).powi(2)).sum::<f64>() / TRIALS as f64).sqrt();
        assert!(mean.abs() < 0.03 && deviation < 0.15, "{keys} keys: {mean} ± {deviation}");
    }
}

#[test]
fn merged_hyperloglogs_are_the_sketch_of_the_union() {
    let mut merged = hyperloglog(0..700, 64);
    merged.merge(&hyperloglog(500..2000, 64));
    assert_eq!(merged, hyperloglog(0..2000, 64));
}

#[test]
fn the_intersection_finds_the_overlap() {
    let large = hyperloglog(0..20_000, 1024);
    for shared in [0, 2000, 5000, 10_000] {
        let small = hyperloglog(20_000 - shared..30_000 - shared, 1024);
        let estimate = binomial_mean_lookup(&small, &large);
        assert!((estimate - shared as f64).abs() < 1000.0, "{estimate} for {shared}");
        assert_eq!(estimate, binomial_mean_lookup(&large, &small));
    }
    assert_eq!(binomial_mean_lookup(&large, &HyperLogLog::new(1024)), 0.0);
}

/// Sketches rows of (key, value), and selects those whose value is in `values`.
fn select(rows: &[(i64, i64)], values: &ValueSet) -> KeySelection {
    let mut histogram = Histogram::fitted(Kind::Integer, rows.iter().map(|row| (row.1 as f64, 1.0)));
    let mut sketch = BucketSketch::new(histogram.buckets(), 1024);
    for &(key, value) in rows {
        sketch.insert(histogram.insert(value as f64, 1), hash_integer(key), 1);
    }
    sketch.select(&histogram.fractions(values))
}

#[test]
fn the_join_of_section_7_1_has_2_keys() {
    let keys = select(&[(1, 2), (2, 7), (3, 3), (4, 1), (5, 2)], &ValueSet::at_least(3.0));
    let rows = [(1, 3), (2, 10), (2, 2), (2, 5), (2, 8), (3, 7), (3, 8), (4, 2), (5, 5)];
    let foreign = select(&rows, &ValueSet::between(4.0, 10.0));
    assert_near(keys.shared_keys(&foreign, binomial_mean_lookup).likely, 2.0, 0.01);
}

#[test]
fn selections_count_keys_under_ranges_and_negations() {
    let by_first: Vec<_> = (0..40_000).map(|row| (row / 4, row)).collect();
    let range = ValueSet::between(10_000.0, 17_999.0);
    let narrow = select(&by_first, &ValueSet::between(20_000.0, 20_039.0));
    let cases = [(select(&by_first, &range), 2000), (select(&by_first, &range.other_values()), 8000)];
    for (selection, keys) in cases.into_iter().chain([(narrow, 10)]) {
        let distinct = selection.distinct();
        assert_near(distinct.likely, keys.into(), 0.1);
        assert!((distinct.low..=distinct.high).contains(&keys.into()), "{distinct:?}");
    }
}
