//! The three encodings of one column's predicates as a fixed number of features.

/// A closed range of a column's values.
pub type Interval = (f64, f64);

/// A column whose values are the whole numbers from `min` to `max`, cut into partitions of equal width.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Axis {
    min: f64,
    max: f64,
    partitions: usize,
}

impl Axis {
    pub fn new(min: f64, max: f64, max_partitions: usize) -> Self {
        Self { min, max, partitions: max_partitions.min((max - min) as usize + 1) }
    }

    pub fn partitions(&self) -> usize {
        self.partitions
    }

    fn values(&self) -> f64 {
        self.max - self.min + 1.0
    }

    /// The part of an interval that lies on the axis.
    fn clip(&self, (low, high): Interval) -> Option<Interval> {
        let (low, high) = (low.max(self.min), high.min(self.max));
        (low <= high).then_some((low, high))
    }

    /// From zero at the least value to one at the greatest.
    fn normalize(&self, value: f64) -> f64 {
        (value - self.min) / (self.max - self.min).max(1.0)
    }

    /// Range predicate encoding: the ends of one range.
    pub fn range(&self, interval: Interval) -> [f32; 2] {
        [interval.0, interval.1].map(|end| self.normalize(end).clamp(0.0, 1.0) as f32)
    }

    /// Universal conjunction encoding of the range that some comparisons leave. Each partition's entry
    /// rises to one if all its values pass, and to a half if some do.
    fn conjunction(&self, interval: Interval, entries: &mut [f32]) {
        let Some((low, high)) = self.clip(interval) else { return };
        if self.partitions as f64 == self.values() {
            let (first, last) = ((low - self.min).ceil() as usize, (high - self.min).floor() as usize);
            entries[first..last + 1].fill(1.0);
            return;
        }
        let [start, end] = [low, high].map(|value| self.normalize(value) * self.partitions as f64);
        let [first, last] = [start, end].map(|position| (position as usize).min(self.partitions - 1));
        for (partition, entry) in entries.iter_mut().enumerate().take(last + 1).skip(first) {
            let is_covered = start <= partition as f64 && partition as f64 + 1.0 <= end;
            *entry = entry.max(if is_covered { 1.0 } else { 0.5 });
        }
    }

    /// Limited disjunction encoding: the entry-wise maximum of the conjunctions' encodings, and then the
    /// fraction of the column's values that pass. The intervals are disjoint. A conjunction with `<>` comes
    /// as the ranges on either side of the value, which give the same entries.
    pub fn disjunction(&self, intervals: &[Interval], features: &mut Vec<f32>) {
        let start = features.len();
        features.resize(start + self.partitions, 0.0);
        intervals.iter().for_each(|&interval| self.conjunction(interval, &mut features[start..]));
        let clipped = intervals.iter().filter_map(|&interval| self.clip(interval));
        let passing: f64 = clipped.map(|(low, high)| high.floor() - low.ceil() + 1.0).sum();
        features.push((passing / self.values()) as f32);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use cardest_core::filter::ValueSet;

    /// The columns of the thesis's examples, in sections 9.3.2 and 9.3.3.
    fn columns() -> [Axis; 3] {
        [(-9.0, 50.0), (0.0, 115.0), (1.0, 2.0)].map(|(min, max)| Axis::new(min, max, 12))
    }

    fn encode(axis: Axis, values: &ValueSet) -> (String, f32) {
        let mut features = Vec::new();
        axis.disjunction(values.intervals(), &mut features);
        let fraction = features.pop().unwrap();
        (features.iter().map(|entry| ['0', '½', '1'][(entry * 2.0) as usize]).collect(), fraction)
    }

    fn without(values: ValueSet, value: f64) -> ValueSet {
        values.intersection(&ValueSet::point(value).other_values())
    }

    #[test]
    fn a_range_is_its_normalized_ends() {
        let axis = Axis::new(1.0, 11.0, 12);
        assert_eq!(axis.range((5.0, 5.0)), [0.4, 0.4]);
        assert_eq!(axis.range(ValueSet::at_most(5.0).intervals()[0]), [0.0, 0.4]);
        assert_eq!(axis.range((9.0, 99.0)), [0.8, 1.0]);
    }

    #[test]
    fn the_conjunction_of_the_thesis() {
        let [a, b, c] = columns();
        assert_eq!(encode(a, &ValueSet::at_most(6.0)), ("111½00000000".into(), 16.0 / 60.0));
        let between = without(ValueSet::between(30.0, 100.0), 66.0);
        assert_eq!(encode(b, &between), ("000½11½111½0".into(), 70.0 / 116.0));
        assert_eq!(encode(c, &ValueSet::not_null()), ("11".into(), 1.0));
    }

    #[test]
    fn the_disjunction_of_the_thesis() {
        let [a, b, _] = columns();
        let (first, second) = (without(ValueSet::between(-1.0, 30.0), 7.0), ValueSet::at_least(42.0));
        assert_eq!(encode(a, &first).0, "0½1½111½0000");
        assert_eq!(encode(a, &second).0, "0000000000½1");
        assert_eq!(encode(a, &first.union(&second)).0, "0½1½111½00½1");
        assert_eq!(encode(b, &ValueSet::at_least(39.5)).0, "0000½1111111");
    }

    #[test]
    fn equality_keeps_only_its_own_entry() {
        let [a, _, c] = columns();
        assert_eq!(encode(a, &ValueSet::point(7.0)).0, "000½00000000");
        assert_eq!(encode(c, &ValueSet::point(2.0)), ("01".into(), 0.5));
        assert_eq!(encode(c, &ValueSet::point(1.5)), ("00".into(), 0.0));
        assert_eq!(encode(a, &ValueSet::point(99.0)), ("000000000000".into(), 0.0));
    }
}
