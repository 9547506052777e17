//! The tables of section 7.3.1: R(K, B) with a key, and S(F, Z) with a skewed foreign key.

use rand::seq::SliceRandom;
use rand::{Rng, rngs::SmallRng};

pub const FOREIGN_ROWS: usize = 3_000_000;
/// Smaller key tables add up neighbouring frequencies of a Zipf distribution over this many values.
const ZIPF_VALUES: usize = 1_000_000;

pub struct KeyedRows {
    pub keys: Vec<i64>,
    pub values: Vec<i64>,
}

impl KeyedRows {
    /// Sorts both columns, then shuffles a fraction of `1 - correlation` of each.
    fn correlated(rng: &mut SmallRng, keys: Vec<i64>, correlation: f64) -> Self {
        let values = (0..keys.len()).map(|_| rng.random_range(0..=keys.len() as i64)).collect();
        let [keys, values] = [keys, values].map(|mut column: Vec<i64>| {
            column.sort_unstable();
            let rows: Vec<usize> = (0..column.len()).filter(|_| !rng.random_bool(correlation)).collect();
            let mut moved: Vec<i64> = rows.iter().map(|&row| column[row]).collect();
            moved.shuffle(rng);
            rows.into_iter().zip(moved).for_each(|(row, value)| column[row] = value);
            column
        });
        Self { keys, values }
    }

    /// Between two random values of the column's domain.
    pub fn random_range(&self, rng: &mut SmallRng) -> (i64, i64) {
        let [a, b] = [(); 2].map(|()| rng.random_range(0..=self.keys.len() as i64));
        (a.min(b), a.max(b))
    }
}

pub struct JoinData {
    pub key_table: KeyedRows,
    pub foreign_table: KeyedRows,
    /// Each B with the ascending Z values of its key, ascending by B.
    partners: Vec<(i64, Vec<i64>)>,
}

impl JoinData {
    pub fn generate(rng: &mut SmallRng, keys: usize, skew: f64, correlation: f64) -> Self {
        let frequencies: Vec<f64> = (1..=ZIPF_VALUES).map(|rank| (rank as f64).powf(-skew)).collect();
        let scale = (FOREIGN_ROWS - keys) as f64 / frequencies.iter().sum::<f64>();
        let (mut foreign_keys, mut due) = (Vec::new(), 0.0);
        for (key, frequencies) in (1..).zip(frequencies.chunks(ZIPF_VALUES / keys)) {
            due += 1.0 + scale * frequencies.iter().sum::<f64>();
            foreign_keys.resize(due.round() as usize, key);
        }
        let key_table = KeyedRows::correlated(rng, (1..=keys as i64).collect(), correlation);
        let foreign_table = KeyedRows::correlated(rng, foreign_keys, correlation);
        let mut by_key = vec![Vec::new(); keys + 1];
        foreign_table
            .keys
            .iter()
            .zip(&foreign_table.values)
            .for_each(|(&key, &z)| by_key[key as usize].push(z));
        by_key.iter_mut().for_each(|values| values.sort_unstable());
        let rows = key_table.keys.iter().zip(&key_table.values);
        let mut partners: Vec<_> =
            rows.map(|(&key, &b)| (b, std::mem::take(&mut by_key[key as usize]))).collect();
        partners.sort_unstable_by_key(|partner| partner.0);
        Self { key_table, foreign_table, partners }
    }

    /// The true numbers of keys and of rows in the join, with B and Z each in a range.
    pub fn count(&self, b: (i64, i64), z: (i64, i64)) -> (f64, f64) {
        let passing = self.partners.iter().skip_while(|row| row.0 < b.0).take_while(|row| row.0 <= b.1);
        let rows = passing
            .map(|(_, values)| values.partition_point(|&v| v <= z.1) - values.partition_point(|&v| v < z.0));
        rows.fold((0.0, 0.0), |(keys, all), rows| (keys + rows.min(1) as f64, all + rows as f64))
    }
}
