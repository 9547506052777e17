//! Gives the core a synopsis's stored parts, and shares the frames that it decodes from them.

use super::catalog::Catalog;
use super::columns::{Columns, SampledColumn};
use super::frame_files::{self, FrameFile, MappedFrame, Note};
use crate::pg::catalog::relation::display_name;
use crate::pg::errors::guard::{is_in_guard, sandboxed};
use crate::pg::errors::report::Message;
use crate::pg::storage::catalog_scan::Unavailable;
use crate::pg::values::types::ValueType;
use crate::settings;
use crate::watch::{reasons, wanted};
use cardest_core::codec::Damage;
use cardest_core::synopsis::{Frame, Host, Manifest, PartId, Table};
use cardest_core::util::frame::Buffer;
use cardest_core::util::hash::Map;
use cardest_core::value::{ColumnId, Kind, Value};
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;
use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;

/// A part of a smaller sample is decoded about as fast as a file is mapped, so it gets none.
pub(super) const MIN_PREPARED_ROWS: usize = 1024;
/// A smaller sample is never cut to a prefix. If one of its files is missing, that part is decoded in well under a
/// millisecond, by whoever needs it.
pub(super) const MIN_LARGE_ROWS: usize = 4096;

#[derive(Clone)]
pub enum Blobs {
    /// In the catalog, in rows of these versions.
    Stored(Catalog, Vec<u32>),
    InMemory(Rc<Map<PartId, Vec<u8>>>),
}

pub struct TableHost {
    table: Oid,
    pub(super) generation: u64,
    blobs: Blobs,
    sampled_rows: usize,
    /// The first rows of the sample that frames are built of, and whether the cache has since come to hold others.
    pub(super) held_rows: usize,
    is_outdated: Cell<bool>,
    columns: Columns,
    expressions: Vec<SampledColumn>,
    damage: Cell<Option<Damage>>,
    /// Each frame, and whether it holds values that only the server can interpret.
    mapped: RefCell<Vec<(MappedFrame, bool)>>,
    /// Those that the present planning does without. Each of its joins would look for their files again.
    missing: RefCell<Vec<Frame>>,
}

impl TableHost {
    pub(super) fn new(
        table: Oid,
        generation: u64,
        blobs: Blobs,
        sampled_rows: usize,
        columns: Columns,
        expressions: Vec<SampledColumn>,
    ) -> Rc<Self> {
        let (damage, mapped, missing, is_outdated) = Default::default();
        let noted = (sampled_rows >= MIN_LARGE_ROWS).then(|| frame_files::held_rows(table, generation));
        let held_rows = noted.flatten().unwrap_or(sampled_rows).min(sampled_rows);
        Rc::new(Self {
            table,
            generation,
            blobs,
            sampled_rows,
            held_rows,
            is_outdated,
            columns,
            expressions,
            damage,
            mapped,
            missing,
        })
    }

    /// Its id tells the held rows too, since all counts depend on them.
    pub(super) fn table(&self, manifest: &Manifest, rows: usize, host: Rc<dyn Host>) -> Table {
        Table::new(self.generation ^ (self.sampled_rows - rows) as u64, manifest.clone(), host).holding(rows)
    }

    pub fn damage(&self) -> Option<Damage> {
        self.damage.get()
    }

    fn value_type(&self, id: ColumnId) -> Option<ValueType> {
        let expression = || self.expressions.iter().copied().find(|column| column.id == id);
        Some(self.columns.get(id).or_else(expression)?.value_type)
    }

    /// Whether the cache has come to hold another prefix of the sample.
    pub(super) fn holds_other_rows(&self) -> bool {
        self.sampled_rows >= MIN_LARGE_ROWS
            && frame_files::held_rows(self.table, self.generation).is_some_and(|rows| rows != self.held_rows)
    }

    /// Wrong bytes can only mislead the core, but could crash the server's functions. So the values that
    /// those interpret are worth a system call.
    pub(super) fn has_sound_files(&self) -> bool {
        let is_sound = |(frame, is_opaque): &(MappedFrame, bool)| {
            if *is_opaque { frame.is_unchanged() } else { frame.is_complete() }
        };
        !self.is_outdated.get() && self.mapped.borrow().iter().all(is_sound)
    }

    pub(super) fn forget_missing_frames(&self) {
        self.missing.take();
    }

    /// Planning leaves a large frame to the worker. Without one, it builds it unless another process is at such work.
    fn share_in_file(&self, wanted: &Frame, build: &mut dyn FnMut() -> Option<Buffer>) -> Option<Buffer> {
        if is_in_guard() && self.missing.borrow().contains(wanted) {
            return None;
        }
        let is_large = self.sampled_rows >= MIN_LARGE_ROWS;
        let file = || FrameFile::new(self.table, self.generation, self.held_rows, wanted);
        if let Some(frame) = (self.sampled_rows >= MIN_PREPARED_ROWS).then(|| file().map()).flatten() {
            return self.keep(wanted, frame);
        }
        if self.holds_other_rows() {
            self.is_outdated.set(true);
            return None;
        }
        let mut build_file = || {
            let built = build()?;
            // What was built from a damaged file must not outlast it.
            if !self.mapped.borrow().iter().all(|(frame, _)| frame.is_unchanged()) {
                return None;
            }
            let is_written = is_large && built.len() <= settings::cache_bytes() / 2 && {
                frame_files::sweep(settings::cache_bytes() - built.len());
                file().write(&built).is_ok()
            };
            is_written.then(|| file().map()).flatten().map_or(Some(built), |frame| self.keep(wanted, frame))
        };
        if !is_large || !is_in_guard() {
            return build_file();
        }
        // Planning makes do without these: with their small stored parts, and with the join's grid alone.
        if matches!(wanted, Frame::KeyDegrees(_) | Frame::Sketch(_) | Frame::JoinSketch(_)) {
            return None;
        }
        let built = if wanted::has_worker() {
            None
        } else {
            frame_files::unless_busy(|| {
                file().map().map_or_else(build_file, |frame| self.keep(wanted, frame))
            })
        };
        if built.is_none() && self.damage().is_none() {
            self.missing.borrow_mut().push(wanted.clone());
            wanted::note(self.table, wanted);
            reasons::note("a part of a synopsis is not decoded yet");
        }
        built
    }

    fn keep(&self, kept: &Frame, frame: MappedFrame) -> Option<Buffer> {
        let is_opaque = matches!(kept, Frame::Column(id) if self.value_type(*id).is_some_and(|value_type| value_type.kind == Kind::Opaque));
        Some(self.mapped.borrow_mut().push_mut((frame, is_opaque)).0.frame())
    }
}

impl Host for TableHost {
    fn read(&self, part: PartId) -> Option<Vec<u8>> {
        let (catalog, versions) = match &self.blobs {
            Blobs::Stored(catalog, versions) => (catalog, versions),
            Blobs::InMemory(parts) => return parts.get(&part).cloned(),
        };
        let stored = catalog.part(self.table, part);
        if matches!(stored, Err(Unavailable::Damaged)) {
            self.report(Damage::Storage);
        }
        match stored.ok()? {
            // A newer analysis has committed, and its invalidation is on the way.
            Some((version, _)) if !versions.contains(&version) => None,
            Some((_, blob)) => Some(blob),
            None => {
                let is_needed = part == PartId::Rows
                    || matches!(part, PartId::Column(id) if self.value_type(id).is_some());
                let is_current = || {
                    catalog
                        .header(self.table)
                        .ok()
                        .flatten()
                        .is_some_and(|header| header.versions == *versions)
                };
                if is_needed && is_current() {
                    self.report(Damage::Missing);
                }
                None
            }
        }
    }

    fn report(&self, damage: Damage) {
        if self.damage.replace(Some(damage)).is_none() {
            report_damage(self.table, self.generation, damage);
        }
    }

    fn share(&self, frame: &Frame, build: &mut dyn FnMut() -> Option<Buffer>) -> Option<Buffer> {
        // A query of many columns decodes one after the other.
        pgrx::check_for_interrupts!();
        match self.blobs {
            Blobs::Stored(..) => self.share_in_file(frame, build),
            Blobs::InMemory(_) => build(),
        }
    }

    fn hash(&self, column: ColumnId, bytes: &[u8]) -> Option<u64> {
        let value_type = self.value_type(column)?;
        let hash = || value_type.hash(Value::Bytes(bytes));
        if value_type.kind.is_ordered() {
            return hash();
        }
        sandboxed(hash)?
    }

    fn position(&self, _: ColumnId, bytes: &[u8]) -> f64 {
        crate::pg::values::numeric::position(bytes)
    }
}

/// What may still be written to shared files.
pub(super) struct Room {
    bytes: Cell<usize>,
    failure: Cell<Option<io::Error>>,
}

impl Room {
    pub fn new(bytes: usize) -> Rc<Self> {
        Rc::new(Self { bytes: bytes.into(), failure: None.into() })
    }

    pub fn is_used_up(&self) -> bool {
        self.bytes.get() == 0
    }

    pub fn outcome(&self) -> io::Result<()> {
        self.failure.take().map_or(Ok(()), Err)
    }

    fn write(&self, file: &FrameFile, frame: &[u8]) {
        self.bytes.update(|left| left.saturating_sub(frame.len()));
        if !self.is_used_up()
            && let Err(error) = file.write(frame)
        {
            self.bytes.set(0);
            self.failure.set(Some(error));
        }
    }
}

/// A host for work outside the planner, whose frames go when it does.
pub(super) struct PassingHost {
    host: Rc<TableHost>,
    /// If it is to share its frames, with the rows that those are for.
    room: Option<(Rc<Room>, usize)>,
}

impl PassingHost {
    pub fn new(host: Rc<TableHost>, room: Option<(Rc<Room>, usize)>) -> Self {
        Self { host, room }
    }
}

impl Host for PassingHost {
    fn read(&self, part: PartId) -> Option<Vec<u8>> {
        self.host.read(part)
    }

    fn report(&self, damage: Damage) {
        self.host.report(damage);
    }

    fn share(&self, frame: &Frame, build: &mut dyn FnMut() -> Option<Buffer>) -> Option<Buffer> {
        let Some((room, rows)) = self.room.as_ref().filter(|_| self.host.sampled_rows >= MIN_PREPARED_ROWS)
        else {
            return build();
        };
        let file = || FrameFile::new(self.host.table, self.host.generation, *rows, frame);
        if let Some(mapped) = file().map() {
            return Some(mapped.frame());
        }
        (!room.is_used_up()).then(build)?.inspect(|built| room.write(&file(), built))
    }

    fn hash(&self, column: ColumnId, bytes: &[u8]) -> Option<u64> {
        // A shared frame must be just what the planner would have built.
        if self.room.is_some() {
            return self.host.hash(column, bytes);
        }
        self.host.value_type(column)?.hash(Value::Bytes(bytes))
    }

    fn position(&self, column: ColumnId, bytes: &[u8]) -> f64 {
        self.host.position(column, bytes)
    }
}

/// Warns this connection, and tells the next refresh.
pub fn report_damage(table: Oid, generation: u64, damage: Damage) {
    Note::Damaged.leave(table, generation);
    Message::new(
        PgSqlErrorCode::ERRCODE_DATA_CORRUPTED,
        format!("cardest is ignoring the synopsis of {}", display_name(table)),
    )
    .detail(format!("It cannot be read, because {damage}."))
    .hint("Run cardest_analyze on the table.")
    .warn();
}
