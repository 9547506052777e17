//! Turns a query into the features that a model reads, and a first guess for it to correct.

use super::featurize::{Axis, Interval};
use super::histogram::{Histogram, Spans, total};
use super::pairs::{Pair, dependent_pairs};
use cardest_core::codec::{Damage, Reader, Writer, ensure};
use cardest_core::estimate::{Estimate, Z_95};
use cardest_core::filter::ValueSet;
use smallvec::SmallVec;

/// The most columns that a model covers.
pub const MAX_COLUMNS: usize = 48;
const PARTITIONS: usize = 32;
/// Pairs cost the product of their columns' spans, so a longer list of values is taken as independent.
const MAX_PAIRED_SPANS: usize = 16;
/// The variance of the logarithm of an estimate from histograms and pairs, for each column in the query.
const VARIANCE_PER_COLUMN: f64 = 0.01;

/// The values that pass in some of a model's columns, ascending by column.
pub type Restrictions = Vec<(usize, ValueSet)>;

pub struct Encoder {
    /// The rows of the table or the join.
    pub rows: f64,
    /// The rows that the histograms and pairs were made from.
    profiled_rows: f64,
    pub histograms: Vec<Histogram>,
    pub pairs: Vec<Pair>,
}

/// How much more often two columns' predicates hold together than independence says, as a logarithm.
struct Lift {
    columns: [usize; 2],
    lift: f64,
}

impl Encoder {
    /// `columns` hold a uniform sample of `rows` rows, and `sorted` the same columns' values in order.
    pub fn new(rows: f64, columns: &[Vec<f64>], sorted: &[Vec<f64>], tick: &mut dyn FnMut()) -> Self {
        let profiled_rows = columns[0].len();
        let histograms: Vec<_> = sorted.iter().map(|values| Histogram::new(values, profiled_rows)).collect();
        let pairs = dependent_pairs(columns, &histograms, tick);
        Self { rows, profiled_rows: profiled_rows as f64, histograms, pairs }
    }

    /// Replaces `features`, and returns the logarithm of the first guess at the query's rows.
    pub fn encode(&self, query: &Restrictions, sample: Option<Estimate>, features: &mut Vec<f32>) -> f64 {
        features.clear();
        let mut spans: SmallVec<[Option<Spans>; 24]> = SmallVec::new();
        let mut restrictions = query.iter().peekable();
        for (column, histogram) in self.histograms.iter().enumerate() {
            let values = restrictions.next_if(|restriction| restriction.0 == column).map(|r| &r.1);
            spans.push(self.encode_column(histogram, values, features));
        }
        let (mut independent, mut least, mut least_pair) = (0.0, 0.0f64, 0.0f64);
        let mut selectivities = [0.0; MAX_COLUMNS];
        for (column, spans) in spans.iter().enumerate().filter_map(|(at, spans)| Some((at, spans.as_ref()?)))
        {
            selectivities[column] = self.log_fraction(total(spans));
            independent += selectivities[column];
            least = least.min(selectivities[column]);
        }
        let mut lifts: SmallVec<[Lift; 32]> = SmallVec::new();
        for pair in &self.pairs {
            let paired =
                |side: usize| spans[pair.columns[side]].as_deref().filter(|s| s.len() <= MAX_PAIRED_SPANS);
            let (Some(first), Some(second)) = (paired(0), paired(1)) else { continue };
            let joint = self.log_fraction(pair.selectivity([first, second]));
            let [first, second] = pair.columns.map(|column| selectivities[column]);
            least_pair = least_pair.min(joint);
            lifts.push(Lift { columns: pair.columns, lift: joint - first - second });
        }
        let all_lifts: f64 = lifts.iter().map(|pair| pair.lift).sum();
        let by_size = spanning_lift(&mut lifts, f64::abs);
        let by_attraction = spanning_lift(&mut lifts, |lift| lift);
        let by_repulsion = spanning_lift(&mut lifts, |lift| -lift);

        let all_rows = self.rows.max(1.0).ln();
        let profiled = (all_rows + (independent + by_size).min(least).min(least_pair)).max(0.0);
        let [low, sampled, high] = sample
            .map_or([0.0, profiled, all_rows], |s| [s.low, s.rows, s.high].map(|rows| rows.max(1.0).ln()));
        let sample_variance = ((high - low) / (2.0 * Z_95)).powi(2);
        let profile_variance = VARIANCE_PER_COLUMN * query.len().max(1) as f64;
        let guess = sampled + (profiled - sampled) * sample_variance / (sample_variance + profile_variance);

        let fractions =
            [independent, independent + by_attraction, independent + by_repulsion, independent + all_lifts];
        let rivals = fractions.into_iter().chain([least, least_pair]).map(|fraction| all_rows + fraction);
        features.extend(rivals.chain([profiled, low, sampled, high]).map(|rows| (rows - guess) as f32));
        features.extend(
            [guess, sample_variance, query.len() as f64, lifts.len() as f64].map(|value| value as f32),
        );
        guess
    }

    /// The axis counts the histogram's steps, so partitions have about equal rows whatever the skew.
    fn encode_column(
        &self,
        histogram: &Histogram,
        values: Option<&ValueSet>,
        features: &mut Vec<f32>,
    ) -> Option<Spans> {
        let axis = Axis::new(0.0, histogram.steps().max(1) as f64 - 1.0, PARTITIONS);
        let Some(values) = values else {
            features.resize(features.len() + axis.partitions() + 1, 1.0);
            features.extend([0.0, 1.0, 1.0, 0.0]);
            return None;
        };
        let positions = histogram.offsets(values);
        let spans = histogram.spans(&positions, values.has_null);
        let hull: Interval =
            positions.first().zip(positions.last()).map_or((0.0, 0.0), |(first, last)| (first.0, last.1));
        axis.disjunction(&positions, features);
        features.extend(axis.range(hull));
        features.extend([f32::from(u8::from(values.has_null)), self.log_fraction(total(&spans)) as f32]);
        Some(spans)
    }

    /// What no profiled row shows may still be half a row.
    fn log_fraction(&self, fraction: f64) -> f64 {
        fraction.max(0.5 / self.profiled_rows).min(1.0).ln()
    }

    /// The features of a query without predicates.
    pub fn blank_features(&self) -> Vec<f32> {
        let mut features = Vec::new();
        self.encode(&Restrictions::new(), None, &mut features);
        features
    }

    pub fn write(&self, writer: &mut Writer) {
        writer.value(&(self.rows, self.profiled_rows, &self.histograms, self.pairs.len()));
        self.pairs.iter().for_each(|pair| pair.write(writer));
    }

    pub fn read(reader: &mut Reader) -> Result<Self, Damage> {
        let (rows, profiled_rows, histograms, pairs): (f64, f64, Vec<Histogram>, usize) = reader.value()?;
        ensure((1.0..=rows).contains(&profiled_rows) && rows.is_finite())?;
        ensure(histograms.len() <= MAX_COLUMNS && pairs <= MAX_COLUMNS * MAX_COLUMNS)?;
        histograms.iter().try_for_each(Histogram::validate)?;
        let pairs = (0..pairs).map(|_| Pair::read(reader, &histograms)).collect::<Result<_, _>>()?;
        Ok(Self { rows, profiled_rows, histograms, pairs })
    }
}

/// The sum of the lifts along the spanning forest that `merit` likes best. A cycle would count a
/// dependence twice.
fn spanning_lift(lifts: &mut [Lift], merit: impl Fn(f64) -> f64) -> f64 {
    lifts.sort_by(|a, b| merit(b.lift).total_cmp(&merit(a.lift)));
    let mut trees: [u8; MAX_COLUMNS] = std::array::from_fn(|column| column as u8);
    let mut sum = 0.0;
    for Lift { columns, lift } in lifts {
        let [kept, merged] = columns.map(|column| trees[column]);
        if kept != merged {
            trees = trees.map(|tree| if tree == merged { kept } else { tree });
            sum += *lift;
        }
    }
    sum
}
