//! A partitioned table. Each leaf gets a synopsis with a fraction of the parent's rows, and the parent's is
//! merged from those, so a leaf that has not changed is never read again.

use super::leaf::{Counted, Order};
use super::leaves::Leaves;
use super::passes::Sketches;
use super::progress::Progress;
use super::save::Built;
use super::spool::{Spool, Spooled};
use super::stored::{count_key, covers, with_synopsis};
use super::{Outcome, Report, Summary, Trigger, limits, refresh, rescan, sample_limits};
use crate::pg::catalog::relation::{Relation, display_name, same_column};
use crate::pg::errors::report::Failure;
use crate::pg::storage::tuple::RowAddress;
use crate::store::descriptor::{Descriptor, PartitionMark, Request, StorageMark};
use crate::store::family::Tree;
use crate::store::synopsis::Synopsis;
use cardest_core::build::{DegreeCounter, DomainWeights, Layout, Limits, SampleMerger, divide_rows};
use cardest_core::codec::verify;
use cardest_core::sketch::{ColumnSketch, SketchMerger};
use cardest_core::synopsis::PARTITION_COLUMN;
use cardest_core::synopsis::{Degrees, KeyInfo, KeySummary, Manifest, PartId, Table};
use cardest_core::value::{ColumnId, ColumnInfo, Kind};
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;
use std::time::Instant;

/// Sketches do not shrink with a leaf's fraction, so a table with more leaves does without them.
const MAX_SKETCHED_LEAVES: usize = 32;
/// The leaves together keep this many times the degrees that the parent does.
const LEAF_DEGREE_FACTOR: f64 = 4.0;
const MIN_LEAF_DEGREES: usize = 256;
/// A background worker locks no more changed leaves than this in one round.
const MAX_BACKGROUND_RESCANS: usize = 64;

pub struct Partitions {
    parent: Oid,
    layout: Layout,
    request: Request,
    /// Ascending by OID. While the merge is kept, these are only the ones that may have changed.
    leaves: Vec<Leaf>,
    degrees: Vec<Spooled>,
    mean_degrees: Vec<f64>,
    kept_merge: Option<KeptMerge>,
}

/// The parent's synopsis, if it stays as it is.
struct KeptMerge {
    manifest: Manifest,
    row_bytes: f64,
    keys: Vec<(KeyInfo, Vec<u8>)>,
    touched: Vec<Oid>,
    /// The rows of each other leaf.
    untouched_rows: Vec<u64>,
}

impl KeptMerge {
    fn of(merged: &Synopsis, parent: &Relation, layout: &Layout) -> Option<Self> {
        let Descriptor { manifest, row_bytes, partitions, .. } = &merged.descriptor;
        let stored_key = |key| {
            let number = manifest.key_number(&layout.key_columns(key))?;
            let summary = merged.table.read(PartId::KeySummary(number as u16), KeySummary::decode)?;
            Some((manifest.keys[number].clone(), summary.encode()))
        };
        let (keys, leaves) =
            ((0..layout.keys.len()).map(stored_key).collect::<Option<_>>()?, Leaves::of(merged));
        let is_kept = refresh::may_keep_merge(merged, &leaves) && refresh::is_as_requested(merged, parent);
        let touched: Vec<Oid> = leaves.touched().collect();
        let untouched = partitions
            .iter()
            .filter(|mark| touched.binary_search_by_key(&mark.oid, |leaf| leaf.to_u32()).is_err());
        let untouched_rows = untouched.map(|mark| mark.rows).collect();
        is_kept.then(|| Self {
            manifest: manifest.clone(),
            row_bytes: *row_bytes,
            keys,
            touched,
            untouched_rows,
        })
    }
}

struct Leaf {
    oid: Oid,
    /// The parent's layout, with the leaf's own column numbers.
    layout: Layout,
    state: State,
}

enum State {
    Counted(Box<Counted>),
    Kept { manifest: Manifest, row_bytes: f64, has_sketches: bool },
}

/// The rows that the parent's sample may have, and each leaf's fraction of them.
struct Budget {
    limits: Limits,
    /// Those of the whole table.
    rows: u64,
    row_bytes: f64,
    fractions: Vec<usize>,
    is_whole: bool,
    is_sketched: bool,
}

impl Leaf {
    fn size(&self) -> (u64, f64) {
        match &self.state {
            State::Counted(counted) => (counted.rows(), counted.row_bytes),
            State::Kept { manifest, row_bytes, .. } => (manifest.rows, *row_bytes),
        }
    }

    fn is_extrapolated(&self) -> bool {
        match &self.state {
            State::Counted(counted) => counted.is_extrapolated(),
            State::Kept { manifest, .. } => manifest.extrapolated,
        }
    }

    /// Whether a kept synopsis falls short of what the parent's now needs.
    fn is_too_thin(&self, fraction: usize, budget: &Budget) -> bool {
        /// Smaller samples miss their size by chance.
        const MIN_TELLING_FRACTION: usize = 64;
        let State::Kept { manifest, has_sketches, .. } = &self.state else { return false };
        !manifest.extrapolated
            && (budget.is_whole && !manifest.is_whole()
                || fraction >= MIN_TELLING_FRACTION && manifest.sampled_rows < fraction / 2
                || budget.is_sketched && manifest.rows > 0 && !has_sketches)
    }

    fn ids(&self) -> Vec<ColumnId> {
        self.layout.columns.iter().map(|column| column.id).collect()
    }

    /// Reads the leaf's stored synopsis without filling the shared cache with it.
    fn read<T>(&self, read: impl FnOnce(&Table, StorageMark) -> Option<T>) -> Result<T, Failure> {
        with_synopsis(self.oid, |synopsis| read(&synopsis.private_table()?, synopsis.descriptor.storage))
            .ok_or_else(|| busy(self.oid))
    }
}

fn busy(leaf: Oid) -> Failure {
    let text = format!("another transaction keeps partition {} locked", display_name(leaf));
    Failure::new(PgSqlErrorCode::ERRCODE_LOCK_NOT_AVAILABLE, text)
}

fn count(
    leaf: Oid,
    layout: &Layout,
    request: Request,
    spool: &mut Spool,
    progress: &mut Progress,
) -> Result<State, Failure> {
    let relation =
        progress.lock_for_reading(leaf).then(|| Relation::open(leaf)).flatten().ok_or_else(|| busy(leaf))?;
    let counted =
        Counted::scan(&relation, layout.clone(), request, RowAddress::default(), spool, progress, |_, _| ());
    counted.map(|counted| State::Counted(counted.into())).map_err(|failure| failure.in_partition(leaf))
}

impl Partitions {
    /// Runs the first pass over the leaves that need it. Unless the merge is kept, `inspect` gets each key's degrees in
    /// all leaves.
    pub fn scan(
        parent: &Relation,
        layout: &Layout,
        request: Request,
        trigger: &Trigger,
        spool: &mut Spool,
        progress: &mut Progress,
        mut inspect: impl FnMut(usize, Degrees),
    ) -> Result<Self, Failure> {
        let is_refresh = matches!(trigger, Trigger::Refresh | Trigger::Background);
        let kept_merge = with_synopsis(parent.oid(), |merged| {
            is_refresh.then(|| KeptMerge::of(merged, parent, layout))?
        });
        let parent = parent.oid();
        let wants_rescan = rescan::rule(trigger, parent);
        let mut rescans_left = if progress.is_background() { MAX_BACKGROUND_RESCANS } else { usize::MAX };
        let mut leaves = Vec::new();
        for oid in kept_merge.as_ref().map_or_else(|| Tree::of(parent).leaves, |kept| kept.touched.clone()) {
            progress.tick(oid, None);
            let renumbered = |column: &ColumnInfo| {
                Some(ColumnInfo { id: same_column(parent, column.id, oid)?, ..*column })
            };
            let columns =
                layout.columns.iter().map(renumbered).collect::<Option<_>>().ok_or_else(|| busy(oid))?;
            let layout = Layout { columns, keys: layout.keys.clone() };
            let kept = with_synopsis(oid, |synopsis| {
                // Only a merge reads the parts of the leaves that it keeps.
                let is_outgrown = synopsis.lacks_columns_of(&Relation::open(oid)?)
                    || kept_merge.is_none() && !covers(synopsis, &layout);
                if synopsis.descriptor.request != request || is_outgrown {
                    return None;
                }
                if rescans_left > 0 && wants_rescan(synopsis) {
                    rescans_left -= 1;
                    return None;
                }
                let sketch =
                    |column: &ColumnInfo| synopsis.table.read(PartId::Sketch(column.id), verify).is_some();
                let (manifest, row_bytes) =
                    (synopsis.descriptor.manifest.clone(), synopsis.descriptor.row_bytes);
                Some(State::Kept {
                    manifest,
                    row_bytes,
                    has_sketches: kept_merge.is_some() || layout.columns.first().is_none_or(sketch),
                })
            });
            let state = kept.map_or_else(|| count(oid, &layout, request, spool, progress), Ok)?;
            leaves.push(Leaf { oid, layout, state });
        }

        let mut partitions = Self {
            parent,
            layout: layout.clone(),
            request,
            leaves,
            degrees: Vec::new(),
            mean_degrees: Vec::new(),
            kept_merge,
        };
        let budget = partitions.budget();
        for (leaf, &fraction) in partitions.leaves.iter_mut().zip(&budget.fractions) {
            if leaf.is_too_thin(fraction, &budget) {
                leaf.state = count(leaf.oid, &leaf.layout, request, spool, progress)?;
            }
        }
        if let Some(kept) = &partitions.kept_merge {
            partitions.mean_degrees =
                kept.keys.iter().map(|(key, _)| key.rows as f64 / key.distinct.max(1.0)).collect();
            return Ok(partitions);
        }
        for (key, counter) in partitions.count_keys(spool, progress)?.into_iter().enumerate() {
            let degrees = counter.finish();
            partitions.degrees.push(spool.put(degrees.encode()));
            partitions.mean_degrees.push(degrees.rows as f64 / degrees.distinct().max(1.0));
            inspect(key, degrees);
        }
        Ok(partitions)
    }

    /// What a merge that is kept says of each key, with its encoded summary.
    pub fn kept_keys(&self) -> &[(KeyInfo, Vec<u8>)] {
        self.kept_merge.as_ref().map_or(&[], |kept| &kept.keys)
    }

    fn budget(&self) -> Budget {
        let untouched = self
            .kept_merge
            .iter()
            .flat_map(|kept| kept.untouched_rows.iter().map(|&rows| (rows, kept.row_bytes)));
        let (sizes, widths): (Vec<u64>, Vec<f64>) =
            self.leaves.iter().map(Leaf::size).chain(untouched).unzip();
        let rows = sizes.iter().sum::<u64>();
        let bytes: f64 = sizes.iter().zip(widths).map(|(&rows, row_bytes)| rows as f64 * row_bytes).sum();
        let row_bytes = bytes / rows.max(1) as f64;
        let limits = sample_limits(self.request, &self.layout, row_bytes);
        let is_whole = rows <= limits.sample_rows as u64;
        let is_sketched =
            !is_whole && sizes.len() <= MAX_SKETCHED_LEAVES && !self.leaves.iter().any(Leaf::is_extrapolated);
        Budget {
            limits,
            rows,
            row_bytes,
            fractions: divide_rows(&sizes, limits.sample_rows),
            is_whole,
            is_sketched,
        }
    }

    fn count_keys(&self, spool: &Spool, progress: &mut Progress) -> Result<Vec<DegreeCounter>, Failure> {
        let capacity = limits(self.request).counted_keys(&self.layout);
        let mut counters: Vec<_> = self.layout.keys.iter().map(|_| DegreeCounter::new(capacity)).collect();
        for leaf in &self.leaves {
            progress.tick(leaf.oid, None);
            let mut keys = counters.iter_mut().enumerate();
            match &leaf.state {
                State::Counted(counted) => {
                    keys.for_each(|(key, counter)| counter.merge(&counted.degrees(key, spool)))
                }
                State::Kept { .. } => leaf.read(|table, _| {
                    keys.try_for_each(|(key, counter)| {
                        count_key(table, &leaf.layout.key_columns(key), counter)
                    })
                })?,
            }
        }
        Ok(counters)
    }

    /// Samples the leaves that were counted, then merges all if that is due. Returns the parent's outcome, and the
    /// leaves' reports. `trim` prepares a key's degrees for storage.
    pub fn sample(
        &self,
        domains: &[DomainWeights],
        spool: &Spool,
        progress: &mut Progress,
        trim: impl Fn(usize, Degrees) -> Degrees,
    ) -> Result<(Outcome, Vec<Report>), Failure> {
        let budget = self.budget();
        let rows = budget.rows.max(1) as f64;
        let all_degrees = LEAF_DEGREE_FACTOR * limits(self.request).counted_keys(&self.layout) as f64;
        let mut reports = Vec::new();
        let mut first_row = budget.rows - self.leaves.iter().map(|leaf| leaf.size().0).sum::<u64>();
        for (leaf, &fraction) in self.leaves.iter().zip(&budget.fractions) {
            let start = Instant::now();
            let (outcome, seconds) = match &leaf.state {
                State::Kept { manifest, .. } => (Outcome::Unchanged(Summary::of(manifest, None)), 0.0),
                State::Counted(counted) => {
                    let capacity =
                        ((all_degrees * counted.rows() as f64 / rows) as usize).max(MIN_LEAF_DEGREES);
                    let limits = Limits { sample_rows: fraction.max(1), ..budget.limits };
                    let sketches = if budget.is_sketched { Sketches::Always } else { Sketches::Never };
                    let order = Order {
                        request: self.request,
                        limits,
                        domains,
                        sketches,
                        first_row,
                        parent_degrees: &self.mean_degrees,
                    };
                    let summary = counted
                        .sample(order, spool, progress, |key, degrees| {
                            trim(key, truncated(degrees, capacity))
                        })
                        .map_err(|failure| failure.in_partition(leaf.oid))?
                        .save(leaf.oid, progress);
                    (Outcome::Analyzed(summary), counted.seconds + start.elapsed().as_secs_f64())
                }
            };
            first_row += leaf.size().0;
            reports.push(Report { table: leaf.oid, outcome, seconds });
        }
        if let Some(KeptMerge { manifest, .. }) = &self.kept_merge {
            return Ok((Outcome::Unchanged(Summary::of(manifest, None)), reports));
        }
        let degrees = self.degrees.iter().map(|degrees| spool.get(degrees, Degrees::decode)).enumerate();
        let degrees = degrees.map(|(key, degrees)| trim(key, degrees)).collect();
        Ok((Outcome::Analyzed(self.merge(&budget, degrees, progress)?), reports))
    }

    fn merge(
        &self,
        budget: &Budget,
        degrees: Vec<Degrees>,
        progress: &mut Progress,
    ) -> Result<Summary, Failure> {
        let (mut samples, mut merger, mut partitions) =
            (SampleMerger::new(&self.layout), SketchMerger::default(), Vec::new());
        for (leaf, &fraction) in self.leaves.iter().zip(&budget.fractions) {
            progress.tick(leaf.oid, None);
            leaf.read(|table, storage| {
                let (ids, oid, rows) = (leaf.ids(), leaf.oid.to_u32(), table.manifest.rows);
                partitions.push(PartitionMark { oid, rows, storage });
                samples.add(table, &ids, fraction, oid.into())?;
                if budget.is_sketched && rows > 0 {
                    merger.add(self.sketches_in_own_terms(table, &ids)).ok()?;
                }
                Some(())
            })?;
        }
        let (mut layout, mut sketches) = (self.layout.clone(), Vec::new());
        layout.columns.push(ColumnInfo { id: PARTITION_COLUMN, kind: Kind::Integer });
        merger.write(|part, blob| sketches.push((part, blob)));
        let built = Built {
            layout,
            positions: None,
            trace: None,
            last_full: None,
            limits: budget.limits,
            sample: samples.finish(),
            degrees,
            sketches,
            is_extrapolated: self.leaves.iter().any(Leaf::is_extrapolated),
            request: self.request,
            row_bytes: budget.row_bytes,
            storage: StorageMark::of(&Relation::open(self.parent).expect("a locked table")),
            partitions,
        };
        Ok(built.save(self.parent, progress))
    }

    /// A leaf's sketches, with the parent's column numbers in place of `ids`.
    fn sketches_in_own_terms(&self, leaf: &Table, ids: &[ColumnId]) -> Vec<(PartId, Vec<u8>)> {
        let leaf_id = |id| Some(self.layout.columns[ids.iter().position(|&other| other == id)?].id);
        let renumbered = |&id: &ColumnId| {
            let sketch = leaf.read(PartId::Sketch(id), ColumnSketch::decode)?;
            Some((PartId::Sketch(leaf_id(id)?), sketch.renumbered(leaf_id).encode()))
        };
        ids.iter().filter_map(renumbered).collect()
    }
}

/// The same degrees with at most `capacity` exact ones. The frequent keys stay.
fn truncated(degrees: Degrees, capacity: usize) -> Degrees {
    if degrees.sketch.entries().len() <= capacity {
        return degrees;
    }
    let mut counter = DegreeCounter::new(capacity);
    counter.merge(&degrees);
    counter.finish()
}
