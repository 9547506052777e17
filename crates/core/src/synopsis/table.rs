//! An open synopsis, which decodes and indexes its parts as they are first needed.

use super::{
    Codebook, Column, Degrees, JoinSketch, KeyDegrees, KeyIndex, KeySummary, Manifest, PartId, RowOrder,
    StoredColumn, StoredRows, ValueIndex,
};
use crate::build::DegreeCounter;
use crate::codec::Damage;
use crate::util::cache::{key_of, note_missing_input, unless_input_is_missing};
use crate::util::frame::Buffer;
use crate::util::hash::{Map, combine, hash_integer};
use crate::value::{ColumnId, ColumnInfo, KeyColumns};
use std::any::{Any, TypeId};
use std::cell::{OnceCell, RefCell};
use std::hash::{Hash, Hasher};
use std::rc::Rc;

/// What a synopsis needs from the database.
pub trait Host {
    /// A stored part, or `None` if it is missing or may not be read.
    fn read(&self, part: PartId) -> Option<Vec<u8>>;
    /// Reports a part that cannot be decoded.
    fn report(&self, damage: Damage);
    /// The frame that any process has built, or else the one that `build` returns, if the host will wait for that.
    fn share(&self, frame: &Frame, build: &mut dyn FnMut() -> Option<Buffer>) -> Option<Buffer>;
    /// The hash of a decimal or opaque value.
    fn hash(&self, column: ColumnId, bytes: &[u8]) -> Option<u64>;
    /// The position of a decimal value.
    fn position(&self, column: ColumnId, bytes: &[u8]) -> f64;
}

/// A part of a synopsis in the form in which it is read.
#[derive(Clone, Debug, PartialEq, Hash)]
pub enum Frame {
    Order,
    Column(ColumnId),
    Key(KeyColumns),
    /// The degrees that tier 1 reads of a key, by its number.
    KeyDegrees(u16),
    /// A column's rows in the order of their values.
    Values(ColumnId),
    /// Of the two key indexes with these fingerprints.
    JoinSketch([u64; 2]),
    /// The stored histograms of a column.
    Sketch(ColumnId),
    /// A whole table's histogram of a column, with the bucket sketch of the key of this number.
    WholeSketch(ColumnId, Option<u16>),
}

/// A getter returns `None` for a column that the synopsis lacks, for a damaged part, and for a frame that is
/// not built yet.
pub struct Table {
    pub manifest: Manifest,
    /// Tells this synopsis from any other.
    pub id: u64,
    host: Rc<dyn Host>,
    /// The rows of the stored sample. The table may hold just the first of them.
    stored_rows: usize,
    order: OnceCell<RowOrder>,
    /// Serves while the stored order cannot be read.
    even_order: OnceCell<RowOrder>,
    /// For a view, the table whose rows it has.
    base: Option<Rc<Table>>,
    is_made_while_planning: bool,
    loaded: RefCell<Map<(TypeId, u64), Rc<dyn Any>>>,
}

impl Hash for Table {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id.hash(state);
    }
}

impl Table {
    /// Reads nothing yet.
    pub fn new(id: u64, manifest: Manifest, host: Rc<dyn Host>) -> Self {
        let (order, even_order) = Default::default();
        let (loaded, stored_rows) = (RefCell::default(), manifest.sampled_rows);
        Self {
            manifest,
            id,
            host,
            stored_rows,
            order,
            even_order,
            base: None,
            is_made_while_planning: false,
            loaded,
        }
    }

    /// The same with only the first `rows` rows of its sample, which take less room and count less closely.
    pub fn holding(mut self, rows: usize) -> Self {
        self.manifest.sampled_rows = rows.min(self.stored_rows);
        self
    }

    fn is_cut(&self) -> bool {
        self.sampled_rows() < self.stored_rows
    }

    fn is_stored_whole(&self) -> bool {
        self.base.as_deref().unwrap_or(self).stored_rows as u64 == self.manifest.rows
    }

    /// A table that has no stored parts, and so no degrees and no sketches. `columns` are those of the manifest.
    pub fn in_memory<'a>(
        id: u64,
        manifest: Manifest,
        rows: &StoredRows,
        columns: impl Iterator<Item = &'a StoredColumn>,
        host: Rc<dyn Host>,
    ) -> Option<Self> {
        let (order, mut loaded) = (RowOrder::open(rows.to_frame())?, Map::<_, Rc<dyn Any>>::default());
        for (info, stored) in manifest.columns.iter().zip(columns) {
            let frame = stored.to_frame(order.stored_rows().iter().map(|row| row as usize));
            let name = (TypeId::of::<Column>(), key_of(&Frame::Column(info.id)));
            loaded.insert(name, Rc::new(Column::open(info.kind, frame)?));
        }
        let (order, loaded) = (order.into(), loaded.into());
        Some(Self { order, loaded, is_made_while_planning: true, ..Self::new(id, manifest, host) })
    }

    pub fn is_made_while_planning(&self) -> bool {
        self.base.as_deref().unwrap_or(self).is_made_while_planning
    }

    /// A table whose rows are known to be readable.
    pub fn open(id: u64, manifest: Manifest, host: Rc<dyn Host>) -> Option<Self> {
        Some(Self::new(id, manifest, host)).filter(|table| table.stored_order().is_some())
    }

    /// The first `rows` rows, weighted to stand for the table, with more columns computed from them.
    pub fn view(self: &Rc<Self>, id: u64, rows: usize, computed: Vec<ComputedColumn>) -> Table {
        let mut manifest = self.manifest.clone();
        let mut order = self.order().clone();
        if rows < self.sampled_rows() {
            manifest.sampled_rows = rows;
            order = RowOrder::open(order.prefix(rows)).expect("a frame just written");
        }
        let mut loaded = Map::<_, Rc<dyn Any>>::default();
        for ComputedColumn { id, column, host } in computed {
            manifest.columns.push(ColumnInfo { id, kind: column.kind });
            let column = Rc::new(column);
            loaded.extend(
                Codebook::new(column.clone(), id, host)
                    .map(|codebook| ((TypeId::of::<Codebook>(), id as u64), Rc::new(codebook) as _)),
            );
            loaded.insert((TypeId::of::<Column>(), key_of(&Frame::Column(id))), column);
        }
        let (order, base, loaded) = (order.into(), Some(self.clone()), loaded.into());
        Table { order, base, loaded, ..Self::new(id, manifest, self.host.clone()) }
    }

    pub fn rows(&self) -> f64 {
        self.manifest.rows as f64
    }

    pub fn sampled_rows(&self) -> usize {
        self.manifest.sampled_rows
    }

    pub fn is_whole(&self) -> bool {
        self.manifest.is_whole()
    }

    /// If the order cannot be read, neither can any column, and all rows weigh the same.
    pub fn order(&self) -> &RowOrder {
        self.stored_order().unwrap_or_else(|| self.even_order.get_or_init(|| RowOrder::even(&self.manifest)))
    }

    /// Decodes the order when it is first needed.
    pub fn stored_order(&self) -> Option<&RowOrder> {
        if let Some(order) = self.order.get() {
            return Some(order);
        }
        let decode = |blob: &[u8]| StoredRows::decode(blob, self.stored_rows, self.is_stored_whole());
        let mut build = || {
            let all = self.read(PartId::Rows, decode)?.to_frame();
            Some(if self.is_cut() { RowOrder::open(all)?.prefix(self.sampled_rows()) } else { all })
        };
        let order = RowOrder::open(self.host.share(&Frame::Order, &mut build).or_else(note_missing_input)?)?;
        Some(self.order.get_or_init(|| order))
    }

    /// Whatever `build` returned when this table was first asked for a `T` of this name.
    pub fn cached<T: 'static>(&self, name: u64, build: impl FnOnce() -> Option<T>) -> Option<Rc<T>> {
        let key = (TypeId::of::<T>(), name);
        if let Some(found) = self.loaded.borrow().get(&key) {
            return found.clone().downcast().ok();
        }
        unless_input_is_missing(
            || build().map(Rc::new),
            |built| drop(self.loaded.borrow_mut().insert(key, built.clone())),
        )
    }

    /// Reads and decodes a stored part, and reports it if it is damaged.
    pub fn read<T>(&self, part: PartId, decode: impl FnOnce(&[u8]) -> Result<T, Damage>) -> Option<T> {
        decode(&self.host.read(part)?).map_err(|damage| self.host.report(damage)).ok()
    }

    fn framed<T: 'static>(
        &self,
        frame: Frame,
        mut build: impl FnMut() -> Option<Buffer>,
        open: impl FnOnce(Buffer) -> Option<T>,
    ) -> Option<Rc<T>> {
        self.cached(key_of(&frame), || open(self.frame(&frame, &mut build).or_else(note_missing_input)?))
    }

    pub(crate) fn frame(&self, frame: &Frame, build: &mut dyn FnMut() -> Option<Buffer>) -> Option<Buffer> {
        self.stored_order()?;
        if self.base.is_some() { build() } else { self.host.share(frame, build) }
    }

    /// The table behind a view, if it has all of `columns`.
    fn base_with(&self, columns: &[ColumnId]) -> Option<&Table> {
        self.base.as_deref().filter(|base| columns.iter().all(|&id| base.manifest.column(id).is_some()))
    }

    /// Has the host share a frame. That of a join is made by `prepare_join`, and a sketch by `ColumnSketch`.
    pub fn prepare(&self, frame: &Frame) {
        match frame {
            Frame::JoinSketch(_) | Frame::Sketch(_) | Frame::WholeSketch(..) => {}
            Frame::Order => drop(self.stored_order()),
            Frame::Column(id) => drop(self.column(*id)),
            Frame::Key(key) => drop(self.key_index(key)),
            Frame::KeyDegrees(number) => drop(self.key_degrees(*number)),
            Frame::Values(id) => drop(self.value_index(*id)),
        }
    }

    /// In a view, the codes may run on past the view's rows.
    pub fn column(&self, id: ColumnId) -> Option<Rc<Column>> {
        if let Some(base) = self.base_with(&[id]) {
            return base.column(id);
        }
        let kind = self.manifest.column(id)?.kind;
        let build = || {
            let (stored, rows) = (self.stored_column(id)?, self.order().stored_rows());
            Some(match self.is_cut() {
                true => stored.of_rows(&rows.iter().collect::<Vec<_>>()).to_frame(0..rows.len()),
                false => stored.to_frame(rows.iter().map(|row| row as usize)),
            })
        };
        self.framed(Frame::Column(id), build, |frame| Column::open(kind, frame))
    }

    fn stored_column(&self, id: ColumnId) -> Option<StoredColumn> {
        let kind = self.manifest.column(id)?.kind;
        self.read(PartId::Column(id), |blob| StoredColumn::decode(blob, kind, self.stored_rows))
    }

    pub fn codebook(&self, id: ColumnId) -> Option<Rc<Codebook>> {
        match self.base_with(&[id]) {
            Some(base) => base.codebook(id),
            None => self.cached(id as u64, || Codebook::new(self.column(id)?, id, self.host.clone())),
        }
    }

    /// The hash of a key in each sampled row. An omitted value is taken to equal no other.
    pub fn row_hashes(&self, key: &[ColumnId]) -> Option<Vec<Option<u64>>> {
        let mut row_hashes = vec![Some(0); self.sampled_rows()];
        for (position, &id) in key.iter().enumerate() {
            let codebook = self.codebook(id)?;
            let (codes, omitted) = (codebook.column.codes(), codebook.column.dictionary.omitted_code());
            let hashes: Vec<u64> = (1..omitted).map(|code| codebook.hash(code)).collect::<Option<_>>()?;
            for (row, key_hash) in row_hashes.iter_mut().enumerate() {
                let hash = match codes.get(row) {
                    super::NULL_CODE => None,
                    code if code == omitted => Some(hash_integer(!(row as i64) << 24)),
                    code => Some(hashes[code as usize - 1]),
                };
                *key_hash = if position == 0 {
                    hash
                } else {
                    key_hash.zip(hash).map(|(key, next)| combine(key, next))
                };
            }
        }
        Some(row_hashes)
    }

    /// The counted degrees of a key of a table that is not whole.
    pub fn degrees(&self, key: &[ColumnId]) -> Option<Degrees> {
        if !self.has_degrees(key) {
            return None;
        }
        if let Some(base) = &self.base {
            return base.degrees(key);
        }
        let degrees = match self.is_stored_whole() {
            true => self.count_degrees(key)?,
            false => self.read(PartId::Degrees(self.manifest.key_number(key)? as u16), Degrees::decode)?,
        };
        Some(if self.is_cut() { degrees.thinned(self.sampled_rows()) } else { degrees })
    }

    /// A table that is stored whole has no stored degrees.
    fn count_degrees(&self, key: &[ColumnId]) -> Option<Degrees> {
        let columns: Vec<StoredColumn> =
            key.iter().map(|&id| self.stored_column(id)).collect::<Option<_>>()?;
        let infos = key.iter().filter_map(|&id| self.manifest.column(id)).collect();
        let manifest = Manifest { sampled_rows: self.stored_rows, columns: infos, ..self.manifest.clone() };
        let rows = StoredRows { weights: Vec::new(), importance: vec![0; self.stored_rows] };
        let whole = Self::in_memory(self.id, manifest, &rows, columns.iter(), self.host.clone())?;
        let mut counter = DegreeCounter::new(self.stored_rows);
        whole.row_hashes(key)?.into_iter().flatten().for_each(|hash| counter.add(hash, 1));
        Some(counter.finish())
    }

    pub fn has_degrees(&self, key: &[ColumnId]) -> bool {
        !self.base.as_deref().unwrap_or(self).is_whole()
            && !self.is_made_while_planning()
            && self.manifest.key_number(key).is_some()
    }

    /// The index on any columns. It knows the degrees of unsampled keys only if `has_degrees`.
    pub fn key_index(&self, key: &[ColumnId]) -> Option<Rc<KeyIndex>> {
        if let Some(base) = self.base_with(key).filter(|base| base.sampled_rows() == self.sampled_rows()) {
            return base.key_index(key);
        }
        let frame = Frame::Key(key.into());
        let fingerprint = key_of(&(self.id, &frame));
        let build = || {
            let degrees = if self.has_degrees(key) { Some(self.degrees(key)?) } else { None };
            Some(KeyIndex::build(&self.row_hashes(key)?, self.order(), degrees.as_ref()))
        };
        self.framed(frame, build, |frame| KeyIndex::open(fingerprint, frame))
    }

    /// What the rows of `source`, an index of this table, join in `target`.
    pub fn join_sketch(&self, source: &KeyIndex, target: &KeyIndex) -> Option<Rc<JoinSketch>> {
        let grid_alone = || JoinSketch::build(self, source, target, false);
        self.cached(key_of(&[source.fingerprint, target.fingerprint]), || {
            JoinSketch::open(self.prepare_join(source, target).unwrap_or_else(grid_alone))
        })
    }

    /// Has the host share the frame of a sketch with buckets.
    pub fn prepare_join(&self, source: &KeyIndex, target: &KeyIndex) -> Option<Buffer> {
        let is_stored = self.base.is_none() && !self.is_made_while_planning;
        let frame = Frame::JoinSketch([source.fingerprint, target.fingerprint]);
        let mut build = || Some(JoinSketch::build(self, source, target, true));
        (is_stored && JoinSketch::has_buckets(self)).then(|| self.frame(&frame, &mut build))?
    }

    /// Its part is small, so where the frame is missing it is built all the same.
    pub fn key_degrees(&self, number: u16) -> Option<Rc<KeyDegrees>> {
        let mut build = || {
            let summary = self.read(PartId::KeySummary(number), KeySummary::decode)?;
            Some(KeyDegrees::build(&summary, self.manifest.keys[usize::from(number)].max_degree))
        };
        self.cached(number.into(), || {
            KeyDegrees::open(self.host.share(&Frame::KeyDegrees(number), &mut build).or_else(build)?)
        })
    }

    pub fn value_index(&self, id: ColumnId) -> Option<Rc<ValueIndex>> {
        let build = || Some(ValueIndex::build(&*self.column(id)?, self.sampled_rows()));
        self.framed(Frame::Values(id), build, ValueIndex::open)
    }
}

/// The values of an expression, and what hashes them.
pub struct ComputedColumn {
    pub id: ColumnId,
    pub column: Column,
    pub host: Rc<dyn Host>,
}
