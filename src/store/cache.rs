//! This connection's open synopses, kept in step with the catalog by relation cache invalidations.
//!
//! An invalidation can arrive during any catalog access, so the cache is never borrowed across one.

use super::catalog::Catalog;
use super::descriptor::Descriptor;
use super::frame_files;
use super::host::{Blobs, report_damage};
use super::synopsis::Synopsis;
use crate::pg::catalog::definitions;
use crate::pg::catalog::relation::Relation;
use crate::pg::process::background::is_standby;
use crate::pg::process::usage::{heap_bytes, release_after_peak};
use crate::pg::storage::catalog_scan::{Unavailable, own_schema};
use cardest_core::codec::Damage;
use cardest_core::util::hash::{Map, Set, mix};
use pgrx::pg_sys::Oid;
use std::cell::RefCell;
use std::rc::Rc;

/// The kept counts take 1.5 MB of it. With the allocator's overhead, the rest stays within 3 MB.
const MAX_HEAP_BYTES: usize = 4 << 20;

#[derive(Clone, Default)]
pub enum Found {
    #[default]
    Nothing,
    /// A new or rebuilt table, which the next refresh analyzes.
    Awaited,
    Open(Rc<Synopsis>),
    /// See `Header::has_lost_its_parts`.
    Lost,
    /// Which stored rows could not be read, so that they are complained of once.
    Damaged(u64, Damage),
}

#[derive(Default)]
struct Entry {
    found: Found,
    is_valid: bool,
    last_use: u64,
}

#[derive(Default)]
struct Cache {
    entries: Map<Oid, Entry>,
    /// Where the entries came from.
    catalog: Option<Catalog>,
    temporary: Map<Oid, (Descriptor, Blobs)>,
    /// The tables whose synopses a change to some type or function could outdate.
    dependent: Set<Oid>,
    clock: u64,
    trimmed_at: u64,
    /// What the last trimming could not free, such as a model or the synopsis of a temporary table.
    irreducible_bytes: usize,
    /// Set when the catalog itself is invalidated, which tells of dropped tables and columns.
    has_outdated_files: bool,
}

thread_local! {
    static CACHE: RefCell<Cache> = RefCell::default();
}

fn invalidate_dependent() {
    CACHE.with_borrow_mut(|cache| {
        for table in cache.dependent.drain() {
            cache.entries.entry(table).and_modify(|entry| entry.is_valid = false);
        }
    });
}

/// Returns the table, or `None` if every synopsis may have changed.
pub fn invalidate(table: Option<Oid>) -> Option<Oid> {
    // A composite type is a relation too.
    invalidate_dependent();
    CACHE.with_borrow_mut(|cache| {
        let is_catalog = table.zip(cache.catalog).is_some_and(|(table, catalog)| catalog.owns(table));
        cache.has_outdated_files |= is_catalog;
        match table {
            Some(table) if !is_catalog => {
                cache.entries.get_mut(&table).into_iter().for_each(|entry| entry.is_valid = false)
            }
            _ => cache.entries.values_mut().for_each(|entry| entry.is_valid = false),
        }
        table.filter(|_| !is_catalog)
    })
}

pub fn keep_temporary(table: Oid, synopsis: Option<(Descriptor, Blobs)>) {
    let mut temporary = CACHE.with_borrow_mut(|cache| std::mem::take(&mut cache.temporary));
    temporary.retain(|&kept, _| kept != table && Relation::exists(kept));
    temporary.extend(synopsis.map(|synopsis| (table, synopsis)));
    CACHE.with_borrow_mut(|cache| cache.temporary = temporary);
}

/// Whether the database has the extension.
pub fn is_installed() -> bool {
    own_schema().is_some()
}

pub fn temporary_tables() -> Vec<Oid> {
    CACHE.with_borrow(|cache| cache.temporary.keys().copied().collect())
}

/// The synopsis of a locked table, if it has one that can be read. It may be stale.
pub fn synopsis(table: Oid) -> Option<Rc<Synopsis>> {
    match find(table) {
        Found::Open(synopsis) if synopsis.damage().is_none() => Some(synopsis),
        _ => None,
    }
}

pub fn find(table: Oid) -> Found {
    let (earlier, is_valid) = CACHE.with_borrow_mut(|cache| {
        cache.clock += 1;
        let entry = cache.entries.entry(table).or_default();
        entry.last_use = cache.clock;
        let is_valid = std::mem::replace(&mut entry.is_valid, true);
        // While it is reloaded, an invalidation shows by clearing the flag again, and an error leaves no entry.
        (entry.found.clone(), is_valid)
    });
    if is_valid && !matches!(&earlier, Found::Open(synopsis) if !synopsis.has_sound_files()) {
        return earlier;
    }
    let mut guard = Reloading(Some(table));
    let Ok(found) = load(table, earlier) else { return Found::Nothing };
    guard.0 = None;
    CACHE.with_borrow_mut(|cache| cache.entries.entry(table).or_default().found = found.clone());
    found
}

/// Invalidates an entry whose reload did not finish.
struct Reloading(Option<Oid>);

impl Drop for Reloading {
    fn drop(&mut self) {
        if self.0.is_some() {
            invalidate(self.0);
        }
    }
}

fn load(table: Oid, earlier: Found) -> Result<Found, Unavailable> {
    let catalog = Catalog::find();
    let (temporary, has_outdated_files) = CACHE.with_borrow_mut(|cache| {
        cache.catalog = catalog;
        (cache.temporary.get(&table).cloned(), std::mem::take(&mut cache.has_outdated_files))
    });
    // On a primary, the command that drops a table removes its files.
    if has_outdated_files && (catalog.is_none() || is_standby()) {
        remove_outdated_files();
    }
    let (Some(catalog), Some(relation)) = (catalog, Relation::open(table)) else { return Ok(Found::Nothing) };
    let (descriptor, blobs) = match temporary {
        Some((descriptor, blobs)) if relation.is_temporary() => (Ok(descriptor), blobs),
        _ => {
            let Some(header) = catalog.header(table)? else {
                return Ok(if catalog.is_awaited(table)? { Found::Awaited } else { Found::Nothing });
            };
            if header.has_lost_its_parts() {
                return Ok(Found::Lost);
            }
            (header.descriptor, Blobs::Stored(catalog, header.versions))
        }
    };
    let versions = if let Blobs::Stored(_, versions) = &blobs { versions.as_slice() } else { &[] };
    let generation = generation(&descriptor, versions);
    if descriptor.as_ref().is_ok_and(Descriptor::depends_on_definitions) {
        definitions::watch_functions(invalidate_dependent);
        CACHE.with_borrow_mut(|cache| cache.dependent.insert(table));
    }
    match (&earlier, descriptor) {
        (_, Ok(descriptor)) if descriptor.row_type != relation.row_type() => Ok(Found::Nothing),
        (Found::Open(synopsis), _) if synopsis.still_fits(&relation, generation) => Ok(earlier),
        (Found::Damaged(damaged, _), _) if *damaged == generation => Ok(earlier),
        (_, Err(damage)) => {
            report_damage(table, generation, damage);
            Ok(Found::Damaged(generation, damage))
        }
        (_, Ok(descriptor)) => {
            Ok(Found::Open(Synopsis::open(&relation, descriptor, generation, blobs).into()))
        }
    }
}

/// Any change to the stored rows makes a new generation, so no decoded copy can hide damage.
fn generation(descriptor: &Result<Descriptor, Damage>, versions: &[u32]) -> u64 {
    let id = descriptor.as_ref().map_or(0, |descriptor| descriptor.id);
    versions.iter().fold(id, |generation, &version| mix(generation ^ u64::from(version)))
}

/// Removes this database's decoded copies of whatever is no longer stored.
pub fn remove_outdated_files() {
    let Some(catalog) = Catalog::find() else { return frame_files::remove_database() };
    for table in frame_files::tables() {
        match catalog.header(table) {
            Ok(None) => frame_files::remove_table(table),
            Ok(Some(header)) => {
                frame_files::remove_other_generations(table, generation(&header.descriptor, &header.versions))
            }
            Err(_) => {}
        }
    }
}

/// Closes the synopses that were used longest ago, until the connection's own memory is within its limit. Those of the
/// statement that has just been planned stay, since it is likely to come again.
pub fn trim() {
    CACHE.with_borrow_mut(|cache| {
        let statement_began = std::mem::replace(&mut cache.trimmed_at, cache.clock);
        cache.irreducible_bytes = cache.irreducible_bytes.min(heap_bytes());
        if heap_bytes() <= MAX_HEAP_BYTES.max(cache.irreducible_bytes + MAX_HEAP_BYTES / 4) {
            return;
        }
        let uses = cache.entries.iter().map(|(&table, entry)| (entry.last_use, table.to_u32()));
        let mut earlier: Vec<_> = uses.filter(|&(last_use, _)| last_use <= statement_began).collect();
        earlier.sort_unstable();
        for (_, table) in earlier.into_iter().take_while(|_| heap_bytes() > MAX_HEAP_BYTES) {
            cache.entries.remove(&table.into());
        }
        cache.irreducible_bytes = if heap_bytes() > MAX_HEAP_BYTES { heap_bytes() } else { 0 };
    });
    release_after_peak(MAX_HEAP_BYTES);
}
