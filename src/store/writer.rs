//! Stores synopses, and forgets them.

use super::catalog::{Catalog, as_keeper};
use super::descriptor::Descriptor;
use super::synopsis::Blobs;
use super::{cache, cleanup, frame_files};
use crate::pg::memory::ScratchMemory;
use crate::pg::relation::{Relation, invalidate};
use crate::pg::spi;
use cardest_core::codec;
use cardest_core::synopsis::PartId;
use cardest_core::util::hash::Map;
use pgrx::pg_sys::Oid;

/// Replaces a table's synopsis, part by part, and leaves a part that is the same as it is.
/// The table's lock keeps other writers out.
pub struct Writer {
    table: Oid,
    /// A temporary table's parts stay in memory, so that none outlives the session.
    in_memory: Option<Map<PartId, Vec<u8>>>,
    parts: Vec<PartId>,
    bytes: usize,
}

impl Writer {
    pub fn begin(table: &Relation) -> Self {
        delete_all_but_parts(table.oid());
        Self {
            table: table.oid(),
            in_memory: table.is_temporary().then(Map::default),
            parts: Vec::new(),
            bytes: 0,
        }
    }

    /// `columns` are those whose values went into the part. It is deleted if one of them is dropped.
    pub fn add(&mut self, part: PartId, blob: Vec<u8>, columns: Vec<i16>) {
        self.bytes += blob.len();
        if let Some(parts) = &mut self.in_memory {
            parts.insert(part, blob);
            return;
        }
        const STORE: &str = "
            INSERT INTO cardest.parts AS old VALUES ($1, $2, $3, $4, $5)
            ON CONFLICT (relid, sort, number) DO UPDATE SET data = $4, columns = $5
            WHERE old.data <> $4 OR old.columns <> $5";
        self.parts.push(part);
        let (sort, number) = part.to_stored();
        ScratchMemory::new().run(|| {
            let arguments = [self.table.into(), sort.into(), number.into(), blob.into(), columns.into()];
            as_keeper(|| spi::execute(STORE, &arguments));
        });
    }

    /// Returns the stored size.
    pub fn finish(mut self, descriptor: &Descriptor) -> usize {
        self.add(PartId::Addendum, descriptor.encode_addendum(), Vec::new());
        let blob = codec::encode(descriptor);
        let bytes = self.bytes + blob.len();
        if let Some(parts) = self.in_memory {
            cache::keep_temporary(self.table, Some((descriptor.clone(), Blobs::InMemory(parts.into()))));
        } else {
            delete_parts(self.table, &self.parts);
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

fn delete_parts(table: Oid, except: &[PartId]) {
    const DELETE: &str = "
        DELETE FROM cardest.parts
        WHERE relid = $1 AND (sort, number) NOT IN (SELECT * FROM unnest($2, $3))";
    let (sorts, numbers): (Vec<i16>, Vec<i16>) = except.iter().map(|part| part.to_stored()).unzip();
    as_keeper(|| spi::execute(DELETE, &[table.into(), sorts.into(), numbers.into()]));
}

fn delete_all_but_parts(table: Oid) {
    as_keeper(|| {
        spi::execute("DELETE FROM cardest.synopses WHERE relid = $1", &[table.into()]);
        cleanup::delete("models", "tables && $1", &[table]);
    });
    cache::keep_temporary(table, None);
    frame_files::remove_table(table);
}

/// Drops the synopses of locked tables, and withdraws the merged ones that hold their rows.
pub fn forget(tables: &[Oid]) {
    for &table in tables {
        delete_all_but_parts(table);
        delete_parts(table, &[]);
        invalidate(table);
    }
    as_keeper(|| {
        cleanup::delete("known_joins", "relid = ANY ($1)", tables);
        cleanup::withdraw("partitions && $1", tables);
    });
    Catalog::find().inspect(Catalog::invalidate);
}
