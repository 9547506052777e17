//! The groups of weighted rows, and their aggregates.

use super::{Order, Rows, Values};
use crate::heuristics::derived::TUPLES_PER_AGGREGATE;
use crate::methods::sample::unseen_groups;
use crate::synopsis::NULL_CODE;
use crate::util::hash::{Map, mix};

pub struct Groups<'a> {
    pub(super) rows: &'a Rows,
    pub(super) members: Vec<Vec<u32>>,
    /// The groups that each stands for.
    pub(super) weights: Vec<f64>,
}

impl<'a> Groups<'a> {
    /// `counted` is their number, if it is known better than these rows tell it.
    pub fn new(rows: &'a Rows, keys: &[usize], counted: Option<f64>) -> Self {
        let (mut positions, mut members) = (Map::<u64, usize>::default(), Vec::<Vec<u32>>::new());
        for row in 0..rows.len() {
            let name =
                keys.iter().fold(0, |hash, &key| mix(hash ^ u64::from(rows.columns[key].stored.codes[row])));
            let position = *positions.entry(name).or_insert(members.len());
            members.resize_with(members.len().max(position + 1), Vec::new);
            members[position].push(row as u32);
        }
        let mut groups = Self { rows, weights: vec![1.0; members.len()], members };
        if !rows.group_weights.is_empty() {
            groups.weights =
                groups.members.iter().map(|members| rows.group_weights[members[0] as usize]).collect();
        } else if !rows.is_exact && !keys.is_empty() {
            groups.stand_for_unseen(counted);
        }
        groups
    }

    /// The groups that the sample lacks are most like those of which it has the least.
    fn stand_for_unseen(&mut self, counted: Option<f64>) {
        let (seen, least) = (self.members.len() as f64, self.members.iter().map(Vec::len).min().unwrap_or(0));
        let of_size = |size: usize| self.members.iter().filter(move |members| members.len() == size);
        let most_unseen =
            of_size(1).map(|members| (self.rows.weights[members[0] as usize] - 1.0).max(0.0)).sum();
        let inferred =
            seen + unseen_groups(of_size(1).count() as f64, of_size(2).count() as f64, most_unseen);
        let (all, rarest) =
            (counted.unwrap_or(inferred).min(self.rows.total()), of_size(least).count() as f64);
        for (weight, members) in self.weights.iter_mut().zip(&self.members) {
            if all < seen {
                *weight = all / seen;
            } else if members.len() == least {
                *weight += (all - seen) / rarest;
            }
        }
    }

    /// Whether the sample has enough of each group to tell its aggregates.
    pub fn are_complete(&self) -> bool {
        self.rows.is_exact
            || !self.rows.group_weights.is_empty()
            || self.rows.len() as f64 >= TUPLES_PER_AGGREGATE * self.members.len() as f64
    }

    /// One row of each group: the first in `order`.
    pub fn first_rows(&self, order: &[Order]) -> Rows {
        let rows: Vec<u32> = self.members.iter().map(|members| self.sorted(members, order)[0]).collect();
        self.rows.at(&rows, self.weights.clone())
    }

    pub(super) fn sorted(&self, members: &[u32], order: &[Order]) -> Vec<u32> {
        let mut members = members.to_vec();
        self.rows.sort(&mut members, order);
        members
    }

    /// For each row, the number of its group.
    pub fn of_rows(&self) -> Vec<u32> {
        let mut numbers = vec![0; self.rows.len()];
        for (number, members) in (0..).zip(&self.members) {
            members.iter().for_each(|&row| numbers[row as usize] = number);
        }
        numbers
    }

    /// For each group, the sum of a number over its rows. NaN stands for NULL, and is left out.
    pub fn sums(&self, number: impl Fn(usize) -> f64) -> Vec<f64> {
        let term = |&row: &u32| number(row as usize) * self.rows.weights[row as usize];
        let sum =
            |members: &Vec<u32>| members.iter().map(term).filter(|term| !term.is_nan()).reduce(|a, b| a + b);
        self.members
            .iter()
            .zip(&self.weights)
            .map(|(members, weight)| sum(members).unwrap_or(f64::NAN) / weight)
            .collect()
    }

    /// For each group, the number of values that it has in `column`, NULL apart. `None` if too few of some group's rows
    /// are here to tell how many values the others add.
    pub fn distinct_values(&self, column: usize) -> Option<Vec<f64>> {
        let codes = &self.rows.columns[column].stored.codes;
        let count = |(members, group_weight): (&Vec<u32>, &f64)| {
            // For each value: its sampled rows, and the unsampled ones that the last of those stands for.
            let mut values = Map::<u32, (u32, f64)>::default();
            for row in members.iter().map(|&row| row as usize).filter(|&row| codes[row] != NULL_CODE) {
                let value = values.entry(codes[row]).or_default();
                *value = (value.0 + 1, (self.rows.weights[row] / group_weight - 1.0).max(0.0));
            }
            let seen = |times: u32| values.values().filter(move |value| value.0 == times);
            let most_unseen = if self.rows.is_exact { 0.0 } else { seen(1).map(|value| value.1).sum() };
            let unseen = unseen_groups(seen(1).count() as f64, seen(2).count() as f64, most_unseen);
            (most_unseen < 1.0 || members.len() as f64 >= TUPLES_PER_AGGREGATE)
                .then_some(values.len() as f64 + unseen)
        };
        self.members.iter().zip(&self.weights).map(count).collect()
    }

    /// For each group, the value that comes first in `order`, NULL apart.
    pub fn extremes(&self, order: Order) -> Values {
        let column = &self.rows.columns[order.column];
        let is_value = |row: &u32| column.stored.codes[*row as usize] != NULL_CODE;
        let first = |members: &Vec<u32>| {
            self.sorted(members, &[order]).into_iter().find(is_value).unwrap_or(members[0])
        };
        column.at(&self.members.iter().map(first).collect::<Vec<_>>())
    }
}
