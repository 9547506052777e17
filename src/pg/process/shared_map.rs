//! One of the server's shared hash tables under a lightweight lock, and the file that keeps it over a restart.

use super::shared::Region;
use cardest_core::codec::{self, Damage, Reader, Writer};
use pgrx::pg_sys::{self, HASHACTION, LWLockMode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::ffi::{CStr, c_int, c_void};
use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use std::{fs, io};

/// It exists only once it is installed, or made private. Values must hold no pointers, and are never dropped.
pub struct SharedMap<V> {
    name: &'static CStr,
    capacity: usize,
    table: AtomicPtr<pg_sys::HTAB>,
    lock: AtomicPtr<pg_sys::LWLock>,
    values: PhantomData<V>,
}

pub struct SavedMap<V> {
    map: SharedMap<V>,
    /// Within the data directory. Its name must change with the layout of `V`.
    file: &'static str,
}

#[repr(C)]
struct Entry<V> {
    key: u64,
    value: V,
}

/// Holds the lock, which keeps cancels out too. Whoever has it does nothing but compute.
pub struct Locked<'a, V, const IS_EXCLUSIVE: bool>(&'a SharedMap<V>);

impl<V> SharedMap<V> {
    const FLAGS: c_int = (pg_sys::HASH_ELEM | pg_sys::HASH_BLOBS) as c_int;

    pub const fn new(name: &'static CStr, capacity: usize) -> Self {
        Self {
            name,
            capacity,
            table: AtomicPtr::new(null_mut()),
            lock: AtomicPtr::new(null_mut()),
            values: PhantomData,
        }
    }

    fn sizes() -> pg_sys::HASHCTL {
        pg_sys::HASHCTL { keysize: size_of::<u64>(), entrysize: size_of::<Entry<V>>(), ..Default::default() }
    }

    /// Gives this process a table of its own, where the library is not in `shared_preload_libraries`.
    pub fn make_private(&self) {
        /// Unlike the server's allocator, it raises no error.
        unsafe extern "C-unwind" fn allocate(bytes: usize) -> *mut c_void {
            // SAFETY: takes any size.
            unsafe { libc::malloc(bytes) }
        }
        let (sizes, lock) =
            (pg_sys::HASHCTL { alloc: Some(allocate), ..Self::sizes() }, Box::leak(Box::default()));
        // SAFETY: neither is ever freed, and the server frees nothing of a table until it has 65,536 entries.
        // A lock's tranche only names it to those who wait.
        unsafe {
            let flags = Self::FLAGS | pg_sys::HASH_ALLOC as c_int;
            self.table.store(pg_sys::hash_create(self.name.as_ptr(), 1, &sizes, flags), Relaxed);
            pg_sys::LWLockInitialize(lock, pg_sys::BuiltinTrancheIds::LWTRANCHE_FIRST_USER_DEFINED as c_int);
        }
        self.lock.store(lock, Relaxed);
    }

    pub fn read(&self) -> Option<Locked<'_, V, false>> {
        self.acquire(LWLockMode::LW_SHARED).then(|| Locked(self))
    }

    pub fn write(&self) -> Option<Locked<'_, V, true>> {
        self.acquire(LWLockMode::LW_EXCLUSIVE).then(|| Locked(self))
    }

    fn acquire(&self, mode: LWLockMode::Type) -> bool {
        let lock = self.lock.load(Relaxed);
        // SAFETY: the table's lock. The postmaster cannot wait, and finds it taken only if a backend has died with it.
        !lock.is_null()
            && unsafe {
                if pg_sys::IsUnderPostmaster {
                    pg_sys::LWLockAcquire(lock, mode);
                    return true;
                }
                pg_sys::LWLockConditionalAcquire(lock, mode)
            }
    }

    /// See `Locked::entry`.
    pub fn update<W: Ord>(
        &self,
        key: u64,
        new: impl FnOnce() -> V,
        worth: impl Fn(&V) -> W,
        change: impl FnOnce(&mut V),
    ) {
        self.write().map(|mut map| map.entry(key, new, |value| Some(worth(value))).map(change));
    }

    pub fn list<T>(&self, read: impl Fn(&V) -> T) -> Vec<T> {
        self.read().map_or_else(Vec::new, |map| map.iter().map(|(_, value)| read(value)).collect())
    }

    pub fn clear(&self) {
        let Some(mut map) = self.write() else { return };
        let keys: Vec<u64> = map.iter().map(|(key, _)| key).collect();
        keys.into_iter().for_each(|key| map.remove(key));
    }
}

impl<V> Deref for SavedMap<V> {
    type Target = SharedMap<V>;

    fn deref(&self) -> &SharedMap<V> {
        &self.map
    }
}

impl<V: Copy + Serialize + DeserializeOwned> SavedMap<V> {
    pub const fn new(name: &'static CStr, file: &'static str, capacity: usize) -> Self {
        Self { map: SharedMap::new(name, capacity), file }
    }

    pub fn save(&self) -> io::Result<()> {
        let Some(entries) =
            self.read().map(|map| map.iter().map(|(key, value)| (key, *value)).collect::<Vec<_>>())
        else {
            return Ok(());
        };
        let (mut writer, draft) = (Writer::default(), format!("{}.{}", self.file, std::process::id()));
        writer.value(&entries.len());
        entries.iter().for_each(|entry| writer.value(entry));
        fs::write(&draft, writer.finish()).and_then(|()| fs::rename(&draft, self.file))
    }

    fn load(&self, saved: &[u8]) -> Result<(), Damage> {
        let body = codec::verify(saved)?;
        let mut reader = Reader::new(&body);
        for _ in 0..reader.value::<usize>()? {
            let (key, value) = reader.value()?;
            self.write().map(|mut map| map.insert(key, value).is_some());
        }
        Ok(())
    }
}

impl<V, const IS_EXCLUSIVE: bool> Locked<'_, V, IS_EXCLUSIVE> {
    fn search(&self, key: u64, action: HASHACTION::Type) -> *mut Entry<V> {
        // SAFETY: a table of such keys, under its lock.
        unsafe {
            pg_sys::hash_search(self.0.table.load(Relaxed), (&raw const key).cast(), action, null_mut())
                .cast()
        }
    }

    pub fn get(&self, key: u64) -> Option<&V> {
        // SAFETY: nothing changes an entry while `self` is borrowed.
        unsafe { self.search(key, HASHACTION::HASH_FIND).as_ref() }.map(|entry| &entry.value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (u64, &V)> {
        let mut scan = pg_sys::HASH_SEQ_STATUS::default();
        // SAFETY: as in `get`. The scan is run to its end, as the server requires.
        unsafe {
            pg_sys::hash_seq_init(&mut scan, self.0.table.load(Relaxed));
            let entries =
                std::iter::from_fn(|| pg_sys::hash_seq_search(&mut scan).cast::<Entry<V>>().as_ref());
            entries.map(|entry| (entry.key, &entry.value)).collect::<Vec<_>>().into_iter()
        }
    }
}

impl<V> Locked<'_, V, true> {
    pub fn get_mut(&mut self, key: u64) -> Option<&mut V> {
        // SAFETY: the lock and the borrow are exclusive.
        unsafe { self.search(key, HASHACTION::HASH_FIND).as_mut() }.map(|entry| &mut entry.value)
    }

    /// The entry, which is `new` if there was none. In a full table, those of the least `worth` make room. One that has
    /// no worth stays, and the result is `None` if all do.
    pub fn entry<W: Ord>(
        &mut self,
        key: u64,
        new: impl FnOnce() -> V,
        worth: impl Fn(&V) -> Option<W>,
    ) -> Option<&mut V> {
        if self.get(key).is_some() {
            return self.get_mut(key);
        }
        if self.is_full() {
            let mut ranked: Vec<_> =
                self.iter().filter_map(|(key, value)| Some((worth(value)?, key))).collect();
            ranked.sort_unstable();
            // It takes a pass over all, so room is made for many at once.
            ranked.iter().take(self.0.capacity / 20).for_each(|&(_, key)| self.remove(key));
        }
        self.insert(key, new())
    }

    fn is_full(&self) -> bool {
        // SAFETY: the table, under its lock.
        unsafe { pg_sys::hash_get_num_entries(self.0.table.load(Relaxed)) as usize >= self.0.capacity }
    }

    /// `None` if it is full.
    pub fn insert(&mut self, key: u64, value: V) -> Option<&mut V> {
        let entry = (!self.is_full())
            .then(|| self.search(key, HASHACTION::HASH_ENTER_NULL))
            .filter(|entry| !entry.is_null())?;
        // SAFETY: as in `get_mut`. A new entry has its key, and nothing else.
        unsafe {
            entry.write(Entry { key, value });
            Some(&mut (*entry).value)
        }
    }

    pub fn remove(&mut self, key: u64) {
        self.search(key, HASHACTION::HASH_REMOVE);
    }
}

impl<V, const IS_EXCLUSIVE: bool> Drop for Locked<'_, V, IS_EXCLUSIVE> {
    fn drop(&mut self) {
        // SAFETY: taken for this value. An error has zeroed the count of held interrupts, which the release lowers.
        unsafe {
            pg_sys::InterruptHoldoffCount = pg_sys::InterruptHoldoffCount.max(1);
            pg_sys::LWLockRelease(self.0.lock.load(Relaxed));
        }
    }
}

impl<V: Sync> Region for SharedMap<V> {
    fn request(&self) {
        // SAFETY: called from the hook that is for this.
        unsafe {
            pg_sys::RequestAddinShmemSpace(pg_sys::hash_estimate_size(
                self.capacity as _,
                size_of::<Entry<V>>(),
            ));
            pg_sys::RequestNamedLWLockTranche(self.name.as_ptr(), 1);
        }
    }

    fn attach(&self) {
        let (name, capacity) = (self.name.as_ptr(), self.capacity as _);
        // SAFETY: what `request` has asked for. The postmaster is alone when it makes them.
        unsafe {
            self.table.store(
                pg_sys::ShmemInitHash(name, capacity, capacity, &mut Self::sizes(), Self::FLAGS),
                Relaxed,
            );
            self.lock.store(pg_sys::GetNamedLWLockTranche(name).cast(), Relaxed);
        }
    }
}

impl<V: Copy + Sync + Serialize + DeserializeOwned> Region for SavedMap<V> {
    fn request(&self) {
        self.map.request();
    }

    fn attach(&self) {
        self.map.attach();
        // SAFETY: a region is static.
        unsafe { pg_sys::on_shmem_exit(Some(save_at_exit::<V>), std::ptr::from_ref(self).into()) };
        if let Ok(Err(damage)) = fs::read(self.file).map(|saved| self.load(&saved)) {
            pgrx::log!("cardest ignores the file \"{}\": {damage}", self.file);
        }
    }
}

unsafe extern "C-unwind" fn save_at_exit<V: Copy + Serialize + DeserializeOwned>(
    code: c_int,
    map: pg_sys::Datum,
) {
    // SAFETY: the argument of `attach`. Backends forget the postmaster's callbacks.
    unsafe {
        pg_sys::panic::pgrx_extern_c_guard(|| {
            let map = &*map.cast_mut_ptr::<SavedMap<V>>();
            // After a crash, shared memory cannot be trusted.
            if let Some(Err(error)) = (code == 0).then(|| map.save()) {
                pgrx::log!("cardest could not write the file \"{}\": {error}", map.file);
            }
        })
    }
}
