//! The join experiment of sections 7.3.2 and 7.3.7, on the 36 data sets of 7.3.1.

use crate::intersections::{inclusion_exclusion, maximum_likelihood};
use crate::join_data::{FOREIGN_ROWS, JoinData, KeyedRows};
use crate::{print_table, quantile, signed_error};
use cardest_core::estimate::{Effort, Estimator, Method};
use cardest_core::filter::ValueSet;
use cardest_core::graph::{Attribute, JoinGraph};
use cardest_core::methods::sketches::Sketches;
use cardest_core::sketch::{BucketSketch, Histogram, Intersection, KeySelection, binomial_mean_lookup};
use cardest_core::util::hash::hash_integer;
use cardest_core::value::Kind;
use memory_tables::{MemoryColumn, MemoryTable, analyze, filtered};
use rand::{SeedableRng, rngs::SmallRng};
use std::rc::Rc;

const KEY_TABLE_ROWS: [usize; 4] = [1000, 10_000, 100_000, 1_000_000];
/// For each data set, so about a thousand for each size of the key table.
const QUERIES: usize = 112;
/// What the thesis gives its sampling methods: a thousandth of the larger table.
const SAMPLE_ROWS: usize = FOREIGN_ROWS / 1000;
const REGISTERS: [usize; 2] = [8, 64];
const ESTIMATORS: [(&str, Intersection); 3] = [
    ("binomial mean lookup", binomial_mean_lookup),
    ("Ertl's", maximum_likelihood),
    ("inclusion-exclusion", inclusion_exclusion),
];
const JOIN_METHODS: [&str; 4] =
    ["independence", "formula, 8 registers", "formula, 64 registers", "`bucket_sketch`"];
const QUANTILES: [f64; 5] = [0.01, 0.1, 0.5, 0.9, 0.99];
/// Table 7.11 at `QUANTILES`: by estimator, size of the key table, and registers.
#[rustfmt::skip]
const THESIS_ERRORS: [[[[f64; 5]; 2]; 4]; 2] = [
    [
        [[-18.95, -0.43, 0.12, 0.73, 1.45], [-63.0, -7.41, 0.23, 0.66, 0.97]],
        [[-45.98, -0.74, -0.11, 0.47, 2.82], [-44.98, -0.47, 0.0, 0.34, 2.67]],
        [[-41.39, -0.61, 0.28, 1.44, 10.61], [-41.37, -0.15, 0.36, 1.29, 11.25]],
        [[-70.02, 0.07, 1.06, 4.57, 25.01], [-67.23, 0.25, 1.04, 4.62, 24.6]],
    ],
    [
        [[-17.9, -0.23, 0.27, 1.0, 1.86], [-17.69, -0.1, 0.25, 0.69, 0.98]],
        [[-49.41, -0.58, 0.0, 0.63, 2.95], [-45.19, -0.46, 0.01, 0.33, 2.32]],
        [[-24483.0, -125.38, 0.22, 1.27, 3.45], [-8029.0, -24.82, 0.15, 0.62, 1.29]],
        [[-122222.0, -10860.0, 0.57, 2.21, 8.3], [-43381.0, -165.0, 0.37, 0.87, 3.16]],
    ],
];

/// One table's bucket sketch, with each number of registers.
struct Sketched {
    histogram: Histogram,
    sketches: [BucketSketch; 2],
}

impl Sketched {
    fn new(rows: &KeyedRows) -> Self {
        let pilot = rows.values.iter().step_by(rows.values.len().div_ceil(4096));
        let mut histogram = Histogram::fitted(Kind::Integer, pilot.map(|&value| (value as f64, 1.0)));
        let mut sketches = REGISTERS.map(|registers| BucketSketch::new(histogram.buckets(), registers));
        for (&key, &value) in rows.keys.iter().zip(&rows.values) {
            let bucket = histogram.insert(value as f64, 1);
            sketches.iter_mut().for_each(|sketch| sketch.insert(bucket, hash_integer(key), 1));
        }
        Self { histogram, sketches }
    }

    fn select(&self, values: &ValueSet) -> [KeySelection; 2] {
        let fractions = self.histogram.fractions(values);
        self.sketches.each_ref().map(|sketch| sketch.select(&fractions))
    }
}

/// The thesis's size of a join: the shared keys, each with the mean multiplicity of both sides.
fn join_by_formula(left: &KeySelection, right: &KeySelection) -> f64 {
    let multiplicity = |side: &KeySelection| (side.rows.likely / side.distinct().likely).max(1.0);
    left.shared_keys(right, binomial_mean_lookup).likely * multiplicity(left) * multiplicity(right)
}

#[derive(Default)]
struct Errors {
    /// By estimator and registers.
    intersection: [[Vec<f64>; 2]; 3],
    join: [Vec<f64>; JOIN_METHODS.len()],
}

fn measure(rng: &mut SmallRng, data: &JoinData, errors: &mut Errors) {
    let sides = [&data.key_table, &data.foreign_table];
    let sketched = sides.map(Sketched::new);
    let table = |rows: &KeyedRows| MemoryTable {
        columns: [&rows.keys, &rows.values]
            .map(|column| MemoryColumn::integers(column.iter().copied()))
            .into(),
        keys: vec![(0, vec![0])],
    };
    let tables = analyze(&sides.map(table), SAMPLE_ROWS);
    for _ in 0..QUERIES {
        let ranges = sides.map(|rows| rows.random_range(rng));
        let (true_keys, true_rows) = data.count(ranges[0], ranges[1]);
        let values = ranges.map(|(low, high)| ValueSet::between(low as f64, high as f64));
        let [left, right] = [0, 1].map(|side| sketched[side].select(&values[side]));
        for (errors, (_, estimator)) in errors.intersection.iter_mut().zip(ESTIMATORS) {
            for ((errors, left), right) in errors.iter_mut().zip(&left).zip(&right) {
                errors.push(signed_error(left.shared_keys(right, estimator).likely, true_keys));
            }
        }
        let graph = Rc::new(JoinGraph {
            relations: [0, 1].map(|side| filtered(&tables[side], &[(1, values[side].clone())])).into(),
            classes: vec![[0, 1].map(|relation| Attribute { relation, column: 0 }).into()],
            ..JoinGraph::default()
        });
        let method =
            Sketches::new(graph.clone(), Effort::DEFAULT, Method::BucketSketch).estimate(graph.all());
        let formula = |size: usize| join_by_formula(&left[size], &right[size]);
        let independent = left[0].rows.likely * right[0].rows.likely / data.key_table.keys.len() as f64;
        let estimates = [independent, formula(0), formula(1), method.expect("a join of two tables").rows];
        errors
            .join
            .iter_mut()
            .zip(estimates)
            .for_each(|(errors, rows)| errors.push(signed_error(rows, true_rows)));
    }
}

/// `is_brief` takes only the smallest key table, and one skew.
pub fn report(is_brief: bool) {
    let mut rng = SmallRng::seed_from_u64(7);
    let (mut intersections, mut joins) = (Vec::new(), Vec::new());
    for (size, keys) in KEY_TABLE_ROWS.into_iter().enumerate().filter(|own| !is_brief || own.0 == 0) {
        let mut errors = Errors::default();
        for skew in [0.0, 0.5, 1.0].into_iter().filter(|&skew| !is_brief || skew == 1.0) {
            for correlation in [0.2, 0.5, 0.8] {
                let data = JoinData::generate(&mut rng, keys, skew, correlation);
                measure(&mut rng, &data, &mut errors);
            }
        }
        for (estimator, errors) in errors.intersection.iter_mut().enumerate() {
            for (registers, errors) in errors.iter_mut().enumerate() {
                let thesis = THESIS_ERRORS.get(estimator).map(|table| table[size][registers]);
                let name = format!("{}, {}", ESTIMATORS[estimator].0, REGISTERS[registers]);
                intersections.push(error_row(keys, &name, errors, thesis));
            }
        }
        joins.extend(
            JOIN_METHODS
                .iter()
                .zip(&mut errors.join)
                .map(|(name, errors)| error_row(keys, name, errors, None)),
        );
    }
    let header = |method| ["keys", method, "p1", "p10", "p50", "p90", "p99"];
    let queries = 9 * QUERIES;
    print_table(
        "Bucket sketches: shared keys",
        &format!(
            "A table with a unique key joins one with a skewed foreign key, with a range on both: {queries} queries \
             for each size of the key table. The error is (estimate - truth) / min(estimate, truth). The published \
             errors are for 128 buckets of equal width, and ours for up to 256 of equal depth."
        ),
        &header("estimator, registers"),
        intersections,
    );
    print_table(
        "Bucket sketches: join size",
        &format!(
            "The same queries and error. The formula is the published one, shared keys times mean multiplicity, \
             whose results appeared only as plots. `bucket_sketch` has samples of {SAMPLE_ROWS} rows."
        ),
        &header("method"),
        joins,
    );
}

fn error_row(keys: usize, name: &str, errors: &mut [f64], thesis: Option<[f64; 5]>) -> Vec<String> {
    let number = |error: f64| format!("{error:.*}", if error.abs() < 10.0 { 2 } else { 0 });
    let cell = |(index, fraction): (usize, f64)| {
        let beside = thesis.map(|thesis| format!(" ({})", number(thesis[index]))).unwrap_or_default();
        number(quantile(errors, fraction)) + &beside
    };
    [keys.to_string(), name.to_owned()]
        .into_iter()
        .chain(QUANTILES.into_iter().enumerate().map(cell))
        .collect()
}
