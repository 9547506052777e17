//! The dictionary codes of one column that a predicate passes.

use super::{ValueSet, kernel};
use crate::synopsis::{Column, NULL_CODE, Table};
use crate::util::bitmap::Bitmap;
use crate::value::ColumnId;
use smallvec::SmallVec;
use std::ops::Range;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CodeSet {
    /// Ascending, and neither empty nor touching.
    ranges: SmallVec<[Range<u32>; 2]>,
}

impl CodeSet {
    pub fn from_ranges(ranges: impl IntoIterator<Item = Range<u32>>) -> Self {
        let mut ranges: SmallVec<[Range<u32>; 2]> =
            ranges.into_iter().filter(|range| !range.is_empty()).collect();
        ranges.sort_unstable_by_key(|range| range.start);
        ranges.dedup_by(|next, kept| {
            let touches = next.start <= kept.end;
            if touches {
                kept.end = kept.end.max(next.end);
            }
            touches
        });
        Self { ranges }
    }

    pub fn range(range: Range<u32>) -> Self {
        Self::from_ranges([range])
    }

    pub fn null() -> Self {
        Self::range(NULL_CODE..NULL_CODE + 1)
    }

    /// The codes of the values in `values`, found through their positions.
    pub fn of_values(table: &Table, column: ColumnId, values: &ValueSet) -> Option<Self> {
        let codebook = table.codebook(column)?;
        let end = codebook.column.dictionary.omitted_code();
        if !codebook.column.kind.is_ordered() {
            let codes = (0..end).filter(|&code| values.contains(codebook.position(code)));
            return Some(Self::from_ranges(codes.map(|code| code..code + 1)));
        }
        let first = |is_before: &dyn Fn(f64) -> bool| {
            codebook.column.dictionary.first_code(|code| is_before(codebook.position(code)))
        };
        let ranges = values.intervals().iter().map(|&(low, high)| first(&|p| p < low)..first(&|p| p <= high));
        Some(Self::from_ranges(ranges.chain(values.has_null.then_some(NULL_CODE..NULL_CODE + 1))))
    }

    pub fn ranges(&self) -> &[Range<u32>] {
        &self.ranges
    }

    pub fn contains(&self, code: u32) -> bool {
        self.ranges
            .get(self.ranges.partition_point(|range| range.end <= code))
            .is_some_and(|r| r.start <= code)
    }

    pub fn union(&self, other: &Self) -> Self {
        Self::from_ranges(self.ranges.iter().chain(&other.ranges).cloned())
    }

    pub fn intersection(&self, other: &Self) -> Self {
        const ALL: Range<u32> = 0..u32::MAX;
        self.complement(ALL).union(&other.complement(ALL)).complement(ALL)
    }

    /// The codes of `within` that are not in the set.
    pub fn complement(&self, within: Range<u32>) -> Self {
        let starts = [within.start].into_iter().chain(self.ranges.iter().map(|range| range.end));
        let ends = self.ranges.iter().map(|range| range.start).chain([within.end]);
        Self::from_ranges(starts.zip(ends).map(|(start, end)| start.max(within.start)..end.min(within.end)))
    }

    /// The first `rows` rows of `column` whose codes are in the set.
    pub fn select(&self, column: &Column, rows: usize) -> Bitmap {
        /// Past this many ranges, one lookup a row beats one vector pass a range.
        const MAX_PASSES: usize = 8;
        let all = 0..column.dictionary.omitted_code() + u32::from(column.omitted_rows > 0);
        let others = self.complement(all.clone());
        let ranges = others.complement(all.clone()).ranges;
        let passes = |ranges: &[Range<u32>]| {
            let mut selected =
                ranges.iter().map(|range| kernel::select_range(column.codes(), rows, range.clone()));
            let first = selected.next().unwrap_or_else(|| Bitmap::empty(rows));
            selected.fold(first, |mut all, next| {
                all.unite(&next);
                all
            })
        };
        if others.ranges.len() < ranges.len().min(MAX_PASSES) {
            passes(&others.ranges).into_inverted()
        } else if ranges.len() <= MAX_PASSES {
            passes(&ranges)
        } else {
            let mut members = vec![false; all.end as usize + 1];
            ranges.iter().for_each(|range| members[range.start as usize..range.end as usize].fill(true));
            kernel::select_members(column.codes(), rows, &members)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::synopsis::{StoredColumn, StoredValues};
    use crate::value::Kind;
    use rand::{Rng, SeedableRng, rngs::SmallRng};

    #[test]
    fn selection_agrees_with_membership_at_every_code_width() {
        let mut rng = SmallRng::seed_from_u64(2);
        for values in [3, 254, 255, 65_534, 70_000] {
            let codes: Vec<u32> = (0..333).map(|_| rng.random_range(0..=values + 1)).collect();
            let dictionary = StoredValues { integers: (0..values.into()).collect(), ..Default::default() };
            let column = StoredColumn { values: dictionary, codes: codes.clone() }.to_column(Kind::Integer);
            for ranges in [0, 1, 2, 5, 40] {
                let mut range = || {
                    let start = rng.random_range(0..=values + 1);
                    start..start + rng.random_range(0..=2 + values / (2 * ranges))
                };
                let set = CodeSet::from_ranges((0..ranges).map(|_| range()));
                for set in [set.complement(0..u32::MAX), set] {
                    assert_eq!(
                        set.select(&column, 333),
                        Bitmap::from_fn(333, |row| set.contains(codes[row]))
                    );
                }
            }
        }
    }
}
