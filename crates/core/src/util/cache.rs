//! Results that a connection keeps from one statement to the next.
//!
//! A result is filed under the hash of the inputs of the function that made it. That function must capture nothing,
//! which the compiler checks, so a key cannot be incomplete. A table hashes as the version of its synopsis. Hence a kept
//! result is the one that would be made anew, and nothing ever has to be invalidated.

use super::hash::{Map, mix};
use bytemuck::Pod;
use std::any::Any;
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::hash::{Hash, Hasher};
use std::panic::Location;
use std::rc::Rc;

/// The counts of one generation: all that a hash table of 800 kB holds. Some 25 go into a statement.
const COUNTS: usize = 14_336;
const WORDS: usize = 5;
/// The larger results of a few dozen statements, within a third of the 3 MB that a connection may keep.
const MAX_VALUES: usize = 128;
const MAX_BYTES: usize = 1 << 20;

#[derive(Clone)]
struct Entry {
    key: u64,
    bytes: usize,
    value: Rc<dyn Any>,
}

thread_local! {
    /// The newer generation, and the one that goes when that is full.
    static KEPT_COUNTS: RefCell<[Map<u64, [u64; WORDS]>; 2]> = RefCell::default();
    static MISSING_INPUTS: Cell<u64> = const { Cell::new(0) };
    /// The one used last comes first.
    static KEPT_VALUES: RefCell<VecDeque<Entry>> = RefCell::default();
}

/// What `count` gave for these inputs before, or else gives now. A failure may be passing, and is not kept.
#[track_caller]
pub fn cached_count<I: Hash, T: Pod, F: FnOnce(I) -> Option<T>>(inputs: I, count: F) -> Option<T> {
    let key = key_of_call::<F>(&inputs);
    let known = KEPT_COUNTS.with_borrow(|kept| kept.iter().find_map(|counts| counts.get(&key).copied()));
    if let Some(words) = known {
        return Some(bytemuck::pod_read_unaligned(&bytemuck::bytes_of(&words)[..size_of::<T>()]));
    }
    unless_input_is_missing(|| count(inputs), |value| keep_count(key, bytemuck::bytes_of(value)))
}

fn keep_count(key: u64, count: &[u8]) {
    let mut words = [0; WORDS];
    bytemuck::bytes_of_mut(&mut words)[..count.len()].copy_from_slice(count);
    KEPT_COUNTS.with_borrow_mut(|[newer, older]| {
        if newer.len() == COUNTS {
            *older = std::mem::take(newer);
        }
        newer.insert(key, words);
    });
}

/// The same for a larger result. `make` returns it with about its size in bytes.
#[track_caller]
pub fn cached<I: Hash, T: 'static, F: FnOnce(I) -> Option<(T, usize)>>(inputs: I, make: F) -> Option<Rc<T>> {
    let key = key_of_call::<F>(&inputs);
    let kept =
        KEPT_VALUES.with_borrow_mut(|kept| kept.remove(kept.iter().position(|entry| entry.key == key)?));
    let entry =
        || kept.or_else(|| make(inputs).map(|(value, bytes)| Entry { key, bytes, value: Rc::new(value) }));
    unless_input_is_missing(entry, |entry| {
        KEPT_VALUES.with_borrow_mut(|kept| {
            kept.push_front(entry.clone());
            let mut bytes = 0;
            let fitting = kept.iter().take(MAX_VALUES).take_while(|entry| {
                bytes += entry.bytes;
                bytes <= MAX_BYTES
            });
            kept.truncate(fitting.count());
        })
    })?
    .value
    .downcast()
    .ok()
}

/// Tells that a part of a synopsis cannot be had now. What is made without it must not be kept.
pub fn note_missing_input<T>() -> Option<T> {
    MISSING_INPUTS.set(MISSING_INPUTS.get() + 1);
    None
}

/// Gives what `make` does, and has `keep` keep it unless `note_missing_input` was called meanwhile.
pub fn unless_input_is_missing<T>(make: impl FnOnce() -> Option<T>, keep: impl FnOnce(&T)) -> Option<T> {
    let before = MISSING_INPUTS.get();
    make().inspect(|made| {
        if MISSING_INPUTS.get() == before {
            keep(made)
        }
    })
}

#[track_caller]
fn key_of_call<F>(inputs: &impl Hash) -> u64 {
    const { assert!(size_of::<F>() == 0, "a cached function takes all that it reads as its inputs") };
    key_of(&(Location::caller(), inputs))
}

/// The same in every connection, unlike the hash of a `Map`.
pub fn key_of(value: &impl Hash) -> u64 {
    let mut hasher = KeyHasher(1);
    value.hash(&mut hasher);
    hasher.0
}

/// A key that no other has, for what may give another result the next time.
pub fn unique_key() -> u64 {
    thread_local!(static TAKEN: Cell<u64> = const { Cell::new(0) });
    TAKEN.replace(TAKEN.get() + 1)
}

/// An input that cannot be hashed itself, with a key that covers all that it gives.
pub struct Keyed<T>(pub u64, pub T);

impl<T> Hash for Keyed<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

pub fn keyed(number: f64) -> Keyed<f64> {
    Keyed(number.to_bits(), number)
}

struct KeyHasher(u64);

impl Hasher for KeyHasher {
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, bytes: &[u8]) {
        self.write_u64(xxhash_rust::xxh3::xxh3_64(bytes));
    }

    fn write_u64(&mut self, number: u64) {
        self.0 = mix(self.0.rotate_left(23) ^ number);
    }

    fn write_usize(&mut self, number: usize) {
        self.write_u64(number as u64);
    }
}
