//! The walks' estimators against a bottom-up evaluation, on random small databases and queries.

use cardest_core::methods::walk::{
    Binding, Breadth, Candidates, Fanout, Fetched, Key, Query, RowSource, Scan, Spent, Steps, StoppingRule,
    Tally, Variable, Walker, order_by_fanout,
};
use cardest_core::value::ColumnId;
use rand::{Rng, SeedableRng, rngs::SmallRng, seq::IndexedRandom};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

/// Sorted rows with an index on the first column only, so that some candidates fail their key.
struct Pairs(Vec<[u64; 2]>);

impl RowSource for Pairs {
    fn fanout(&self, columns: &[ColumnId]) -> Fanout {
        let key = |row: &[u64; 2]| columns.iter().map(|&column| row[column as usize]).collect::<Vec<_>>();
        let keys = self.0.iter().map(key).collect::<BTreeSet<_>>().len();
        Fanout { rows: self.0.len() as f64 / keys as f64, penalty: 1.0 }
    }

    fn find(&self, key: &Key, _: &mut Steps) -> Result<Candidates, Spent> {
        let before = |value| self.0.partition_point(|row| row[0] < value) as u64;
        let first = key.iter().find(|part| part.0 == 0);
        let numbers = first.map_or(0..self.0.len() as u64, |part| before(part.1)..before(part.1 + 1));
        Ok(Candidates { numbers, is_complete: true })
    }

    fn fetch(&self, key: &Key, row: u64, _: &mut Steps) -> Result<Option<Fetched>, Spent> {
        let matches = key.iter().all(|&(column, value)| self.hash(row, column) == Some(value));
        Ok(matches.then_some(Fetched { row, weight: 1.0 }))
    }

    fn hash(&self, row: u64, column: ColumnId) -> Option<u64> {
        Some(self.0[row as usize][column as usize])
    }

    fn position(&self, row: u64, column: ColumnId) -> f64 {
        self.0[row as usize][column as usize] as f64
    }
}

fn scan(mut rows: Vec<[u64; 2]>, variables: [Variable; 2]) -> Scan {
    rows.sort_unstable();
    Scan { source: Rc::new(Pairs(rows)), columns: (0..).zip(variables).collect(), row: None }
}

/// More than any query here has.
const VARIABLES: usize = 16;

type Answer = BTreeMap<Variable, u64>;

fn agree(left: &Answer, right: &Answer) -> bool {
    left.iter().all(|(variable, value)| right.get(variable).is_none_or(|other| other == value))
}

/// Makes a query together with its answers.
struct Generator {
    rng: SmallRng,
    variables: usize,
}

impl Generator {
    fn fresh(&mut self) -> Variable {
        self.variables += 1;
        self.variables - 1
    }

    /// A query that returns exactly the variables `x` and `y`.
    fn query(&mut self, depth: usize, [x, y]: [Variable; 2]) -> (Query, Vec<Answer>) {
        if depth == 0 {
            let count = self.rng.random_range(2..9);
            let rows: Vec<[u64; 2]> =
                (0..count).map(|_| [(); 2].map(|()| self.rng.random_range(0..3))).collect();
            let answers = rows.iter().map(|row| Answer::from([(x, row[0]), (y, row[1])])).collect();
            return (Query::Scan(scan(rows, [x, y])), answers);
        }
        let z = self.fresh();
        let hide = |answers: Vec<Answer>| {
            answers.into_iter().map(|answer| Answer::from([(x, answer[&x]), (y, answer[&y])])).collect()
        };
        let operator = self.rng.random_range(0..6);
        let (left, mut answers) = self.query(depth - 1, if operator < 2 { [x, z] } else { [x, y] });
        match operator {
            0 => {
                let next = move |values: &[Binding]| Some(Binding::Value((values[z].value()? + 1) % 3));
                answers.iter_mut().for_each(|answer| _ = answer.insert(y, (answer[&z] + 1) % 3));
                (Query::Join(vec![left, Query::bind(y, next)]), hide(answers))
            }
            1 | 2 => {
                let (right, others) = self.query(depth - 1, if operator == 1 { [z, y] } else { [y, x] });
                let pairs = answers.iter().flat_map(|a| others.iter().map(move |b| (a, b)));
                let joined = pairs.filter(|(a, b)| agree(a, b)).map(|(a, b)| a.iter().chain(b));
                let joined = joined.map(|values| values.map(|(&k, &v)| (k, v)).collect()).collect();
                (Query::Join(vec![left, right]), hide(joined))
            }
            3 => {
                let (right, others) = self.query(depth - 1, [y, x]);
                (Query::Union(vec![left, right]), [answers, others].concat())
            }
            4 => {
                let variables = *[[x, y], [y, z]].choose(&mut self.rng).unwrap();
                let (right, others) = self.query(depth - 1, variables);
                answers.retain(|answer| !others.iter().any(|other| agree(answer, other)));
                (Query::Join(vec![left, Query::not_exists(right)]), answers)
            }
            _ => {
                answers.retain(|answer| answer[&x] <= answer[&y]);
                (Query::Join(vec![left, Query::filter(move |values| values[x] <= values[y])]), answers)
            }
        }
    }
}

fn random_queries() -> impl Iterator<Item = (u64, Query, f64)> {
    (0..150).map(|seed| {
        let mut generator = Generator { rng: SmallRng::seed_from_u64(seed), variables: 2 };
        let (query, answers) = generator.query(1 + seed as usize % 3, [0, 1]);
        (seed, query, answers.len() as f64)
    })
}

fn runs(count: usize) -> StoppingRule {
    StoppingRule { min_runs: count, max_runs: count, target_q_error: 1.0 }
}

#[test]
fn taking_every_turn_counts_exactly() {
    for (seed, query, rows) in random_queries() {
        assert_eq!(
            Walker::new(&query, VARIABLES, seed, usize::MAX).run(Breadth::All),
            Ok(rows),
            "seed {seed}"
        );
    }
}

#[test]
fn basic_and_partitioned_runs_are_unbiased() {
    for (breadth, count) in [(Breadth::One, 6000), (Breadth::Blocks(2), 600)] {
        let mut errors = Vec::new();
        for (seed, query, rows) in random_queries() {
            let mut walker = Walker::new(&query, VARIABLES, seed, usize::MAX);
            let tally = walker.repeat(breadth, runs(count));
            let deviation = tally.mean * tally.variance().sqrt();
            assert!((tally.mean - rows).abs() <= 5.0 * deviation + 1e-9, "seed {seed}: {tally:?} for {rows}");
            errors.extend((deviation > 1e-9).then(|| (tally.mean - rows) / deviation));
        }
        // A bias too small to show in one query would still push most of them the same way.
        let drift = errors.iter().sum::<f64>() / (errors.len() as f64).sqrt();
        assert!(errors.len() > 60 && drift.abs() < 3.5, "{breadth:?}: {drift} over {}", errors.len());
    }
}

#[test]
fn combined_runs_come_close() {
    for (seed, query, rows) in random_queries() {
        let mean = Walker::new(&query, VARIABLES, seed, 40_000).combined().mean;
        assert!(rows / 1.6 <= mean && mean <= rows * 1.6, "seed {seed}: {mean} for {rows}");
    }
}

#[test]
fn runs_stop_early_only_when_they_agree() {
    let hub = |rows: Vec<[u64; 2]>| {
        Query::Join(vec![Query::Scan(scan(rows.clone(), [0, 1])), Query::Scan(scan(rows, [0, 2]))])
    };
    let repeat = |query: &Query| {
        Walker::new(query, VARIABLES, 1, usize::MAX).repeat(Breadth::One, StoppingRule::BASIC)
    };
    let even = repeat(&hub((0..100).map(|row| [row / 4, row]).collect()));
    assert_eq!((even.runs, even.mean), (StoppingRule::BASIC.min_runs, 400.0));
    let skewed = repeat(&hub((0..100).map(|row| [row.max(19), row]).collect()));
    assert!(skewed.runs > 1000 && (skewed.mean / 480.0 - 1.0).abs() < 0.16, "{skewed:?}");
}

#[test]
fn partitioning_finds_a_lone_answer_more_often() {
    let many = scan((0..400).map(|row| [row, row]).collect(), [0, 1]);
    let query = Query::Join(vec![Query::Scan(many), Query::Scan(scan(vec![[77, 0]], [1, 2]))]);
    let finds = |tally: &dyn Fn(&mut Walker) -> Tally| {
        (0..300).filter(|&seed| tally(&mut Walker::new(&query, VARIABLES, seed, 1000)).mean > 0.0).count()
    };
    let basic = finds(&|walker| walker.repeat(Breadth::One, StoppingRule::BASIC));
    let combined = finds(&|walker| walker.combined());
    assert!(combined > basic, "{combined} against {basic}");
}

#[test]
fn the_order_starts_small_and_avoids_cross_products() {
    let wide = scan((0..100).map(|row| [row, row % 10]).collect(), [0, 1]);
    let link = scan((0..50).map(|row| [row % 10, row]).collect(), [1, 2]);
    let (tiny, small) = (scan(vec![[3, 0]], [2, 3]), scan(vec![[1, 0], [2, 0]], [0, 4]));
    let order = order_by_fanout(&[wide, link, tiny, small], &[]);
    assert_eq!(order.iter().map(|step| step.0).collect::<Vec<_>>(), [2, 1, 0, 3]);
}
