//! A table that holds rows of its own, a plain one or a partition, from its first pass to its synopsis.

use super::expressions::Positions;
use super::passes::{Sampling, Scan, Sketches};
use super::progress::Progress;
use super::reading::Reading;
use super::save::Built;
use super::spool::{Spool, Spooled};
use crate::pg::catalog::relation::Relation;
use crate::pg::errors::report::Failure;
use crate::pg::storage::tuple::RowAddress;
use crate::store::descriptor::{Request, StorageMark, Trace};
use cardest_core::build::{DomainWeights, Layout, Limits, Pilot, Profile};
use cardest_core::synopsis::{Degrees, PartId};
use std::time::Instant;

/// A table after its first pass.
pub struct Counted {
    scan: Scan,
    pub storage: StorageMark,
    trace: Option<Trace>,
    snapshot_number: usize,
    /// The rows of the table for each row read.
    factor: f64,
    segment_rows: Vec<u64>,
    degrees: Vec<Spooled>,
    pilot: Spooled,
    pub row_bytes: f64,
    pub seconds: f64,
}

/// How a table is to be sampled.
pub struct Order<'a> {
    pub request: Request,
    pub limits: Limits,
    pub domains: &'a [DomainWeights],
    pub sketches: Sketches,
    /// Rows draw by their number. It runs on through partitions, or like ones would keep the same places.
    pub first_row: u64,
    /// For a partition, the mean degree of each key in its partitioned table.
    pub parent_degrees: &'a [f64],
}

impl Counted {
    /// `inspect` gets each key's degrees in the whole table, or in its rows beyond `after`.
    pub fn scan(
        relation: &Relation,
        layout: Layout,
        request: Request,
        after: RowAddress,
        spool: &mut Spool,
        progress: &mut Progress,
        mut inspect: impl FnMut(usize, Degrees),
    ) -> Result<Self, Failure> {
        let start = Instant::now();
        // Changes are counted before the snapshot and blocks after it, so that no row escapes both.
        let (counters, snapshot) = (StorageMark::of(relation), progress.snapshot());
        let snapshot_number = progress.snapshot_number();
        let storage = StorageMark { blocks: relation.blocks(), ..counters };
        let scan = Scan { reading: Reading::new(relation, layout, request.block_share, after), snapshot };
        let (Profile { degrees, pilot, .. }, segment_rows, trace) =
            scan.profile(super::limits(request), progress)?;
        let factor = 1.0 / scan.reading.read_fraction();
        let mut spooled = Vec::new();
        for (key, degrees) in degrees.into_iter().enumerate() {
            spooled.push(spool.put(degrees.encode()));
            inspect(key, scaled(degrees, factor));
        }
        let (row_bytes, pilot, seconds) =
            (pilot.row_bytes, spool.put(pilot.encode()), start.elapsed().as_secs_f64());
        let trace = relation.is_heap().then_some(trace);
        Ok(Self {
            scan,
            storage,
            trace,
            snapshot_number,
            factor,
            segment_rows,
            degrees: spooled,
            pilot,
            row_bytes,
            seconds,
        })
    }

    pub fn rows(&self) -> u64 {
        (self.segment_rows.iter().sum::<u64>() as f64 * self.factor).round() as u64
    }

    pub fn is_extrapolated(&self) -> bool {
        self.factor > 1.0
    }

    pub fn degrees(&self, key: usize, spool: &Spool) -> Degrees {
        scaled(spool.get(&self.degrees[key], Degrees::decode), self.factor)
    }

    /// Runs the second pass. `trim` prepares each key's degrees for storage.
    pub fn sample(
        &self,
        order: Order,
        spool: &Spool,
        progress: &mut Progress,
        trim: impl Fn(usize, Degrees) -> Degrees,
    ) -> Result<Built<'_>, Failure> {
        let profile = Profile {
            rows: self.segment_rows.iter().sum(),
            degrees: self.degrees.iter().map(|degrees| spool.get(degrees, Degrees::decode)).collect(),
            pilot: spool.get(&self.pilot, Pilot::decode),
        };
        let mut domains = order.domains.to_vec();
        for ((domain, leaf_domain), in_parent) in
            domains.iter_mut().zip(&profile.degrees).zip(order.parent_degrees)
        {
            domain.spread =
                Some((in_parent * leaf_domain.distinct() / (leaf_domain.rows as f64 * self.factor)).max(1.0));
        }
        let sampling = Sampling {
            limits: order.limits,
            domains,
            first_row: order.first_row,
            segment_rows: self.segment_rows.clone(),
            // Sketches promise bounds on all rows.
            sketches: if self.is_extrapolated() { Sketches::Never } else { order.sketches },
        };
        let (mut sample, sketches) = self.scan.sample(&profile, &sampling, progress)?;
        let positions = sample.columns.split_off(self.scan.reading.layout.columns.len()).pop();
        let positions = positions.map(|positions| Positions { positions, snapshot: &self.scan.snapshot });
        if self.is_extrapolated() {
            sample.extrapolate(self.rows());
        }
        let degrees = profile.degrees.into_iter().enumerate();
        let is_consistent = progress.snapshot_number() == self.snapshot_number;
        Ok(Built {
            trace: self.trace.map(|trace| if is_consistent { trace } else { trace.unconfirmable() }),
            last_full: None,
            layout: self.scan.reading.layout.clone(),
            positions,
            limits: order.limits,
            sample,
            degrees: degrees.map(|(key, degrees)| trim(key, scaled(degrees, self.factor))).collect(),
            sketches: sketches.into_iter().map(|(id, blob)| (PartId::Sketch(id), blob)).collect(),
            is_extrapolated: self.is_extrapolated(),
            request: order.request,
            row_bytes: self.row_bytes,
            storage: self.storage,
            partitions: Vec::new(),
        })
    }
}

fn scaled(mut degrees: Degrees, factor: f64) -> Degrees {
    if factor > 1.0 {
        degrees.scale(factor);
    }
    degrees
}
