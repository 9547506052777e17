//! Experiments 2 and 5 of section 8.4, run by the `translation_grid` method.

use crate::bloom_grid::{BloomGrid, TILES};
use crate::{print_table, q_error, quantile};
use cardest_core::build::Limits;
use cardest_core::estimate::{Effort, Estimator, Method};
use cardest_core::filter::ValueSet;
use cardest_core::graph::{Attribute, JoinGraph};
use cardest_core::methods::sketches::Sketches;
use cardest_core::synopsis::Table;
use memory_tables::{MemoryColumn, MemoryTable, filtered, summarize_within};
use std::rc::Rc;

pub fn report() {
    star();
    chain();
}

/// Each key has a range of values of its own, so that their hashes are independent.
fn value(key: usize, number: i64) -> i64 {
    ((key as i64) << 32) + number
}

/// Whole tables in a row, in which key n joins table n to the next.
struct Chain(Vec<Rc<Table>>);

impl Chain {
    /// For each key, its values in the table before it and in the one after.
    fn new(keys: &[[Vec<i64>; 2]]) -> Self {
        let mut tables = vec![MemoryTable::default(); keys.len() + 1];
        for (key, sides) in keys.iter().enumerate() {
            for (table, numbers) in tables[key..].iter_mut().zip(sides) {
                table.keys.push((key, vec![table.columns.len()]));
                table.columns.push(MemoryColumn::integers(numbers.iter().map(|&number| value(key, number))));
            }
        }
        let synopses = summarize_within(&tables, Limits { sample_rows: 1 << 20, memory_bytes: 256 << 20 });
        let tables: Vec<_> =
            synopses.iter().map(|synopsis| synopsis.open().expect("a sound synopsis")).collect();
        assert!(tables.iter().all(|table| table.is_whole()));
        Self(tables)
    }

    /// The join, with the first key below one number and the last from another.
    fn estimate(&self, first_below: i64, last_from: i64) -> Option<f64> {
        let last = self.0.len() - 1;
        let mut filters = vec![Vec::new(); last + 1];
        filters[0].push((0, ValueSet::at_most(value(0, first_below - 1) as f64)));
        filters[last].push((0, ValueSet::at_least(value(last - 1, last_from) as f64)));
        let class = |key: usize| {
            vec![
                Attribute { relation: key, column: (key > 0).into() },
                Attribute { relation: key + 1, column: 0 },
            ]
        };
        let graph = Rc::new(JoinGraph {
            relations: self.0.iter().zip(filters).map(|(table, filter)| filtered(table, &filter)).collect(),
            classes: (0..last).map(class).collect(),
            ..JoinGraph::default()
        });
        Some(
            Sketches::new(graph.clone(), Effort::DEFAULT, Method::TranslationGrid)
                .estimate(graph.all())?
                .rows,
        )
    }
}

fn star() {
    const SKETCH_KEYS: usize = 100;
    let facts: Vec<_> = (0..1000).flat_map(|a| (0..=2 * a).map(move |b| [a, b])).collect();
    let [a, b] = [0, 1].map(|key| facts.iter().map(|row| row[key]).collect());
    let chain = Chain::new(&[[(0..1000).collect(), a], [b, (0..2000).collect()]]);
    let bloom = BloomGrid::new(&Vec::from_iter(facts.iter().map(|&[a, b]| [a, value(1, b)])), SKETCH_KEYS);
    let mut errors: [Vec<f64>; 3] = Default::default();
    for (a_below, b_from) in (1..=10).flat_map(|a| (0..10).map(move |b| (100 * a, 200 * b))) {
        let truth = (0..a_below).map(|a| (2 * a + 1 - b_from).max(0)).sum::<i64>() as f64;
        if truth == 0.0 {
            continue;
        }
        let independent = 1e6 * (a_below as f64 / 1000.0) * ((2000 - b_from) as f64 / 2000.0);
        let estimates = [
            chain.estimate(a_below, b_from),
            bloom.rows(|[a, b]| a < a_below && b >= value(1, b_from)),
            None,
        ];
        for (errors, rows) in errors.iter_mut().zip(estimates) {
            errors.push(q_error(rows.unwrap_or(independent), truth));
        }
    }
    let row = |(name, mut errors): (&str, Vec<f64>)| {
        let quantiles = [0.5, 0.9, 1.0].map(|fraction| format!("{:.2}", quantile(&mut errors, fraction)));
        [name.to_owned()].into_iter().chain(quantiles).collect()
    };
    print_table(
        "Translation grids: a star",
        &format!(
            "Q-errors for a fact table of a million rows with two correlated keys. They \
             were published only as plots. The Bloom grid, which only this experiment has, has 100 keys and takes {:.1} kB in \
             {TILES} x {TILES} tiles, against a published 20.8.",
            bloom.bytes() as f64 / 1000.0
        ),
        &["method", "p50", "p90", "max"],
        ["`translation_grid`", "Bloom grid", "independence"].into_iter().zip(errors).map(row),
    );
}

fn chain() {
    /// The q-errors of Table 8.4, for divisors from 2 up. It has none where no hash survived.
    const THESIS: [&[f64]; 3] = [
        &[2.46, 2.33, 2.0, 2.22, 2.53, 2.4, 3.06, 3.99, 3.8],
        &[1.43, 1.04, 1.2, 1.44, 1.32, 4.48, 596.82, 531.3, 478.65],
        &[7.94, 11.98, 17.33, 20.96, 21.35, 95.21],
    ];
    // Each table has three rows for each of the one before.
    let chain = Chain::new(
        &[1000, 3000, 9000].map(|rows| [(0..rows).collect(), (0..3 * rows).map(|row| row % rows).collect()]),
    );
    let row = |divisor: i64| {
        let (first_rows, shown) =
            (1000 / divisor, |error: Option<f64>| error.map_or("-".into(), |q| format!("{q:.2}")));
        let ours = chain.estimate(first_rows, 0).map(|rows| q_error(rows, 27.0 * first_rows as f64));
        let published = THESIS.map(|errors| shown(errors.get(divisor as usize - 2).copied()));
        let labels = [format!("1/{divisor}"), (27 * first_rows).to_string()];
        labels.into_iter().chain([shown(ours)]).chain(published).collect()
    };
    print_table(
        "Translation grids: a chain",
        "Q-errors for a chain of four tables, beside the published ones for sketches of three sizes. A dash means that no \
         hash survived.",
        &["selectivity", "true rows", "`translation_grid`", "500 keys", "300 keys", "100 keys"],
        (2..=10).map(row),
    );
}
