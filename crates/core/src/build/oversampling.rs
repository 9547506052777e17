//! How much more often than others a row with rare or extreme values is sampled.

use super::{Layout, Pilot};
use crate::value::Row;

pub const MAX_OVERSAMPLING: f64 = 12.0;
/// Values and tails with a smaller fraction of the rows than this are favoured.
const COMMON_FRACTION: f64 = 1.0 / 64.0;
const MAX_CATEGORIES: usize = 64;
const MAX_COLUMNS: usize = 32;

enum Rarity {
    /// Each value seen, ascending, with its factor.
    Categories(Vec<(f64, f64)>),
    /// The pilot's least and greatest values, most extreme first.
    Tails { low: Vec<f64>, high: Vec<f64>, pilot_rows: f64 },
}

impl Rarity {
    fn new(positions: &[f64], is_ordered: bool) -> Option<Self> {
        let pilot_rows = positions.len() as f64;
        let mut sorted: Vec<f64> = positions.iter().copied().filter(|position| !position.is_nan()).collect();
        sorted.sort_unstable_by(f64::total_cmp);
        let categories: Vec<_> = sorted
            .chunk_by(|a, b| a == b)
            .map(|run| (run[0], factor_of(run.len() as f64 / pilot_rows)))
            .collect();
        if categories.len() <= MAX_CATEGORIES {
            return Some(Rarity::Categories(categories));
        }
        let tail = ((pilot_rows * COMMON_FRACTION) as usize).max(1);
        let (low, high) = (sorted.iter().take(tail), sorted.iter().rev().take(tail));
        is_ordered.then(|| Rarity::Tails {
            low: low.copied().collect(),
            high: high.copied().collect(),
            pilot_rows,
        })
    }

    fn factor(&self, position: f64) -> f64 {
        match self {
            Rarity::Categories(seen) => seen
                .binary_search_by(|value| value.0.total_cmp(&position))
                .map_or(MAX_OVERSAMPLING, |index| seen[index].1),
            Rarity::Tails { low, high, pilot_rows } => {
                let as_extreme = if position < low[low.len() - 1] {
                    low.partition_point(|&other| other <= position)
                } else if position > high[high.len() - 1] {
                    high.partition_point(|&other| other >= position)
                } else {
                    return 1.0;
                };
                factor_of(as_extreme as f64 / pilot_rows)
            }
        }
    }
}

fn factor_of(fraction: f64) -> f64 {
    (COMMON_FRACTION / fraction).clamp(1.0, MAX_OVERSAMPLING)
}

#[derive(Default)]
pub struct Oversampling {
    columns: Vec<(usize, Rarity)>,
}

impl Oversampling {
    pub fn new(layout: &Layout, pilot: &Pilot) -> Self {
        let rarity = |column: usize| {
            Some((column, Rarity::new(&pilot.columns[column], layout.columns[column].kind.is_ordered())?))
        };
        Self { columns: (0..pilot.columns.len()).filter_map(rarity).take(MAX_COLUMNS).collect() }
    }

    /// From 1 to `MAX_OVERSAMPLING`: that of the row's rarest value.
    pub fn of(&self, row: &mut impl Row) -> f64 {
        self.greatest(|column| row.position(column))
    }

    pub fn mean(&self, pilot: &Pilot) -> f64 {
        let factor =
            |row: usize| self.greatest(|column| Some(pilot.columns[column][row]).filter(|p| !p.is_nan()));
        ((0..pilot.rows()).map(factor).sum::<f64>() / pilot.rows().max(1) as f64).max(1.0)
    }

    fn greatest(&self, mut position: impl FnMut(usize) -> Option<f64>) -> f64 {
        self.columns
            .iter()
            .filter_map(|(column, rarity)| Some(rarity.factor(position(*column)?)))
            .fold(1.0, f64::max)
    }
}
