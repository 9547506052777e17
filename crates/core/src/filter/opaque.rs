//! Runs a predicate that only the database understands, within a budget of calls.

use super::{CodeSet, Filter, Predicate};
use crate::synopsis::{Column, Table};
use crate::util::bitmap::Bitmap;
use crate::util::hash::{Map, mix, uniform};
use crate::value::{ColumnId, Value};
use smallvec::SmallVec;
use std::ops::Range;
use std::rc::Rc;

/// With this many passing rows, a selectivity is known to about 4%.
const ENOUGH_ROWS: usize = 600;
/// From this rate on, drawing whole words is quicker than drawing rows, and so many binary digits give it to 1%.
const MIN_DENSE_RATE: f64 = 1.0 / 16.0;
const RATE_DIGITS: u64 = 10;
/// Words are drawn independently, which gives so many rows to 1%.
const MIN_DENSE_ROWS: f64 = 10_000.0;

/// Tests one value of each of the predicate's columns. `None` means that it could not tell.
pub type ValueTest<'a> = dyn FnMut(&[Value]) -> Option<bool> + 'a;

pub struct OpaquePredicate<'a> {
    pub table: &'a Table,
    pub columns: &'a [(ColumnId, Rc<Column>)],
    /// The most calls of the test.
    pub budget: usize,
    pub stock_selectivity: f64,
    /// The fraction that is thought to pass of the rows whose values were too wide to keep.
    pub wide_selectivity: f64,
    /// Byte strings that every passing value of the only column contains.
    pub needles: &'a [Vec<u8>],
}

#[derive(Clone)]
pub struct Outcome {
    pub predicate: Predicate,
    /// The table's rows behind the candidates whose values are too wide to be known.
    pub unknown_rows: f64,
}

impl OpaquePredicate<'_> {
    /// Decides the rows that have passed the `others`, as far as the budget goes. The
    /// test sees no value of any other row. Those rows are drawn at the rate seen, and rows whose values
    /// are unknown at `wide_selectivity`.
    pub fn evaluate(&self, others: &Filter, test: &mut ValueTest) -> Outcome {
        let rows = self.table.sampled_rows();
        let mut known = others.to_bitmap();
        let mut unknown = Bitmap::empty(rows);
        for (_, column) in self.columns.iter().filter(|column| column.1.omitted_rows > 0) {
            let omitted = column.dictionary.omitted_code();
            unknown.unite(&CodeSet::range(omitted..omitted + 1).select(column, rows));
        }
        unknown.intersect(&known);
        known.subtract(&unknown);
        let wanted = known.count();
        let by_value = match self.columns {
            [(_, column)] if column.dictionary.len() as usize <= self.budget => {
                self.by_value(column, &known, test)
            }
            [(_, column)] if wanted > self.budget / 2 => self.by_needles(column, &known, test),
            _ => None,
        };
        let mut predicate = by_value.unwrap_or_else(|| self.by_row(&known, others.evaluated_rows(), test));
        predicate.column = if let [only] = self.columns { Some(only.0) } else { None };
        let unknown_rows = unknown.ones().map(|row| self.table.order().weight(row)).sum();
        if unknown_rows > 0.0 {
            let mut drawn = scatter(rows, self.wide_selectivity, 0);
            drawn.intersect(&unknown);
            let mut passing = Bitmap::clone(&predicate.passing);
            passing.subtract(&unknown);
            passing.unite(&drawn);
            (predicate.passing, predicate.is_exact) = (Rc::new(passing.into()), false);
        }
        Outcome { predicate, unknown_rows }
    }

    /// The codes of the values that contain all needles, unless they are more than the budget allows.
    fn containing_needles(&self, column: &Column) -> Option<Vec<u32>> {
        /// Searching this many bytes costs about one call of the test.
        const BYTES_PER_CALL: usize = 2048;
        const MAX_SEARCHES: usize = 4;
        if column.dictionary.bytes() > self.budget * BYTES_PER_CALL {
            return None;
        }
        let mut needles: Vec<&Vec<u8>> = self.needles.iter().filter(|needle| needle.len() >= 2).collect();
        needles.sort_by_key(|needle| std::cmp::Reverse(needle.len()));
        let mut found = needles
            .iter()
            .take(MAX_SEARCHES)
            .map(|needle| column.dictionary.search(needle).take(self.budget + 1).collect());
        let mut codes: Vec<u32> = found.find(|codes: &Vec<u32>| codes.len() <= self.budget)?;
        for finder in self.needles.iter().map(memchr::memmem::Finder::new) {
            codes.retain(|&code| matches!(column.dictionary.value(code), Value::Bytes(bytes) if finder.find(bytes).is_some()));
        }
        Some(codes)
    }

    /// Runs the test on the values of `candidates` that have all needles. No other value passes.
    fn by_needles(&self, column: &Column, candidates: &Bitmap, test: &mut ValueTest) -> Option<Predicate> {
        let codes =
            CodeSet::from_ranges(self.containing_needles(column)?.into_iter().map(|code| code..code + 1));
        let mut containing = codes.select(column, self.table.sampled_rows());
        containing.intersect(candidates);
        let passing = CodeSet::from_ranges(self.passing_codes(column, &containing, test)?.0);
        Some(Predicate::exact(passing.select(column, self.table.sampled_rows()), self.stock_selectivity))
    }

    /// Runs the test once for each value of `candidates`. Other values pass as often as those did.
    fn by_value(&self, column: &Column, candidates: &Bitmap, test: &mut ValueTest) -> Option<Predicate> {
        let (mut passing, is_tested) = self.passing_codes(column, candidates, test)?;
        let rate = passing.len() as f64 / is_tested.iter().filter(|&&tested| tested).count().max(1) as f64;
        let untested = (1..=column.dictionary.len()).filter(|&code| !is_tested[code as usize]);
        passing.extend(untested.filter(|&code| uniform(code.into()) < rate).map(|code| code..code + 1));
        let passing = CodeSet::from_ranges(passing).select(column, self.table.sampled_rows());
        Some(Predicate::exact(passing, self.stock_selectivity))
    }

    /// The codes of `rows` that pass, and for each code whether one of the rows has it.
    fn passing_codes(
        &self,
        column: &Column,
        rows: &Bitmap,
        test: &mut ValueTest,
    ) -> Option<(Vec<Range<u32>>, Vec<bool>)> {
        let (codes, mut passing) = (column.codes(), Vec::new());
        let mut is_tested = vec![false; column.dictionary.omitted_code() as usize];
        let has_null = CodeSet::null().select(column, rows.len()).count() > 0;
        let mut untested = column.dictionary.len() + u32::from(has_null);
        for code in rows.ones().map(|row| codes.get(row)) {
            if !std::mem::replace(&mut is_tested[code as usize], true) {
                passing.extend(test(&[column.dictionary.value(code)])?.then_some(code..code + 1));
                untested -= 1;
            }
            if untested == 0 {
                break;
            }
        }
        Some((passing, is_tested))
    }

    /// Runs the test on rows in priority order, until enough have passed. The candidates from `tested_rows` on are
    /// guesses, which would show the predicates as independent.
    fn by_row(&self, candidates: &Bitmap, tested_rows: usize, test: &mut ValueTest) -> Predicate {
        let (rows, wanted) = (self.table.sampled_rows(), candidates.count());
        let enough = if wanted <= self.budget / 2 { usize::MAX } else { ENOUGH_ROWS };
        let (mut passing, mut decided) = (Bitmap::empty(rows), Bitmap::empty(rows));
        let (mut passed, mut seen, mut evaluated_rows) = (0, 0, rows);
        let mut by_code: Map<u32, Option<bool>> = Map::default();
        for (visited, row) in candidates.ones().enumerate() {
            if visited >= self.budget || row >= tested_rows || passed >= enough && seen >= 2 * ENOUGH_ROWS {
                evaluated_rows = row;
                break;
            }
            let mut run = || {
                let values: SmallVec<[Value; 4]> =
                    self.columns.iter().map(|column| column.1.value(row)).collect();
                test(&values)
            };
            let outcome = match self.columns {
                [(_, column)] => *by_code.entry(column.codes().get(row)).or_insert_with(run),
                _ => run(),
            };
            if let Some(passes) = outcome {
                passing.set(row, passes);
                decided.set(row, true);
                passed += usize::from(passes);
                seen += 1;
            }
        }
        if seen < rows {
            let weight = self.table.order().prefix_weights(evaluated_rows);
            let total = |rows: &Bitmap| rows.ones().map(&weight).sum::<f64>();
            let rate = match (seen, passed) {
                (0, _) => self.stock_selectivity,
                (_, 0) => self.stock_selectivity.min(0.25 / seen as f64),
                _ => total(&passing) / total(&decided),
            };
            let mut guessed = scatter(rows, rate, self.columns.first().map_or(0, |column| column.0 as u64));
            guessed.subtract(&decided);
            passing.unite(&guessed);
        }
        Predicate {
            evaluated_rows,
            is_exact: seen == wanted,
            ..Predicate::exact(passing, self.stock_selectivity)
        }
    }
}

/// About `rate` of the rows, at random.
pub fn scatter(rows: usize, rate: f64, seed: u64) -> Bitmap {
    if rate > 0.5 {
        return scatter(rows, 1.0 - rate, seed).inverted();
    }
    if rate >= MIN_DENSE_RATE && rows as f64 * rate >= MIN_DENSE_ROWS {
        // A random word halves the chance of a set bit by AND, and that of a clear one by OR.
        let digits = (rate * f64::from(1 << RATE_DIGITS)).round() as u64;
        let word = |index: u64| {
            (0..RATE_DIGITS).fold(0, |word, digit| match mix(seed << 32 ^ index << 4 ^ digit) {
                random if digits >> digit & 1 == 1 => word | random,
                random => word & random,
            })
        };
        return Bitmap::from_words((0..rows.div_ceil(64) as u64).map(word).collect(), rows);
    }
    let mut scattered = Bitmap::empty(rows);
    let stride = 1.0 / rate;
    for draw in 0..(rows as f64 * rate).round() as u64 {
        let row = (draw as f64 + uniform(draw ^ seed << 32)) * stride;
        scattered.set((row as usize).min(rows - 1), true);
    }
    scattered
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scattered_rows_have_their_rate_and_two_seeds_are_independent() {
        const ROWS: usize = 400_003;
        for rate in [0.03, 0.07, 0.3, 0.5, 0.9] {
            let [mut first, second] = [1, 2].map(|seed| scatter(ROWS, rate, seed));
            assert!((first.count() as f64 / ROWS as f64 / rate - 1.0).abs() < 0.03, "{rate}");
            first.intersect(&second);
            assert!((first.count() as f64 / ROWS as f64 / (rate * rate) - 1.0).abs() < 0.2, "{rate}");
        }
    }
}
