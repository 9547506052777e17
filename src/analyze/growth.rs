//! Refreshes a large table that has only grown, by merging a synopsis of its new rows into the stored one.

use super::leaf::{Counted, Order};
use super::passes::Sketches;
use super::refresh::is_too_old;
use super::save::Built;
use super::spool::{Spool, Spooled};
use super::stored::{covers, with_synopsis};
use super::{Progress, Summary, Trigger, limits, sample_limits};
use crate::pg::catalog::relation::{Relation, display_name};
use crate::pg::errors::report::Failure;
use crate::settings;
use crate::store::descriptor::{Descriptor, Request, StorageMark, Trace};
use crate::store::synopsis::Synopsis;
use cardest_core::build::{DegreeCounter, DomainWeights, Layout, Limits};
use cardest_core::sketch::SketchMerger;
use cardest_core::synopsis::{Degrees, PartId, Table};
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;

/// A smaller table, of under 8 MB, is read again about as fast as its synopsis is merged.
const MIN_BLOCKS: u32 = 1024;
/// Merging thins the sample without regard to keys, and widens the sketches' buckets. A full analysis at
/// each doubling undoes that, and all of them together read the table only twice.
const MAX_GROWTH: f64 = 2.0;

/// A table after the first pass over its new rows.
pub struct Grown {
    table: Oid,
    layout: Layout,
    earlier: Descriptor,
    earlier_trace: Trace,
    added: Counted,
    /// Of all rows.
    degrees: Vec<Spooled>,
    mean_degrees: Vec<f64>,
}

fn has_only_grown(synopsis: &Synopsis, layout: &Layout, request: Request) -> bool {
    let (earlier, drift) = (&synopsis.descriptor, synopsis.drift(None));
    let is_large = !earlier.manifest.is_whole() && earlier.storage.blocks >= MIN_BLOCKS;
    let is_trusted =
        drift.staleness().is_none() && !synopsis.is_contradicted() && !synopsis.is_known_damaged();
    // The old rows cannot be read again for the values that were too wide to keep.
    let is_kept =
        |&id: &i16| synopsis.stored_table().column(id).is_some_and(|column| column.omitted_rows == 0);
    is_large
        && is_trusted
        && earlier.request == request
        && request.block_share == 1.0
        && drift.modified_fraction == 0.0
        && drift.inserted_fraction > 0.0
        && !drift.is_unknown
        && !is_too_old(synopsis)
        && drift.growth * earlier.manifest.rows as f64 <= MAX_GROWTH * earlier.last_full().1 as f64
        && covers(synopsis, layout)
        && synopsis.expressions().iter().flat_map(|expression| &expression.inputs).all(is_kept)
}

impl Grown {
    /// `None` if all rows are to be read. Otherwise `inspect` gets each key's degrees in the whole table.
    pub fn scan(
        relation: &Relation,
        layout: &Layout,
        request: Request,
        trigger: &Trigger,
        spool: &mut Spool,
        progress: &mut Progress,
        mut inspect: impl FnMut(usize, Degrees),
    ) -> Result<Option<Self>, Failure> {
        let table = relation.oid();
        let earlier = with_synopsis(table, |synopsis| {
            let is_refresh = matches!(trigger, Trigger::Refresh | Trigger::Background);
            let is_mergeable = is_refresh
                && !synopsis.lacks_columns_of(relation)
                && has_only_grown(synopsis, layout, request);
            is_mergeable.then(|| {
                synopsis.descriptor.addendum.trace.map(|trace| (synopsis.descriptor.clone(), trace))
            })?
        });
        let Some((earlier, earlier_trace)) = earlier else { return Ok(None) };
        let added =
            Counted::scan(relation, layout.clone(), request, earlier_trace.last, spool, progress, |_, _| ())?;
        // Rows that went into free space stay counted as changes, and must leave room for further ones.
        let missed_rows =
            (added.storage.inserted_rows - earlier.storage.inserted_rows) as f64 - added.rows() as f64;
        if added.rows() == 0
            || missed_rows > settings::refresh_threshold() / 2.0 * earlier.manifest.rows as f64
        {
            return Ok(None);
        }
        let (mut degrees, mut mean_degrees) = (Vec::new(), Vec::new());
        for key in 0..layout.keys.len() {
            let mut counter = DegreeCounter::new(limits(request).counted_keys(layout));
            counter.merge(&read(table, |stored| stored.degrees(&layout.key_columns(key)))?);
            counter.merge(&added.degrees(key, spool));
            let merged = counter.finish();
            degrees.push(spool.put(merged.encode()));
            mean_degrees.push(merged.rows as f64 / merged.distinct().max(1.0));
            inspect(key, merged);
        }
        Ok(Some(Self { table, layout: layout.clone(), earlier, earlier_trace, added, degrees, mean_degrees }))
    }

    /// Samples the new rows, and stores the merged synopsis. `trim` prepares a key's degrees for storage.
    pub fn sample(
        &self,
        domains: &[DomainWeights],
        spool: &Spool,
        progress: &mut Progress,
        trim: impl Fn(usize, Degrees) -> Degrees,
    ) -> Result<Summary, Failure> {
        let (earlier, request) = (&self.earlier, self.earlier.request);
        let added_fraction = self.added.rows() as f64 / (earlier.manifest.rows + self.added.rows()) as f64;
        let row_bytes = earlier.row_bytes + added_fraction * (self.added.row_bytes - earlier.row_bytes);
        let limits = sample_limits(request, &self.layout, row_bytes);
        let order = Order {
            request,
            limits: Limits {
                sample_rows: (added_fraction * limits.sample_rows as f64).ceil() as usize,
                ..limits
            },
            domains,
            sketches: Sketches::Always,
            first_row: earlier.manifest.rows,
            parent_degrees: &self.mean_degrees,
        };
        let added = self.added.sample(order, spool, progress, |_, degrees| degrees)?;
        let (mut merger, mut sketches) = (SketchMerger::default(), Vec::new());
        let sample = read(self.table, |stored| {
            let copy = |part: &(PartId, _)| Some((part.0, stored.read(part.0, |blob| Ok(blob.to_vec()))?));
            merger.add(added.sketches.iter().filter_map(copy)).ok()?;
            merger.add(added.sketches).ok()?;
            added.sample.after(stored, &self.layout, limits.sample_rows)
        })?;
        merger.write(|part, blob| sketches.push((part, blob)));
        let degrees = self.degrees.iter().map(|degrees| spool.get(degrees, Degrees::decode)).enumerate();
        // Changes that the new rows do not account for are still ahead of the synopsis.
        let storage = StorageMark {
            inserted_rows: added
                .storage
                .inserted_rows
                .min(earlier.storage.inserted_rows + self.added.rows() as i64),
            modified_rows: earlier.storage.modified_rows,
            ..added.storage
        };
        let built = Built {
            limits,
            positions: None,
            sample,
            degrees: degrees.map(|(key, degrees)| trim(key, degrees)).collect(),
            sketches,
            row_bytes,
            storage,
            trace: added.trace.map(|trace| trace.with(self.earlier_trace)),
            last_full: Some(earlier.last_full()),
            ..added
        };
        Ok(Summary { is_incremental: true, ..built.save(self.table, progress) })
    }
}

fn read<T>(table: Oid, read: impl FnOnce(&Table) -> Option<T>) -> Result<T, Failure> {
    with_synopsis(table, |synopsis| read(&synopsis.stored_table())).ok_or_else(|| {
        let text = format!("the synopsis of {} cannot be read", display_name(table));
        Failure::new(PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, text)
    })
}
