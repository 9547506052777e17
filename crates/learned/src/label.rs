//! Counts the rows of many queries in one pass.
//!
//! Rows are taken a chunk at a time. Each column of the chunk is sorted, which gives a bitmap of the rows
//! below any value. A range is then the difference of two bitmaps, and a query the intersection of ranges.

use super::encoder::Restrictions;
use std::ops::Range;

const CHUNK_WORDS: usize = 32;
const CHUNK_ROWS: usize = 64 * CHUNK_WORDS;
type Rows = [u64; CHUNK_WORDS];

#[derive(Default)]
struct Column {
    /// The values at which some query's range starts or stops, ascending.
    bounds: Vec<f64>,
    values: Vec<(f64, u16)>,
    /// For each bound, the entry of `before` that has the chunk's rows before it.
    entries: Vec<u16>,
    before: Vec<Rows>,
}

impl Column {
    /// The number of the bound at the start of NULLs. The next one is at their end.
    fn null_bound(&self) -> u32 {
        self.bounds.len() as u32
    }

    fn index_chunk(&mut self) {
        self.values.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        self.entries.clear();
        self.before.clear();
        let (mut rows, mut values) = ([0; CHUNK_WORDS], self.values.iter().peekable());
        for bound in 0..self.bounds.len() + 2 {
            let is_before = |value: f64| match self.bounds.get(bound) {
                Some(&bound) => value < bound,
                None => bound > self.bounds.len() || !value.is_nan(),
            };
            let mut has_grown = self.before.is_empty();
            while let Some(&(_, row)) = values.next_if(|value| is_before(value.0)) {
                rows[usize::from(row) / 64] |= 1 << (row % 64);
                has_grown = true;
            }
            if has_grown {
                self.before.push(rows);
            }
            self.entries.push(self.before.len() as u16 - 1);
        }
        self.values.clear();
    }

    fn rows_before(&self, bound: u32) -> &Rows {
        &self.before[usize::from(self.entries[bound as usize])]
    }
}

pub struct Labeller {
    columns: Vec<Column>,
    /// Each query's entries of `predicates`.
    queries: Vec<Range<usize>>,
    /// A column, and its entries of `ranges`.
    predicates: Vec<(usize, Range<usize>)>,
    ranges: Vec<Range<u32>>,
    counts: Vec<u64>,
}

impl Labeller {
    /// Each query has at least one predicate.
    pub fn new(column_count: usize, queries: &[Restrictions]) -> Self {
        let mut columns: Vec<Column> = (0..column_count).map(|_| Column::default()).collect();
        for (column, values) in queries.iter().flatten() {
            let ends = values.intervals().iter().flat_map(|&(low, high)| [low, high.next_up()]);
            columns[*column].bounds.extend(ends);
        }
        for column in &mut columns {
            column.bounds.sort_unstable_by(f64::total_cmp);
            column.bounds.dedup();
        }
        let (mut predicates, mut ranges) = (Vec::new(), Vec::new());
        let mut compile = |query: &Restrictions| {
            let first_predicate = predicates.len();
            for (number, values) in query {
                let (column, first_range) = (&columns[*number], ranges.len());
                let bound = |value: f64| column.bounds.partition_point(|&bound| bound < value) as u32;
                let end = |high: f64| {
                    if high == f64::INFINITY { column.null_bound() } else { bound(high.next_up()) }
                };
                ranges.extend(values.intervals().iter().map(|&(low, high)| bound(low)..end(high)));
                ranges.extend(values.has_null.then(|| column.null_bound()..column.null_bound() + 1));
                predicates.push((*number, first_range..ranges.len()));
            }
            first_predicate..predicates.len()
        };
        let queries: Vec<_> = queries.iter().map(&mut compile).collect();
        Self { columns, counts: vec![0; queries.len()], queries, predicates, ranges }
    }

    /// A row has one position for each column. NaN is NULL.
    pub fn add(&mut self, row: &[f64]) {
        let number = self.columns[0].values.len();
        for (column, &position) in self.columns.iter_mut().zip(row) {
            // Only a positive NaN sorts last.
            column.values.push((if position.is_nan() { position.abs() } else { position }, number as u16));
        }
        if number + 1 == CHUNK_ROWS {
            self.count_chunk();
        }
    }

    pub fn finish(mut self) -> Vec<u64> {
        self.count_chunk();
        self.counts
    }

    fn count_chunk(&mut self) {
        self.columns.iter_mut().for_each(Column::index_chunk);
        pulp::Arch::new().dispatch(
            #[inline(always)]
            || {
                for (query, count) in self.queries.iter().zip(&mut self.counts) {
                    let mut passing = [u64::MAX; CHUNK_WORDS];
                    for (column, ranges) in &self.predicates[query.clone()] {
                        let (column, mut selected) = (&self.columns[*column], [0; CHUNK_WORDS]);
                        for range in &self.ranges[ranges.clone()] {
                            let (start, end) =
                                (column.rows_before(range.start), column.rows_before(range.end));
                            (0..CHUNK_WORDS).for_each(|word| selected[word] |= start[word] ^ end[word]);
                        }
                        (0..CHUNK_WORDS).for_each(|word| passing[word] &= selected[word]);
                    }
                    *count += passing.iter().map(|word| u64::from(word.count_ones())).sum::<u64>();
                }
            },
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use cardest_core::filter::ValueSet;
    use rand::{Rng, SeedableRng, rngs::SmallRng};

    #[test]
    fn labels_are_the_true_counts() {
        let mut rng = SmallRng::seed_from_u64(3);
        let value = |rng: &mut SmallRng| match rng.random_range(0..30) {
            0 => f64::INFINITY,
            1 => f64::NEG_INFINITY,
            2 => -0.0,
            number => f64::from(number - 10),
        };
        let cell = |rng: &mut SmallRng| if rng.random_bool(0.1) { -f64::NAN } else { value(rng) };
        let rows: Vec<[f64; 3]> =
            (0..2 * CHUNK_ROWS + 77).map(|_| [(); 3].map(|()| cell(&mut rng))).collect();
        let mut predicate = |column| {
            let mut values =
                ValueSet::from_intervals((0..3).map(|_| (value(&mut rng), value(&mut rng))).collect());
            values.has_null = rng.random_bool(0.3);
            (column, values)
        };
        let queries: Vec<Restrictions> =
            (0..200).map(|query| (query % 3..3).map(&mut predicate).collect()).collect();
        let mut labeller = Labeller::new(3, &queries);
        rows.iter().for_each(|row| labeller.add(row));
        let passes =
            |query: &Restrictions, row: &[f64; 3]| query.iter().all(|(at, values)| values.contains(row[*at]));
        let count = |query| rows.iter().filter(|row| passes(query, row)).count() as u64;
        assert_eq!(labeller.finish(), queries.iter().map(count).collect::<Vec<_>>());
    }
}
