//! What a synopsis was built from, so that it is used only for that.

use crate::pg::catalog::counters::{self, Counters};
use crate::pg::catalog::relation::{Column, Relation};
use crate::pg::catalog::table_expression::TreeText;
use crate::pg::storage::mapping::database;
use crate::pg::storage::tuple::{RowAddress, TupleReader};
use crate::pg::values::types::Family;
use cardest_core::codec::{self, Damage};
use cardest_core::synopsis::Manifest;
use cardest_core::util::hash::mix;
use cardest_core::value::{ColumnId, Kind};
use pgrx::pg_sys::Oid;
use serde::{Deserialize, Serialize};
use std::ops::Range;
use std::time::{SystemTime, UNIX_EPOCH};

/// The columns that hold expressions: above every attribute number, and below those computed while planning.
pub const EXPRESSION_COLUMNS: Range<ColumnId> = 2000..10_000;
/// What a repair leaves in place of the descriptor of a synopsis that has lost a part.
pub const LOST_PART_MARK: &[u8] = b"a part was lost";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Descriptor {
    /// Differs from one analysis to the next.
    pub id: u64,
    /// The OID of the table's row type.
    pub row_type: u32,
    pub request: Request,
    pub manifest: Manifest,
    /// The mean memory that a row's values take while it is sampled.
    pub row_bytes: f64,
    pub storage: StorageMark,
    pub columns: Vec<ColumnMark>,
    /// The leaf partitions that a partitioned table's synopsis was merged from, ascending by OID.
    pub partitions: Vec<PartitionMark>,
    #[serde(skip)]
    pub addendum: Addendum,
}

/// What has come to be known of a synopsis since release 0.1.0, whose synopses lack it. It is a part of its own.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Addendum {
    /// For the columns whose type holds a composite one, the hash of its definition.
    pub type_definitions: Vec<(ColumnId, u64)>,
    /// The fingerprints of the indexes and statistics objects with expressions that the analysis saw.
    pub declarations: Vec<u64>,
    pub expressions: Vec<ExpressionMark>,
    /// Only a heap has one.
    pub trace: Option<Trace>,
    /// If new rows were merged into an earlier synopsis, the time and rows of the last analysis of all rows.
    pub last_full: Option<(i64, u64)>,
    /// The columns that were left out on purpose.
    pub excluded: Vec<ColumnId>,
}

/// Which versions of which rows an analysis saw. Unlike the counters, it is never late.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Trace {
    /// The sum of a hash of each row's place and of the transaction that wrote it.
    fingerprint: u64,
    /// Any row beyond this is new.
    pub last: RowAddress,
}

impl Trace {
    #[inline]
    pub fn add(&mut self, row: &TupleReader) {
        let fingerprint = mix(mix(row.version.into()) ^ row.address.0 as u64);
        *self = self.with(Self { fingerprint, last: row.address });
    }

    /// For rows that were read under several snapshots, which no one look at the table can confirm.
    pub fn unconfirmable(self) -> Self {
        Self { fingerprint: !self.fingerprint, ..self }
    }

    #[inline]
    pub fn with(self, other: Self) -> Self {
        Self {
            fingerprint: self.fingerprint.wrapping_add(other.fingerprint),
            last: self.last.max(other.last),
        }
    }
}

/// The stored values of an expression stay valid as long as a declaration and the definitions do.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ExpressionMark {
    pub id: ColumnId,
    pub text: TreeText,
    pub inputs: Vec<i16>,
    pub declarations: Vec<u64>,
    pub functions: Vec<u32>,
    pub function_definitions: u64,
}

impl Descriptor {
    pub fn new_id() -> u64 {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        mix(now.as_nanos() as u64) ^ u64::from(std::process::id())
    }

    pub fn encode_addendum(&self) -> Vec<u8> {
        let marks =
            [&self.storage].into_iter().chain(self.partitions.iter().map(|partition| &partition.storage));
        codec::encode(&(&self.addendum, marks.map(|mark| mark.moment).collect::<Vec<_>>()))
    }

    /// Without an addendum, the marks are dated `stored_at`. `stored_by` is the transaction that wrote it.
    pub fn decode(
        blob: &[u8],
        addendum: Option<&[u8]>,
        stored_at: i64,
        stored_by: u32,
    ) -> Result<Self, Damage> {
        if blob == LOST_PART_MARK {
            return Err(Damage::Storage);
        }
        let mut descriptor: Self = codec::decode(blob)?;
        descriptor.manifest.validate()?;
        let (addendum, moments): (Addendum, Vec<Moment>) =
            addendum.map(codec::decode).transpose()?.unwrap_or_default();
        let partitions = descriptor.partitions.iter_mut().map(|partition| &mut partition.storage);
        for (position, mark) in [&mut descriptor.storage].into_iter().chain(partitions).enumerate() {
            mark.stored_by = stored_by;
            mark.moment =
                moments.get(position).copied().unwrap_or(Moment { time: stored_at, ..Moment::default() });
        }
        Ok(Self { addendum, ..descriptor })
    }

    /// The time and the rows of the last analysis that read all rows.
    pub fn last_full(&self) -> (i64, u64) {
        self.addendum.last_full.unwrap_or((self.storage.moment.time, self.manifest.rows))
    }

    /// Whether it can be outdated by a change to something other than its table.
    pub fn depends_on_definitions(&self) -> bool {
        !self.addendum.type_definitions.is_empty() || !self.addendum.expressions.is_empty()
    }

    pub fn partition(&self, oid: u32) -> Option<&PartitionMark> {
        self.partitions.get(self.partitions.binary_search_by_key(&oid, |partition| partition.oid).ok()?)
    }
}

/// What an analysis was asked for. A partition has the request of its partitioned table.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Request {
    /// `cardest.sample_rows`, unless it was automatic.
    pub setting: Option<u32>,
    /// The table's own option, or else `setting`.
    pub sample_rows: Option<u32>,
    pub block_share: f64,
}

/// The state of a table's storage at one time.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct StorageMark {
    pub file_node: u32,
    pub blocks: u32,
    pub recorded_rows: f32,
    pub recorded_blocks: u32,
    pub inserted_rows: i64,
    pub modified_rows: i64,
    /// Stored in the addendum.
    #[serde(skip)]
    pub moment: Moment,
    /// The transaction that stored the mark, or zero.
    #[serde(skip)]
    pub stored_by: u32,
}

/// When a mark was taken, in PostgreSQL's microseconds, and which run of the counters it belongs to.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Moment {
    pub time: i64,
    /// When PostgreSQL's ANALYZE had last run on the table.
    pub analyzed_at: i64,
    /// `None` in a synopsis of release 0.1.0.
    pub epoch: Option<Epoch>,
}

/// Counters can be compared only within one epoch.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Epoch {
    pub cluster: u64,
    database: u32,
    pub reset_at: i64,
}

impl StorageMark {
    pub fn of(relation: &Relation) -> Self {
        let size = Self {
            file_node: relation.file_node(),
            blocks: relation.blocks(),
            recorded_rows: relation.recorded_rows(),
            recorded_blocks: relation.recorded_blocks(),
            ..Self::default()
        };
        size.with_counters_of(relation.oid())
    }

    /// The same size, with the counters of now.
    pub fn with_counters_of(self, table: Oid) -> Self {
        let epoch =
            Epoch { cluster: counters::cluster(), database: database(), reset_at: counters::reset_at() };
        let Counters { inserted_rows, modified_rows, analyzed_at, .. } = Counters::of(table);
        let moment = Moment { time: counters::now(), analyzed_at, epoch: Some(epoch) };
        Self { inserted_rows, modified_rows, moment, ..self }
    }

    /// False for a foreign or a partitioned table.
    pub fn has_counters(&self) -> bool {
        self.file_node != 0
    }

    /// Whether nothing tells of a write between the two marks.
    pub fn has_rows_of(&self, earlier: &Self) -> bool {
        let writes = |mark: &Self| {
            (mark.file_node, mark.blocks, mark.inserted_rows, mark.modified_rows, mark.moment.epoch)
        };
        writes(self) == writes(earlier)
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct PartitionMark {
    pub oid: u32,
    pub rows: u64,
    pub storage: StorageMark,
}

/// Stored values stay valid for a column as long as this stays the same.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ColumnMark {
    pub number: i16,
    kind: Kind,
    family: (u32, u32),
}

impl ColumnMark {
    pub fn of(column: &Column) -> Self {
        let Family(type_oid, collation) = column.value_type.family();
        Self {
            number: column.number,
            kind: column.value_type.kind,
            family: (type_oid.to_u32(), collation.to_u32()),
        }
    }
}
