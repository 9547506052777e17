//! Writes and reads the rows of stored synopses.

use super::descriptor::Descriptor;
use super::synopsis::Blobs;
use super::{cache, cleanup, frame_files};
use crate::pg::access::as_role;
use crate::pg::catalog_scan::{Key, OwnTable, Unavailable};
use crate::pg::error::Message;
use crate::pg::memory::ScratchMemory;
use crate::pg::relation::{Lock, Relation, invalidate};
use crate::pg::spi;
use cardest_core::codec;
use cardest_core::synopsis::PartId;
use cardest_core::util::hash::Map;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;

const DESCRIPTOR_COLUMN: i32 = 2;
const DATA_COLUMN: i32 = 4;

#[derive(Clone, Copy, PartialEq)]
pub struct Catalog {
    synopses: OwnTable,
    parts: OwnTable,
}

/// A synopsis's descriptor, and the version of each of its rows.
pub struct Header {
    pub descriptor: Vec<u8>,
    pub versions: Vec<u32>,
}

impl Catalog {
    /// `None` in a database without the extension.
    pub fn find() -> Option<Self> {
        Some(Self {
            synopses: OwnTable::find(c"synopses", c"synopses_pkey")?,
            parts: OwnTable::find(c"parts", c"parts_pkey")?,
        })
    }

    pub fn owns(&self, table: Oid) -> bool {
        table == self.synopses.oid || table == self.parts.oid
    }

    /// Makes every connection check all of its open synopses, at commit.
    pub fn invalidate(&self) {
        invalidate(self.synopses.oid);
    }

    /// `None` also for a merged synopsis that was withdrawn.
    pub fn header(&self, table: Oid) -> Result<Option<Header>, Unavailable> {
        let key = [Key::Oid(table)];
        let read = || self.synopses.scan(&key, |mut row| (row.version(), row.bytes(DESCRIPTOR_COLUMN)));
        let Some((version, Some(descriptor))) = read()?.pop() else { return Ok(None) };
        let mut versions = self.parts.scan(&key, |row| row.version())?;
        // An analysis that commits between the two scans would pair a descriptor with another's parts.
        if self.synopses.scan(&key, |row| row.version())? != [version] {
            return Err(Unavailable);
        }
        versions.push(version);
        Ok(Some(Header { descriptor, versions }))
    }

    /// The part and the version of its row.
    pub fn part(&self, table: Oid, part: PartId) -> Result<Option<(u32, Vec<u8>)>, Unavailable> {
        let (sort, number) = part.to_stored();
        let key = [Key::Oid(table), Key::Small(sort), Key::Small(number)];
        Ok(self
            .parts
            .scan(&key, |mut row| (row.version(), row.bytes(DATA_COLUMN).unwrap_or_default()))?
            .pop())
    }
}

/// Runs `work` as the owner of the extension's tables, whom the caller has been checked to stand in for.
pub fn as_keeper<T>(work: impl FnOnce() -> T) -> T {
    let keeper = Catalog::find().and_then(|catalog| {
        Lock::Read.wait_for(catalog.synopses.oid);
        Some(Relation::open(catalog.synopses.oid)?.owner())
    });
    let missing = || {
        Message::new(PgSqlErrorCode::ERRCODE_UNDEFINED_OBJECT, "extension \"cardest\" is not installed")
            .raise()
    };
    as_role(keeper.unwrap_or_else(missing), work)
}

/// Replaces a table's synopsis, part by part. The table's lock keeps other writers out.
pub struct Writer {
    table: Oid,
    /// A temporary table's parts stay in memory, so that none outlives the session.
    in_memory: Option<Map<PartId, Vec<u8>>>,
    bytes: usize,
}

impl Writer {
    pub fn begin(table: &Relation) -> Self {
        delete(table.oid());
        Self { table: table.oid(), in_memory: table.is_temporary().then(Map::default), bytes: 0 }
    }

    /// `columns` are those whose values went into the part. It is deleted if one of them is dropped.
    pub fn add(&mut self, part: PartId, blob: Vec<u8>, columns: Vec<i16>) {
        self.bytes += blob.len();
        if let Some(parts) = &mut self.in_memory {
            parts.insert(part, blob);
            return;
        }
        let (sort, number) = part.to_stored();
        ScratchMemory::new().run(|| {
            let arguments = [self.table.into(), sort.into(), number.into(), blob.into(), columns.into()];
            as_keeper(|| spi::execute("INSERT INTO cardest.parts VALUES ($1, $2, $3, $4, $5)", &arguments));
        });
    }

    /// Returns the stored size.
    pub fn finish(self, descriptor: &Descriptor) -> usize {
        let blob = codec::encode(descriptor);
        let bytes = self.bytes + blob.len();
        if let Some(parts) = self.in_memory {
            cache::keep_temporary(self.table, Some((descriptor.clone(), Blobs::InMemory(parts.into()))));
        } else {
            let partitions: Vec<Oid> =
                descriptor.partitions.iter().map(|partition| partition.oid.into()).collect();
            let setting = descriptor.request.setting.map(|rows| rows as i32);
            let arguments =
                [self.table.into(), blob.into(), (bytes as i64).into(), partitions.into(), setting.into()];
            as_keeper(|| {
                spi::execute(
                    "INSERT INTO cardest.synopses VALUES ($1, $2, clock_timestamp(), $3, $4, $5)",
                    &arguments,
                )
            });
        }
        invalidate(self.table);
        bytes
    }
}

fn delete(table: Oid) {
    const DELETE: &str = "
        WITH parts AS (DELETE FROM cardest.parts WHERE relid = $1)
        DELETE FROM cardest.synopses WHERE relid = $1";
    as_keeper(|| {
        spi::execute(DELETE, &[table.into()]);
        cleanup::delete("models", "tables && $1", &[table]);
    });
    cache::keep_temporary(table, None);
    frame_files::remove_table(table);
}

/// Drops the synopses of locked tables, and withdraws the merged ones that hold their rows.
pub fn forget(tables: &[Oid]) {
    for &table in tables {
        delete(table);
        invalidate(table);
    }
    as_keeper(|| {
        cleanup::delete("known_joins", "relid = ANY ($1)", tables);
        cleanup::withdraw("partitions && $1", tables);
    });
    Catalog::find().inspect(Catalog::invalidate);
}

pub fn is_listed(table: Oid) -> bool {
    !as_keeper(|| spi::query("SELECT FROM cardest.synopses WHERE relid = $1", &[table.into()], drop))
        .is_empty()
}

pub struct Listing {
    pub table: Oid,
    /// Zero for a merged synopsis that was withdrawn.
    pub stored_bytes: i64,
    pub analyzed_at: Option<pgrx::datum::TimestampWithTimeZone>,
}

/// Every stored synopsis of a table that still exists.
pub fn list() -> Vec<Listing> {
    const LIST: &str = "
        SELECT relid, stored_bytes, analyzed_at FROM cardest.synopses
        WHERE relid IN (SELECT oid FROM pg_class) ORDER BY relid";
    let listing = |row: spi::Fields| Listing {
        table: row.get(1),
        stored_bytes: row.get(2),
        analyzed_at: row.optional(3),
    };
    as_keeper(|| spi::query(LIST, &[], listing))
}
