//! Experiments 1, 2 and 5 of section 8.4.

use crate::{print_table, q_error, quantile};
use cardest_core::akmv::{Akmv, AkmvBuilder};
use cardest_core::sketch::{Translation, TranslationGrid, trimmed_average};
use cardest_core::util::hash::hash_integer;

pub fn report() {
    unique_keys();
    star();
    chain();
}

/// Each key has a range of values of its own, so that their hashes are independent.
fn hash(key: usize, value: i64) -> u64 {
    hash_integer(((key as i64) << 32) + value)
}

fn sketch(key: usize, values: impl Iterator<Item = i64>, capacity: usize) -> Akmv<f64> {
    let mut builder = AkmvBuilder::new(2 * capacity);
    values.for_each(|value| builder.add(hash(key, value), 1, |_, _| ()));
    builder.finish().truncated(capacity).to_weighted()
}

/// Fills a grid with rows of two keys, the first of which is `first_key`, and counts those that it keeps.
fn fill(grid: &mut TranslationGrid, first_key: usize, rows: impl Iterator<Item = (i64, i64)>) -> usize {
    rows.filter(|&(a, b)| grid.insert([hash(first_key, a), hash(first_key + 1, b)])).count()
}

fn unique_keys() {
    /// Table 8.1: the share of B's keys that is held, both estimates, and the rows inserted.
    #[rustfmt::skip]
    const THESIS: [(f64, u32, u32, u32); 10] = [
        (1.0, 1075, 1002, 300), (0.9, 1055, 971, 265), (0.8, 1048, 986, 234), (0.7, 1023, 961, 200),
        (0.6, 1001, 958, 168), (0.5, 1008, 963, 141), (0.4, 1035, 991, 116), (0.3, 1055, 989, 87),
        (0.2, 1049, 1057, 58), (0.1, 1115, 1087, 30),
    ];
    let row = |(share, from_a, from_b, thesis_inserted): (f64, u32, u32, u32)| {
        let (a, b) = (sketch(0, 0..1000, 300), sketch(1, 0..1000, (share * 1000.0).round() as usize));
        let mut grid = TranslationGrid::lossless([a.threshold(), b.threshold()]);
        let inserted = fill(&mut grid, 0, (0..1000).map(|row| (row, row)));
        let [a, b] = grid.translate(&a, &b).sketches;
        vec![
            share.to_string(),
            format!("{:.0} ({from_a})", a.cardinality() / share),
            format!("{:.0} ({from_b})", b.cardinality() / 0.3),
            format!("{inserted} ({thesis_inserted})"),
        ]
    };
    print_table(
        "Translation grids: two unique keys (8.4, experiment 1)",
        "A table of 1000 rows, estimated from 30% of A's keys and a share of B's. Table 8.1 is in brackets.",
        &["share of B", "estimate from A", "estimate from B", "rows inserted"],
        THESIS.map(row),
    );
}

fn star() {
    const SKETCH_KEYS: usize = 100;
    let facts = || (0..1000).flat_map(|a| (0..=2 * a).map(move |b| (a, b)));
    let fact_keys =
        [sketch(0, facts().map(|row| row.0), SKETCH_KEYS), sketch(1, facts().map(|row| row.1), SKETCH_KEYS)];
    let thresholds = fact_keys.each_ref().map(Akmv::threshold);
    let mut grids = [TranslationGrid::lossless(thresholds), TranslationGrid::bloom(thresholds, [100, 100])];
    let inserted = grids.each_mut().map(|grid| fill(grid, 0, facts()));
    let mut errors: [Vec<f64>; 3] = Default::default();
    for (a_below, b_from) in (1..=10).flat_map(|a| (0..10).map(move |b| (100 * a, 200 * b))) {
        let truth = (0..a_below).map(|a| (2 * a + 1 - b_from).max(0)).sum::<i64>() as f64;
        if truth == 0.0 {
            continue;
        }
        let a = sketch(0, 0..a_below, SKETCH_KEYS).intersection(&fact_keys[0]);
        let b = sketch(1, b_from..2000, SKETCH_KEYS).intersection(&fact_keys[1]);
        let independent = 1e6 * (a_below as f64 / 1000.0) * ((2000 - b_from) as f64 / 2000.0);
        let [lossless, bloom] =
            grids.each_ref().map(|grid| grid.translate(&a, &b).rows().unwrap_or(independent));
        errors
            .iter_mut()
            .zip([lossless, bloom, independent])
            .for_each(|(all, rows)| all.push(q_error(rows, truth)));
    }
    let sizes = [
        format!("{} pairs (5200)", inserted[0]),
        format!("{:.1} kB (20.8)", grids[1].bytes() as f64 / 1000.0),
        String::new(),
    ];
    let row = |((name, size), mut errors): ((&str, String), Vec<f64>)| {
        let quantiles = [0.5, 0.9, 1.0].map(|share| format!("{:.2}", quantile(&mut errors, share)));
        [name.to_owned(), size].into_iter().chain(quantiles).collect()
    };
    print_table(
        "Translation grids: a star (8.4, experiment 2)",
        "Q-errors for a fact table of a million rows with two correlated keys, and sketches of 100 keys. The \
         thesis's sizes are in brackets; it gives the errors only as plots.",
        &["method", "size", "p50", "p90", "max"],
        ["lossless grid", "Bloom grid, 100 x 100", "independence"]
            .into_iter()
            .zip(sizes)
            .zip(errors)
            .map(row),
    );
}

/// The trimmed average over both orders of translation, or `None` if no hash survives.
fn estimate_chain(sketch_keys: usize, first_rows: i64) -> Option<f64> {
    let rows = |table: u32| 1000 * 3i64.pow(table);
    let keys = [0..first_rows, 0..rows(1), 0..rows(2)];
    let keys = [0, 1, 2].map(|key| sketch(key, keys[key].clone(), sketch_keys));
    let grids = [0, 1].map(|key| {
        let foreign_keys = sketch(key, 0..rows(key as u32), sketch_keys);
        let mut grid = TranslationGrid::lossless([foreign_keys.threshold(), keys[key + 1].threshold()]);
        fill(&mut grid, key, (0..rows(key as u32 + 1)).map(|row| (row % rows(key as u32), row)));
        grid
    });
    let last = sketch(2, (0..rows(3)).map(|row| row % rows(2)), sketch_keys);
    let forward = grids[1].translate(&grids[0].translate(&keys[0], &keys[1]).joined(1), &last);
    let backward = grids[0].translate(&keys[0], &grids[1].translate(&keys[1], &last).joined(0));
    trimmed_average(&mut [forward, backward].iter().filter_map(Translation::rows).collect::<Vec<_>>())
}

fn chain() {
    const SKETCH_KEYS: [usize; 3] = [500, 300, 100];
    /// The q-errors of Table 8.4, for divisors from 2 up. It has none where no hash survived.
    const THESIS: [&[f64]; 3] = [
        &[2.46, 2.33, 2.0, 2.22, 2.53, 2.4, 3.06, 3.99, 3.8],
        &[1.43, 1.04, 1.2, 1.44, 1.32, 4.48, 596.82, 531.3, 478.65],
        &[7.94, 11.98, 17.33, 20.96, 21.35, 95.21],
    ];
    let row = |divisor: i64| {
        let (first_rows, shown) =
            (1000 / divisor, |error: Option<f64>| error.map_or("-".into(), |q| format!("{q:.2}")));
        let cell = |(sketch_keys, thesis): (usize, &[f64])| {
            let ours =
                estimate_chain(sketch_keys, first_rows).map(|rows| q_error(rows, 27.0 * first_rows as f64));
            format!("{} ({})", shown(ours), shown(thesis.get(divisor as usize - 2).copied()))
        };
        let labels = [format!("1/{divisor}"), (27 * first_rows).to_string()];
        labels.into_iter().chain(SKETCH_KEYS.into_iter().zip(THESIS).map(cell)).collect()
    };
    print_table(
        "Translation grids: a chain (8.4, experiment 5)",
        "Q-errors for a chain of four tables, by the keys in a sketch, with Table 8.4 in brackets. A dash means \
         that no hash survived, where the planner falls back.",
        &["selectivity", "true rows", "500 keys", "300 keys", "100 keys"],
        (2..=10).map(row),
    );
}
