//! The values of one column that a predicate passes.

use std::hash::{Hash, Hasher};

/// Closed intervals of positions (see `Value::native_position`), and perhaps NULL.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ValueSet {
    /// Ascending and disjoint.
    intervals: Vec<(f64, f64)>,
    pub has_null: bool,
}

impl Hash for ValueSet {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.intervals.iter().for_each(|(low, high)| (low.to_bits(), high.to_bits()).hash(state));
        self.has_null.hash(state);
    }
}

impl ValueSet {
    pub fn between(low: f64, high: f64) -> Self {
        Self::from_intervals(vec![(low, high)])
    }

    pub fn point(position: f64) -> Self {
        Self::between(position, position)
    }

    pub fn at_most(position: f64) -> Self {
        Self::between(f64::NEG_INFINITY, position)
    }

    pub fn at_least(position: f64) -> Self {
        Self::between(position, f64::INFINITY)
    }

    pub fn not_null() -> Self {
        Self::at_most(f64::INFINITY)
    }

    pub fn null() -> Self {
        Self { intervals: Vec::new(), has_null: true }
    }

    /// The intervals may overlap, be empty, and come in any order.
    pub fn from_intervals(mut intervals: Vec<(f64, f64)>) -> Self {
        intervals.retain(|(low, high)| low <= high);
        intervals.sort_by(|a, b| a.0.total_cmp(&b.0));
        intervals.dedup_by(|next, kept| {
            let overlaps = next.0 <= kept.1;
            if overlaps {
                kept.1 = kept.1.max(next.1);
            }
            overlaps
        });
        Self { intervals, has_null: false }
    }

    pub fn intervals(&self) -> &[(f64, f64)] {
        &self.intervals
    }

    /// The positions of a set that is a plain list of values.
    pub fn points(&self) -> Option<impl Iterator<Item = f64>> {
        let is_list = !self.has_null && self.intervals.iter().all(|(low, high)| low == high);
        is_list.then(|| self.intervals.iter().map(|interval| interval.0))
    }

    /// NaN stands for NULL.
    pub fn contains(&self, position: f64) -> bool {
        if position.is_nan() {
            return self.has_null;
        }
        let next = self.intervals.partition_point(|interval| interval.1 < position);
        self.intervals.get(next).is_some_and(|interval| interval.0 <= position)
    }

    pub fn union(&self, other: &Self) -> Self {
        let intervals = [self.intervals.as_slice(), &other.intervals].concat();
        Self { has_null: self.has_null || other.has_null, ..Self::from_intervals(intervals) }
    }

    pub fn intersection(&self, other: &Self) -> Self {
        let intervals = self.other_values().union(&other.other_values()).other_values().intervals;
        Self { intervals, has_null: self.has_null && other.has_null }
    }

    /// The values, NULL apart, that are not in the set.
    pub fn other_values(&self) -> Self {
        let mut intervals = Vec::with_capacity(self.intervals.len() + 1);
        let mut next = Some(f64::NEG_INFINITY);
        for &(low, high) in &self.intervals {
            intervals.extend(next.filter(|&next| next < low).map(|next| (next, low.next_down())));
            next = (high < f64::INFINITY).then(|| high.next_up());
        }
        intervals.extend(next.map(|next| (next, f64::INFINITY)));
        Self { intervals, has_null: false }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{Rng, SeedableRng, rngs::SmallRng};

    #[test]
    fn set_operations_agree_with_membership() {
        let mut rng = SmallRng::seed_from_u64(1);
        let mut random = || {
            let mut end = || f64::from(rng.random_range(0..12));
            ValueSet::from_intervals((0..3).map(|_| (end(), end())).collect())
        };
        for _ in 0..200 {
            let (a, b) = (random(), random().union(&ValueSet::null()));
            for position in (-2..26).map(|half| f64::from(half) / 2.0).chain([f64::NAN, f64::INFINITY]) {
                assert_eq!(a.union(&b).contains(position), a.contains(position) || b.contains(position));
                assert_eq!(
                    a.intersection(&b).contains(position),
                    a.contains(position) && b.contains(position)
                );
                assert_eq!(b.other_values().contains(position), !position.is_nan() && !b.contains(position));
            }
        }
    }
}
