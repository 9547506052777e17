//! Which tables an analysis covers, and their locks.

use crate::pg::access::may_analyze;
use crate::pg::error::Message;
use crate::pg::relation::{Lock, Relation, RelationKind, display_name};
use crate::pg::spi;
use crate::store::catalog::as_keeper;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;

/// Locked tables that can be read, and those that cannot, each with the reason.
#[derive(Default)]
pub struct Targets {
    pub tables: Vec<Oid>,
    pub skipped: Vec<(Oid, &'static str)>,
}

/// Raises an error unless the table exists and the caller could ANALYZE it.
pub fn require_owner(table: Oid) {
    if !Relation::exists(table) {
        let text = format!("relation with OID {} does not exist", table.to_u32());
        Message::new(PgSqlErrorCode::ERRCODE_UNDEFINED_TABLE, text).raise();
    }
    if !may_analyze(table) {
        let text = format!("must be owner of table {}", display_name(table));
        Message::new(PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE, text).raise();
    }
}

impl Targets {
    pub fn named(mut tables: Vec<Oid>) -> Self {
        tables.iter().copied().for_each(require_owner);
        let mut seen = cardest_core::util::hash::Set::default();
        tables.retain(|&table| seen.insert(table));
        let targets = Self::lock(tables);
        if let Some(&(table, reason)) =
            targets.skipped.iter().find(|skipped| skipped.1 == NOT_A_TABLE || skipped.1 == SYSTEM)
        {
            Message::new(
                PgSqlErrorCode::ERRCODE_WRONG_OBJECT_TYPE,
                format!("cannot analyze {}: {reason}", display_name(table)),
            )
            .raise();
        }
        targets
    }

    /// Every table that the caller could ANALYZE, apart from the system's and the extension's.
    pub fn all() -> Self {
        const TABLES: &str = "
            SELECT oid FROM pg_class
            WHERE relkind IN ('r', 'm') AND oid >= 16384 AND relnamespace <> 'cardest'::regnamespace
              AND NOT pg_is_other_temp_schema(relnamespace)
            ORDER BY oid";
        let tables = as_keeper(|| spi::read(TABLES, &[], |row| row.get::<Oid>(1)));
        Self::lock(
            tables.into_iter().filter(|&table| Relation::exists(table) && may_analyze(table)).collect(),
        )
    }

    fn lock(tables: Vec<Oid>) -> Self {
        let mut targets = Self::default();
        let contended = lock_all(&tables);
        for table in tables {
            let obstacle = match (!contended.contains(&table)).then(|| Relation::open(table)) {
                None => Some("another transaction keeps it locked"),
                Some(None) => Some("it was dropped"),
                Some(Some(relation)) if relation.kind() != RelationKind::Table => Some(NOT_A_TABLE),
                Some(Some(relation)) if relation.is_system() => Some(SYSTEM),
                Some(Some(relation)) if !relation.is_readable() => Some("it holds no data that can be read"),
                Some(Some(relation)) if !relation.is_heap() => Some("its access method is not heap"),
                Some(Some(_)) => None,
            };
            match obstacle {
                Some(reason) => targets.skipped.push((table, reason)),
                None => targets.tables.push(table),
            }
        }
        targets
    }
}

const NOT_A_TABLE: &str = "it is not a table";
const SYSTEM: &str = "it is a system catalog";

/// Takes ANALYZE's lock on the tables, and returns those that it had to give up on. It never waits
/// while it holds one, since all are kept until commit and DDL takes them in any order.
fn lock_all(tables: &[Oid]) -> Vec<Oid> {
    const MAX_WAITS: usize = 32;
    let mut awaited = None;
    for _ in 0..MAX_WAITS {
        let taken = tables.iter().take_while(|&&table| Lock::Analyze.try_take(table)).count();
        awaited.into_iter().for_each(|table| Lock::Analyze.release(table));
        let Some(&contended) = tables.get(taken) else { return Vec::new() };
        tables[..taken].iter().for_each(|&table| Lock::Analyze.release(table));
        Lock::Analyze.wait_for(contended);
        awaited = Some(contended);
    }
    tables.iter().copied().filter(|&table| !Lock::Analyze.try_take(table)).collect()
}
