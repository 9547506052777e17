//! Which tables an analysis covers, and their locks.

use crate::pg::catalog::access::may_analyze;
use crate::pg::catalog::relation::{Lock, Relation, RelationKind, display_name};
use crate::pg::errors::report::{Message, attempt};
use crate::pg::executor::spi;
use crate::store::catalog::{as_keeper, is_listed};
use crate::store::exclusions;
use crate::store::family::{Tree, parents_among, roots_of, with_partitions};
use cardest_core::util::hash::Set;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;

/// Tables that can be read, locked with their partitions, and those that cannot, each with the reason.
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

/// What an analysis of `named` covers: inheritance children come with their parent, and a partition is
/// analyzed with its partitioned table if that has a synopsis.
pub fn with_relatives(named: &[Oid]) -> Vec<Oid> {
    named.iter().copied().for_each(require_owner);
    let roots = roots_of(named);
    let root_of = |table: Oid| {
        let is_merged = |root: &Oid| named.contains(root) || is_listed(*root) && may_analyze(*root);
        roots.get(&table).copied().filter(is_merged).unwrap_or(table)
    };
    named.iter().copied().map(root_of).chain(inheritance_children(named)).collect()
}

/// Those at any depth that the caller may analyze. The parents are among them.
pub fn inheritance_children(tables: &[Oid]) -> impl Iterator<Item = Oid> {
    let trees = parents_among(tables).into_iter().map(Tree::of);
    trees
        .filter(|tree| tree.branches.is_empty())
        .flat_map(|tree| tree.leaves)
        .filter(|&child| may_analyze(child))
}

/// Every table that the caller could ANALYZE, apart from the system's and the extension's.
pub fn analyzable_tables() -> Vec<Oid> {
    const TABLES: &str = "
        SELECT oid FROM pg_class
        WHERE relkind IN ('r', 'm', 'p', 'f') AND oid >= 16384 AND relnamespace <> 'cardest'::regnamespace
          AND NOT pg_is_other_temp_schema(relnamespace)
        ORDER BY oid";
    let mut tables = as_keeper(|| spi::query(TABLES, &[], |row| row.get::<Oid>(1)));
    tables.retain(|&table| may_analyze(table));
    // The partitions of a table that cannot be merged stand alone, but once only.
    let roots = roots_of(&tables);
    let mut merged: Set<Oid> = roots.values().copied().collect();
    merged.retain(|&root| may_analyze(root) && !exclusions::of(root).is_whole);
    let is_leaf = |table: Oid| Relation::kind_of(table) != RelationKind::Partitioned;
    tables.retain(|table| roots.get(table).is_none_or(|root| !merged.contains(root) && is_leaf(*table)));
    tables
}

impl Targets {
    pub fn named(mut tables: Vec<Oid>) -> Self {
        tables.iter().copied().for_each(require_owner);
        let mut seen = Set::default();
        tables.retain(|&table| seen.insert(table));
        let targets = Self::lock(tables);
        targets.skipped.iter().for_each(|&(table, reason)| refuse_wrong_kind(table, reason));
        targets
    }

    pub fn all() -> Self {
        /// A sixth of the locks that a server has by default.
        const MANY_TABLES: usize = 1000;
        const ADVICE: &str = "CALL cardest_analyze_all() locks few tables at a time.";
        let tables = analyzable_tables();
        if tables.len() <= MANY_TABLES {
            return Self::lock(tables);
        }
        let text = format!("lock {} tables in one transaction", tables.len());
        let targets = attempt(|| Self::lock(tables));
        let targets = targets
            .unwrap_or_else(|failure| failure.explaining(format!("could not {text}")).hint(ADVICE).raise());
        Message::new(PgSqlErrorCode::ERRCODE_SUCCESSFUL_COMPLETION, format!("cardest has to {text}"))
            .hint(ADVICE)
            .notice();
        targets
    }

    /// Locks one table, without its partitions, for a change to what is stored about it.
    pub fn lock_one(table: Oid) {
        require_owner(table);
        Lock::Analyze.wait_for(table);
        require_owner(table);
        obstacle(table).inspect(|reason| refuse_wrong_kind(table, reason));
    }

    /// For the background worker, which reads under a lock that keeps nobody out but DDL. It takes that on a leaf
    /// partition only if it comes to read it, and does not begin while a vacuum or an analysis runs.
    pub fn without_waiting(table: Oid) -> Self {
        let is_locked = Lock::Analyze.try_hold(table).is_some()
            && Lock::Read.try_take(table)
            && Tree::of(table).branches.into_iter().all(|branch| Lock::Read.try_take(branch));
        let mut targets = Self::default();
        targets.add(table, is_locked);
        targets
    }

    pub fn lock(tables: Vec<Oid>) -> Self {
        lock_all(&tables.iter().copied().flat_map(with_partitions).collect::<Vec<_>>());
        let mut targets = Self::default();
        for table in tables {
            // A partition may have been attached before its parent was locked.
            let is_locked = Lock::Analyze.try_take(table)
                && with_partitions(table).into_iter().all(|member| Lock::Analyze.try_take(member));
            targets.add(table, is_locked);
        }
        targets
    }

    fn add(&mut self, table: Oid, is_locked: bool) {
        match if is_locked { obstacle(table) } else { Some("another transaction keeps it locked") } {
            Some(reason) => self.skipped.push((table, reason)),
            None => self.tables.push(table),
        }
    }
}

const NOT_A_TABLE: &str = "it is not a table";
const SYSTEM: &str = "it is a system catalog";

/// What keeps a locked relation from being analyzed.
fn obstacle(table: Oid) -> Option<&'static str> {
    match Relation::open(table) {
        None => Some("it was dropped"),
        Some(relation) if relation.kind() == RelationKind::Other => Some(NOT_A_TABLE),
        Some(relation) if relation.is_system() => Some(SYSTEM),
        Some(relation) if !relation.is_readable() => Some("it holds no data that can be read"),
        Some(_) if !may_analyze(table) => Some("it has a new owner"),
        Some(_) if exclusions::of(table).is_whole => Some("it is excluded, or a partition of it is"),
        Some(_) => None,
    }
}

fn refuse_wrong_kind(table: Oid, reason: &str) {
    if reason == NOT_A_TABLE || reason == SYSTEM {
        let text = format!("cannot analyze {}: {reason}", display_name(table));
        Message::new(PgSqlErrorCode::ERRCODE_WRONG_OBJECT_TYPE, text).raise();
    }
}

/// Takes ANALYZE's lock on the tables, or on none if some are always busy. It never waits
/// while it holds one, since all are kept until commit and DDL takes them in any order.
pub fn lock_all(tables: &[Oid]) {
    const MAX_WAITS: usize = 32;
    let mut awaited = None;
    for _ in 0..MAX_WAITS {
        let taken = tables.iter().take_while(|&&table| Lock::Analyze.try_take(table)).count();
        awaited.into_iter().for_each(|table| Lock::Analyze.release(table));
        let Some(&contended) = tables.get(taken) else { return };
        tables[..taken].iter().for_each(|&table| Lock::Analyze.release(table));
        Lock::Analyze.wait_for(contended);
        awaited = Some(contended);
    }
    awaited.into_iter().for_each(|table| Lock::Analyze.release(table));
}
