//! Reads the rows of stored synopses.

use super::descriptor::Descriptor;
use crate::pg::catalog::access::as_role;
use crate::pg::catalog::relation::{Lock, Relation, invalidate};
use crate::pg::errors::report::Message;
use crate::pg::executor::spi;
use crate::pg::process::background::is_standby;
use crate::pg::storage::catalog_scan::{Key, OwnTable, StoredRow, Unavailable};
use cardest_core::codec::Damage;
use cardest_core::synopsis::PartId;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;

const TABLE_COLUMN: i32 = 1;
const DESCRIPTOR_COLUMN: i32 = 2;
const TIME_COLUMN: i32 = 3;
const SORT_COLUMN: i32 = 2;
const DATA_COLUMN: i32 = 4;

#[derive(Clone, Copy, PartialEq)]
pub struct Catalog {
    synopses: OwnTable,
    parts: OwnTable,
}

/// A synopsis's descriptor, and the version of each of its rows.
pub struct Header {
    pub descriptor: Result<Descriptor, Damage>,
    pub versions: Vec<u32>,
}

impl Header {
    /// A crash empties the parts of unlogged tables, and a standby has none.
    pub fn has_lost_its_parts(&self) -> bool {
        self.versions.len() == 1 && self.descriptor.is_ok()
    }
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

    /// `None` also for a synopsis that was withdrawn.
    pub fn header(&self, table: Oid) -> Result<Option<Header>, Unavailable> {
        match self.read_header(table) {
            Err(Unavailable::Damaged) => {
                Ok(Some(Header { descriptor: Err(Damage::Storage), versions: Vec::new() }))
            }
            header => header,
        }
    }

    fn read_header(&self, table: Oid) -> Result<Option<Header>, Unavailable> {
        let key = [Key::Oid(table)];
        let synopsis =
            |mut row: StoredRow| (row.version(), row.bytes(DESCRIPTOR_COLUMN), row.time(TIME_COLUMN));
        let Some((version, Some(descriptor), time)) = self.synopses.scan(&key, synopsis)?.pop() else {
            return Ok(None);
        };
        let mut addendum = None;
        let mut versions = self.scan_parts(&key, |mut row| {
            if row.small_integer(SORT_COLUMN) == Some(PartId::Addendum.to_stored().0) {
                addendum = row.bytes(DATA_COLUMN);
            }
            row.version()
        })?;
        // An analysis that commits between the two scans would pair a descriptor with another's parts.
        if self.synopses.scan(&key, |row| row.version())? != [version] {
            return Err(Unavailable::Busy);
        }
        versions.push(version);
        let descriptor = Descriptor::decode(&descriptor, addendum.as_deref(), time.unwrap_or(0), version);
        Ok(Some(Header { descriptor, versions }))
    }

    fn scan_parts<T>(
        &self,
        key: &[Key],
        mut read: impl FnMut(StoredRow) -> T,
    ) -> Result<Vec<T>, Unavailable> {
        let logged = self.parts.scan(key, &mut read)?;
        let may_be_unlogged = logged.is_empty() && !is_standby();
        match may_be_unlogged.then(|| OwnTable::find(c"unlogged_parts", c"unlogged_parts_pkey")).flatten() {
            Some(unlogged) => unlogged.scan(key, read),
            None => Ok(logged),
        }
    }

    /// The tables whose samples have fewer than `rows` rows, without opening them. It may miss some.
    pub fn tables_sampled_below(&self, rows: usize) -> Vec<Oid> {
        let if_small = |mut row: StoredRow| {
            let descriptor = Descriptor::decode(&row.bytes(DESCRIPTOR_COLUMN)?, None, 0, 0).ok()?;
            row.oid(TABLE_COLUMN).filter(|_| descriptor.manifest.sampled_rows < rows)
        };
        self.synopses.scan(&[], if_small).into_iter().flatten().flatten().collect()
    }

    pub fn is_awaited(&self, table: Oid) -> Result<bool, Unavailable> {
        Ok(self.synopses.scan(&[Key::Oid(table)], |mut row| row.time(TIME_COLUMN))? == [None])
    }

    /// Changes whenever the table is analyzed or forgotten, or its synopsis is withdrawn.
    pub fn version(&self, table: Oid) -> Option<u32> {
        self.synopses.scan(&[Key::Oid(table)], |row| row.version()).ok()?.pop()
    }

    /// The part and the version of its row.
    pub fn part(&self, table: Oid, part: PartId) -> Result<Option<(u32, Vec<u8>)>, Unavailable> {
        let (sort, number) = part.to_stored();
        let key = [Key::Oid(table), Key::Small(sort), Key::Small(number)];
        Ok(self
            .scan_parts(&key, |mut row| (row.version(), row.bytes(DATA_COLUMN).unwrap_or_default()))?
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

pub fn is_listed(table: Oid) -> bool {
    !as_keeper(|| spi::query("SELECT FROM cardest.synopses WHERE relid = $1", &[table.into()], drop))
        .is_empty()
}

pub struct Listing {
    pub table: Oid,
    /// Zero for a synopsis that was withdrawn.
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
