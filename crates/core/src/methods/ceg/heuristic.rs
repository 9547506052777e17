//! How to make one estimate of the many paths through the estimation graph.

use super::rates::Factor;
use std::cmp::Ordering;

/// Which paths count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Hops {
    /// Those that add one table at a time, and so condition each on the most others.
    #[default]
    Max,
    Min,
    All,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Aggregator {
    /// Assuming independence mostly underestimates, so the largest estimate tends to be the best.
    #[default]
    Max,
    Min,
    Mean,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Heuristic {
    pub hops: Hops,
    pub aggregator: Aggregator,
}

/// The aggregate of the paths that reach one set.
#[derive(Clone, Copy, Debug)]
pub struct Paths {
    pub rows: Factor,
    hops: u32,
    count: f64,
}

impl Paths {
    pub fn direct(rows: Factor) -> Self {
        Self { rows, hops: 1, count: 1.0 }
    }

    pub fn extended(self, rate: Factor) -> Self {
        /// One assumption of independence is taken to be right within a factor of 3.
        const ASSUMPTION: Factor = Factor { value: 1.0, doubt: 1.2 };
        Self { rows: self.rows.times(rate).times(ASSUMPTION), hops: self.hops + 1, ..self }
    }
}

impl Heuristic {
    pub(super) fn merge(self, a: Paths, b: Paths) -> Paths {
        let by_hops = match self.hops {
            Hops::Max => a.hops.cmp(&b.hops),
            Hops::Min => b.hops.cmp(&a.hops),
            Hops::All => Ordering::Equal,
        };
        // A zero is certain, so it overrules every other path.
        let by_certainty = (a.rows.value == 0.0).cmp(&(b.rows.value == 0.0));
        let by_rows = a.rows.value.total_cmp(&b.rows.value);
        let preference = match (by_certainty.then(by_hops), self.aggregator) {
            (Ordering::Equal, Aggregator::Max) => by_rows,
            (Ordering::Equal, Aggregator::Min) => by_rows.reverse(),
            (Ordering::Equal, Aggregator::Mean) => {
                let count = a.count + b.count;
                let value = a.rows.value * (a.count / count) + b.rows.value * (b.count / count);
                return Paths { rows: Factor { value, ..a.rows }, count, ..a };
            }
            (decided, _) => decided,
        };
        if preference.is_ge() { a } else { b }
    }
}
