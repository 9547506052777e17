//! An interval claims to hold the true count 95% of the time. Each method is held to that, on fresh data
//! in every trial.

mod coverage;

use cardest_core::auto::{Counter, Policy};
use cardest_core::estimate::{Effort, Estimate, Estimator, Method};
use cardest_core::filter::ValueSet;
use cardest_core::graph::{Attribute, JoinGraph};
use cardest_core::util::relation_set::RelationSet;
use cardest_join_sample::Drs;
use coverage::Coverage;
use memory_tables::{MemoryColumn, MemoryTable, analyze, filtered};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use std::ops::RangeInclusive;
use std::rc::Rc;

const TRIALS: u64 = 400;
const ROWS: usize = 4000;
const KEYS: usize = 2000;

/// Two keys, and a number below 1000 to filter on.
type Row = [i64; 3];

/// A chain of three tables, each joined by its second key to the first key of the next.
struct Chain {
    tables: [Vec<Row>; 3],
    filters: [Option<ValueSet>; 3],
}

impl Chain {
    /// Keys range from unique to very skewed, and a filter's column from following a key to ignoring it.
    fn random(random: &mut SmallRng) -> Self {
        let tables = [(); 3].map(|()| {
            let skews = [(); 2].map(|()| random.random_range(1.0..3.0));
            let (unique, leading) = (random.random_range(0..6), random.random_range(0..2));
            let pull = random.random::<f64>().powi(2);
            let row = |number: usize| {
                let mut fractions = skews.map(|skew| random.random::<f64>().powf(skew));
                if let Some(fraction) = fractions.get_mut(unique) {
                    *fraction = (number as f64 + 0.5) / KEYS as f64;
                }
                let value = pull * fractions[leading] + (1.0 - pull) * random.random::<f64>();
                [fractions[0] * KEYS as f64, fractions[1] * KEYS as f64, 1000.0 * value]
                    .map(|value| value as i64)
            };
            (0..if unique < 2 { KEYS } else { ROWS }).map(row).collect::<Vec<_>>()
        });
        let filters = tables.each_ref().map(|rows| {
            let (middle, reach) =
                (rows[random.random_range(0..rows.len())][2] as f64, random.random_range(20.0..400.0));
            random.random_bool(0.6).then(|| ValueSet::between(middle - reach, middle + reach))
        });
        Self { tables, filters }
    }

    /// Keys are shifted by `offset`, so that each trial's samples are chosen by other hashes.
    fn graph(&self, offset: i64, sample_rows: usize) -> Rc<JoinGraph> {
        let table = |number: usize| {
            let offsets = [offset + (number * KEYS) as i64, offset + ((number + 1) * KEYS) as i64, 0];
            let column = |id: usize| {
                MemoryColumn::integers(self.tables[number].iter().map(|row| row[id] + offsets[id]))
            };
            let joined =
                (usize::from(number == 0)..2 - usize::from(number == 2)).map(|id| (number + id, vec![id]));
            MemoryTable { columns: (0..3).map(column).collect(), keys: joined.collect() }
        };
        let relation = |(table, filter): (_, &Option<ValueSet>)| {
            filtered(table, filter.clone().map(|values| (2, values)).as_slice())
        };
        let class = |relation| {
            vec![Attribute { relation, column: 1 }, Attribute { relation: relation + 1, column: 0 }]
        };
        Rc::new(JoinGraph {
            relations: analyze(&[0, 1, 2].map(table), sample_rows)
                .iter()
                .zip(&self.filters)
                .map(relation)
                .collect(),
            classes: vec![class(0), class(1)],
            ..JoinGraph::default()
        })
    }

    /// The join of the first `tables`.
    fn count(&self, tables: usize) -> f64 {
        let mut rows_by_key = vec![1.0; KEYS];
        for (rows, filter) in self.tables.iter().zip(&self.filters).take(tables) {
            let before = std::mem::replace(&mut rows_by_key, vec![0.0; KEYS]);
            for row in
                rows.iter().filter(|row| filter.as_ref().is_none_or(|values| values.contains(row[2] as f64)))
            {
                rows_by_key[row[1] as usize] += before[row[0] as usize];
            }
        }
        rows_by_key.iter().sum()
    }
}

/// A way to estimate, and the most that the ends of its intervals may differ by at the median: for a
/// sub-plan of two tables, and for the whole join.
type Candidate<'a> = (&'a str, &'a dyn Fn(&Rc<JoinGraph>, RelationSet) -> Option<Estimate>, [f64; 2]);

fn by(method: Option<Method>, effort: f64) -> impl Fn(&Rc<JoinGraph>, RelationSet) -> Option<Estimate> {
    let policy = Policy {
        method,
        effort: Effort(effort),
        join_sampler: Some(|graph, effort| Box::new(Drs::new(graph, effort))),
        ..Policy::AUTO
    };
    move |graph, relations| Counter::new(&policy, graph, None).estimate(relations)
}

fn assert_intervals_hold(sample_rows: RangeInclusive<usize>, candidates: &[Candidate]) {
    let mut coverages: Vec<[Coverage; 2]> = candidates.iter().map(|_| Default::default()).collect();
    for seed in 0..TRIALS {
        let random = &mut SmallRng::seed_from_u64(seed);
        let chain = Chain::random(random);
        let graph = chain.graph(seed as i64 * 10 * KEYS as i64, random.random_range(sample_rows.clone()));
        for tables in [2, 3] {
            let truth = chain.count(tables);
            for ((_, estimate, _), coverages) in candidates.iter().zip(&mut coverages) {
                if let Some(estimate) = estimate(&graph, RelationSet::first(tables)) {
                    coverages[tables - 2].add(estimate, truth);
                }
            }
        }
    }
    for ((name, _, max_spreads), coverages) in candidates.iter().zip(&coverages) {
        coverages[0].assert_holds(&format!("{name}, sub-plan"), max_spreads[0]);
        coverages[1].assert_holds(&format!("{name}, whole join"), max_spreads[1]);
    }
}

#[test]
fn on_sampled_tables() {
    assert_intervals_hold(
        200..=1500,
        &[
            ("auto", &by(None, 1.0), [4.0, 3.0]),
            ("sample", &by(Some(Method::Sample), 1.0), [4.0, 3.0]),
            ("bucket_sketch", &by(Some(Method::BucketSketch), 1.0), [20.0, 100.0]),
            ("translation_grid", &by(Some(Method::TranslationGrid), 1.0), [15.0, 50.0]),
            ("walk", &by(Some(Method::Walk), 0.2), [15.0, 50.0]),
            ("drs", &by(Some(Method::Drs), 1.0), [15.0, 50.0]),
        ],
    );
}

/// With little work, so that not every row is counted.
#[test]
fn on_whole_tables() {
    assert_intervals_hold(
        ROWS..=ROWS,
        &[
            ("auto", &by(None, 0.1), [5.0, 2.0]),
            ("bucket_sketch", &by(Some(Method::BucketSketch), 0.1), [20.0, 100.0]),
            ("walk", &by(Some(Method::Walk), 0.1), [1.5, 2.0]),
            ("translation_grid", &by(Some(Method::TranslationGrid), 0.1), [15.0, 50.0]),
        ],
    );
}
