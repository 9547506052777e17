//! Divides a database's tables into groups that one transaction can lock.

use super::targets::analyzable_tables;
use crate::pg::executor::spi;
use crate::store::catalog::as_keeper;
use crate::store::family::with_partitions;
use pgrx::pg_sys::Oid;

/// A thirtieth of the locks that a server has by default. A partitioned table with more is a group of its own.
const MAX_LOCKS: usize = 200;

/// Tables that join should be analyzed together. So a schema is divided only if it must be, and its largest
/// tables, whose samples depend on each other, then share a group.
pub fn all() -> Vec<Vec<Oid>> {
    const ORDERED: &str = "
        SELECT oid, relnamespace FROM pg_class WHERE oid IN (SELECT unnest($1))
        ORDER BY relnamespace, relkind = 'p' DESC, relpages DESC, oid";
    let describe = |row: spi::Fields| (row.get::<Oid>(1), row.get::<Oid>(2));
    let tables = as_keeper(|| spi::query(ORDERED, &[analyzable_tables().into()], describe));
    let (mut groups, mut room) = (Vec::<Vec<Oid>>::new(), 0);
    for schema in tables.chunk_by(|a, b| a.1 == b.1) {
        let locks: Vec<usize> = schema.iter().map(|table| with_partitions(table.0).len()).collect();
        if locks.iter().sum::<usize>() > room {
            room = 0;
        }
        for (&(table, _), locks) in schema.iter().zip(locks) {
            match groups.last_mut().filter(|_| locks <= room) {
                Some(group) => group.push(table),
                None => {
                    groups.push(vec![table]);
                    room = MAX_LOCKS;
                }
            }
            room = room.saturating_sub(locks);
        }
    }
    groups
}
