//! How to make one estimate of the many paths through the estimation graph.

use super::rates::Factor;

/// The best of the paths that reach one set.
#[derive(Clone, Copy, Debug)]
pub struct Paths {
    pub rows: Factor,
    hops: u32,
}

impl Paths {
    pub fn direct(rows: Factor) -> Self {
        Self { rows, hops: 1 }
    }

    pub fn extended(self, rate: Factor) -> Self {
        /// One assumption of independence is taken to be right within a factor of 3.
        const ASSUMPTION: Factor = Factor { value: 1.0, variance: 0.31 };
        Self { rows: self.rows.times(rate).times(ASSUMPTION), hops: self.hops + 1 }
    }

    /// The paper's max-hop with the max aggregator. A path of more hops conditions each table on more
    /// others, and since independence mostly underestimates, the largest estimate tends to be the best.
    /// A zero is certain, so it overrules both.
    pub fn better(self, other: Self) -> Self {
        let rank = |paths: &Self| (paths.rows.value == 0.0, paths.hops, paths.rows.value);
        if rank(&self) >= rank(&other) { self } else { other }
    }
}
