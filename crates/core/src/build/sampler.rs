//! The second pass: chooses the rows of the keyed sample.

use super::oversampling::{MAX_OVERSAMPLING, Oversampling};
use super::strata::KeyStratum;
use super::{ColumnBuffer, DomainWeights, Layout, Limits, Profile, Sample};
use crate::synopsis::StoredRows;
use crate::util::hash::{HASH_BITS, evenly_spread, hash_fraction, mix, uniform};
use crate::value::Row;
use serde::{Deserialize, Serialize};

/// The least fraction of the budget that goes to the uniform stratum.
const UNIFORM_FRACTION: f64 = 1.0 / 3.0;

/// Where the keys start in a row's draws.
const FIRST_KEY: usize = 3;
/// An `f32` holds half of a hash exactly.
const HALF_HASH_BITS: u32 = HASH_BITS / 2;

/// Each stratum, one for each join key and a uniform one, gives a row a random draw and a rate. The
/// row's priority is its least draw / rate, and the rows of least priority are kept. So the limit holds
/// exactly, and each row's inclusion probability follows from the first priority left out.
pub struct Sampler<'a> {
    layout: &'a Layout,
    strata: Vec<KeyStratum<'a>>,
    oversampling: Oversampling,
    uniform_rate: f64,
    max_rows: usize,
    max_bytes: usize,
    threshold: f64,
    rows_seen: u64,
    /// The number that the next row draws by.
    next_row: u64,
    kept_bytes: usize,
    columns: Vec<ColumnBuffer>,
    /// For each kept row: its priority, its uniform rate, its bytes, then the halves of each key's hash, which are
    /// negative for NULL. In the end, the key's weight and thinning take their place.
    draws: Vec<f32>,
    key_hashes: Vec<Option<u64>>,
}

/// What a sampler kept of one stretch of the table. The final sample is the same however the table is
/// divided into stretches, and whichever samplers see them.
#[derive(Serialize, Deserialize)]
pub struct KeptRows {
    rows_seen: u64,
    threshold: f64,
    columns: Vec<ColumnBuffer>,
    draws: Vec<f32>,
}

impl<'a> Sampler<'a> {
    /// `domains` has one entry for each key of `layout`, as has the profile.
    pub fn new(layout: &'a Layout, profile: &Profile, domains: &'a [DomainWeights], limits: Limits) -> Self {
        let max_rows = limits.affordable_rows(layout, profile.pilot.row_bytes);
        let mut sampler = Self {
            layout,
            strata: domains.iter().map(KeyStratum::unsized_for).collect(),
            oversampling: Oversampling::default(),
            uniform_rate: 1.0,
            max_rows,
            max_bytes: limits.buffer_bytes(),
            threshold: f64::INFINITY,
            rows_seen: 0,
            next_row: 0,
            kept_bytes: 0,
            columns: layout.columns.iter().map(|column| ColumnBuffer::new(column.kind)).collect(),
            draws: Vec::new(),
            key_hashes: vec![None; layout.keys.len()],
        };
        if profile.rows > max_rows as u64 {
            sampler.divide_budget(profile, domains);
        }
        sampler
    }

    fn divide_budget(&mut self, profile: &Profile, domains: &'a [DomainWeights]) {
        let (budget, rows) = (self.max_rows as f64, profile.rows as f64);
        let keys = domains.iter().filter(|domain| domain.is_joined()).count() as f64;
        let key_budget = budget * f64::min(1.0 / (keys + 1.0), (1.0 - UNIFORM_FRACTION) / keys);
        // The chance that a row escapes every key's stratum.
        let mut escape = 1.0;
        for ((stratum, weights), degrees) in self.strata.iter_mut().zip(domains).zip(&profile.degrees) {
            let expected_rows;
            (*stratum, expected_rows) = KeyStratum::new(weights, degrees, key_budget);
            escape *= 1.0 - expected_rows / rows;
        }
        self.oversampling = Oversampling::new(self.layout, &profile.pilot);
        let mean_rate = (1.0 - (1.0 - budget / rows) / escape).max(UNIFORM_FRACTION * budget / rows);
        self.uniform_rate = mean_rate / self.oversampling.mean(&profile.pilot);
        // Strata overlap and rates saturate, so a threshold of one would leave the sample short.
        self.threshold = f64::from((1.1 + 2.0 * budget / rows) as f32);
    }

    /// Whether every row is expected to be kept.
    pub fn keeps_all(&self) -> bool {
        self.threshold.is_infinite()
    }

    /// The hash of each key in the row last added.
    pub fn key_hashes(&self) -> &[Option<u64>] {
        &self.key_hashes
    }

    /// Makes `row` the number, in the table, of the next row added.
    pub fn skip_to(&mut self, row: u64) {
        self.next_row = row;
    }

    /// Moves out the rows kept so far.
    pub fn take(&mut self) -> KeptRows {
        self.kept_bytes = 0;
        let columns = self.columns.iter_mut().map(ColumnBuffer::take).collect();
        let (rows_seen, draws) = (std::mem::take(&mut self.rows_seen), std::mem::take(&mut self.draws));
        KeptRows { rows_seen, threshold: self.threshold, columns, draws }
    }

    /// Adds the rows of the next stretch.
    pub fn absorb(&mut self, kept: KeptRows) {
        self.rows_seen += kept.rows_seen;
        self.threshold = self.threshold.min(kept.threshold);
        self.columns.iter_mut().zip(kept.columns).for_each(|(all, part)| all.append(part));
        self.draws.extend(kept.draws);
    }

    #[inline]
    pub fn add(&mut self, row: &mut impl Row) {
        let index = self.next_row;
        self.next_row += 1;
        self.rows_seen += 1;
        let mut priority = f64::INFINITY;
        for (key, stratum) in self.strata.iter().enumerate() {
            self.key_hashes[key] = self.layout.key_hash(key, row);
            // Most keys of a large table fail at any weight, and are not looked up.
            let could_pass = |&hash: &u64| hash_fraction(hash) < stratum.greatest_rate * self.threshold;
            let Some(hash) = self.key_hashes[key].filter(could_pass) else { continue };
            let own_draw = uniform(index ^ mix(key as u64));
            if own_draw >= stratum.greatest_thinning {
                continue;
            }
            let (draw, rate) = (hash_fraction(hash), stratum.scale * stratum.weight(hash));
            if draw < rate * self.threshold && own_draw < stratum.thinning(hash) {
                priority = priority.min(draw / rate);
            }
        }
        let draw = evenly_spread(index);
        // Most rows of a large table fail even at the greatest oversampling, and are never looked at further.
        if priority < self.threshold || draw < self.threshold * self.uniform_rate * MAX_OVERSAMPLING {
            let rate = self.uniform_rate * self.oversampling.of(row);
            let priority = priority.min(draw / rate);
            if priority < self.threshold {
                self.keep(priority, rate, row);
            }
        }
    }

    fn stride(&self) -> usize {
        FIRST_KEY + 2 * self.strata.len()
    }

    fn kept_rows(&self) -> usize {
        self.draws.len() / self.stride()
    }

    fn keep(&mut self, priority: f64, uniform_rate: f64, row: &mut impl Row) {
        let mut bytes = self.stride() * size_of::<f32>();
        for (column, buffer) in self.columns.iter_mut().enumerate() {
            let before = buffer.bytes();
            buffer.push(row.value(column));
            bytes += buffer.bytes() - before;
        }
        self.kept_bytes += bytes;
        self.draws.extend([priority as f32, uniform_rate as f32, bytes as f32]);
        let halves =
            |hash: u64| [hash >> HALF_HASH_BITS, hash % (1 << HALF_HASH_BITS)].map(|half| half as f32);
        self.key_hashes.iter().for_each(|hash| self.draws.extend(hash.map_or([-1.0; 2], halves)));
        if self.kept_bytes > self.max_bytes + self.max_bytes / 16
            || self.draws.len() > (self.max_rows + self.max_rows / 8) * self.stride()
        {
            self.shrink();
        }
    }

    /// Keeps the rows of least priority, as many as both limits allow.
    #[cold]
    fn shrink(&mut self) {
        let stride = self.stride();
        let mut rows: Vec<(f32, u32)> =
            self.draws.chunks_exact(stride).map(|row| (row[0], row[2] as u32)).collect();
        let by_priority = |a: &(f32, u32), b: &(f32, u32)| a.0.total_cmp(&b.0);
        let bytes = |rows: &[(f32, u32)]| rows.iter().map(|row| row.1 as usize).sum::<usize>();
        if rows.len() > self.max_rows {
            self.threshold =
                self.threshold.min(rows.select_nth_unstable_by(self.max_rows, by_priority).1.0.into());
            rows.truncate(self.max_rows);
        }
        if bytes(&rows) > self.max_bytes {
            rows.sort_unstable_by(by_priority);
            let mut total = 0;
            let first_left_out = rows.iter().find(|row| {
                total += row.1 as usize;
                total > self.max_bytes
            });
            self.threshold = first_left_out.map_or(self.threshold, |row| self.threshold.min(row.0.into()));
        }
        rows.retain(|row| f64::from(row.0) < self.threshold);
        self.kept_bytes = bytes(&rows);
        if rows.len() < self.kept_rows() {
            let keep: Vec<bool> = self
                .draws
                .iter()
                .step_by(stride)
                .map(|&priority| f64::from(priority) < self.threshold)
                .collect();
            self.columns.iter_mut().for_each(|column| column.retain(&keep));
            let kept = (0..keep.len()).filter(|&row| keep[row]).enumerate();
            kept.for_each(|(to, from)| {
                self.draws.copy_within(from * stride..(from + 1) * stride, to * stride)
            });
            self.draws.truncate(keep.iter().filter(|&&kept| kept).count() * stride);
        }
    }

    /// Goes key by key, so that each stratum's tables stay in the processor's cache.
    fn weigh_keys(&mut self) {
        let stride = self.stride();
        for (key, stratum) in self.strata.iter().enumerate() {
            for row in self.draws.chunks_exact_mut(stride) {
                let draws = &mut row[FIRST_KEY + 2 * key..][..2];
                let hash = (draws[0] >= 0.0).then(|| (draws[0] as u64) << HALF_HASH_BITS | draws[1] as u64);
                let weigh = |hash| [stratum.weight(hash) as f32, stratum.thinning(hash) as f32];
                draws.copy_from_slice(&hash.map_or([0.0; 2], weigh));
            }
        }
    }

    pub fn finish(mut self) -> Sample {
        self.shrink();
        self.weigh_keys();
        let rows = || self.draws.chunks_exact(self.stride());
        let is_whole = self.kept_rows() as u64 == self.rows_seen;
        let weights: Vec<f32> =
            if is_whole { Vec::new() } else { rows().map(|row| self.weight(row)).collect() };
        let importance = self.importance(&weights);
        Sample { table_rows: self.rows_seen, rows: StoredRows { weights, importance }, columns: self.columns }
    }

    fn weight(&self, draws: &[f32]) -> f32 {
        let chance = |rate: f64| (rate * self.threshold).min(1.0);
        let by_key = self.strata.iter().zip(draws[FIRST_KEY..].chunks_exact(2));
        let escape: f64 = by_key
            .map(|(stratum, key)| 1.0 - chance(stratum.scale * f64::from(key[0])) * f64::from(key[1]))
            .product();
        (1.0 / (1.0 - escape * (1.0 - chance(draws[1].into()))).max(1e-15)) as f32
    }

    /// A row adds to a join in proportion to the weights of its keys.
    fn importance(&self, weights: &[f32]) -> Vec<u8> {
        let rows = || self.draws.chunks_exact(self.stride()).map(|row| row[FIRST_KEY..].iter().step_by(2));
        let mut totals = vec![0.0; self.strata.len()];
        for (row, keys) in rows().enumerate() {
            let weight = weights.get(row).map_or(1.0, |&weight| f64::from(weight));
            totals.iter_mut().zip(keys).for_each(|(total, &key)| *total += weight * f64::from(key));
        }
        let scale = self.rows_seen as f64 * 2.0 / (self.strata.len() as f64).sqrt();
        let scales: Vec<f64> =
            totals.iter().map(|&total| if total > 0.0 { scale / total } else { 0.0 }).collect();
        let level = |keys: std::iter::StepBy<std::slice::Iter<f32>>| {
            let relative: f64 = keys.zip(&scales).map(|(&key, scale)| f64::from(key) * scale).sum();
            ((1.0 + relative) as u64).max(1).ilog2().min(StoredRows::MAX_IMPORTANCE.into()) as u8
        };
        rows().map(level).collect()
    }
}
