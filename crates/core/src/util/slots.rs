//! Counters that many processes update without a lock, in memory of a fixed size.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU64};

/// A name may lie in any of this many neighbouring slots.
const WAYS: usize = 8;
const EMPTY: u64 = 0;
/// A slot that is being given to another name.
const CHANGING: u64 = 2;

/// A value that is made of atomics, and so can be changed through any reference.
pub trait Tally: Default {
    /// Where a slot must make room, the one with the least weight does.
    fn weight(&self) -> u64;
    fn clear(&self);
}

/// Nothing here waits. The price is that an update is dropped, or goes to the newcomer, if its slot is given away at
/// that very moment.
pub struct Slots<T, const COUNT: usize>([(AtomicU64, T); COUNT]);

impl<T: Tally, const COUNT: usize> Default for Slots<T, COUNT> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Default::default()))
    }
}

impl<T: Tally, const COUNT: usize> Slots<T, COUNT> {
    fn ways(&self, hash: u64) -> impl Iterator<Item = &(AtomicU64, T)> {
        (0..WAYS).map(move |way| &self.0[((hash >> 32) as usize + way) % COUNT])
    }

    pub fn find(&self, hash: u64) -> Option<&T> {
        Some(&self.ways(hash).find(|slot| slot.0.load(Acquire) == hash | 1)?.1)
    }

    /// The same, or else a cleared slot that `label` has described.
    pub fn claim(&self, hash: u64, label: impl FnOnce(&T)) -> Option<&T> {
        if let Some(found) = self.find(hash) {
            return Some(found);
        }
        // Another process may be making room for this very name.
        let named = self.ways(hash).map(|slot| (slot.0.load(Acquire), slot));
        let (before, (name, value)) =
            named.min_by_key(|(name, slot)| (*name != CHANGING, *name != EMPTY, slot.1.weight()))?;
        if before == CHANGING
            || self.find(hash).is_some()
            || name.compare_exchange(before, CHANGING, Acquire, Relaxed).is_err()
        {
            return self.find(hash);
        }
        value.clear();
        label(value);
        name.store(hash | 1, Release);
        Some(value)
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().filter(|slot| slot.0.load(Acquire) & 1 == 1).map(|slot| &slot.1)
    }

    pub fn clear(&self) {
        self.0.iter().for_each(|slot| slot.0.store(EMPTY, Release));
    }
}

/// The start of a text.
pub struct Label<const BYTES: usize>([AtomicU8; BYTES]);

impl<const BYTES: usize> Default for Label<BYTES> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| AtomicU8::new(0)))
    }
}

impl<const BYTES: usize> Label<BYTES> {
    pub fn set(&self, text: &str) {
        let bytes = text[..text.floor_char_boundary(BYTES)].bytes().chain(std::iter::repeat(0));
        self.0.iter().zip(bytes).for_each(|(position, byte)| position.store(byte, Relaxed));
    }

    pub fn get(&self) -> String {
        let bytes: Vec<u8> =
            self.0.iter().map(|byte| byte.load(Relaxed)).take_while(|&byte| byte != 0).collect();
        String::from_utf8_lossy(&bytes).into_owned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::util::hash::mix;

    impl Tally for AtomicU64 {
        fn weight(&self) -> u64 {
            self.load(Relaxed)
        }

        fn clear(&self) {
            self.store(0, Relaxed);
        }
    }

    #[test]
    fn frequent_names_outlast_any_number_of_rare_ones() {
        let slots = Slots::<AtomicU64, 64>::default();
        let count = |name: u64| slots.claim(mix(name), |_| ()).unwrap().fetch_add(1, Relaxed);
        for round in 0..1000 {
            for name in [1, 1, 2, 2, 1000 + round] {
                count(name);
            }
        }
        assert_eq!([1, 2].map(|name| slots.find(mix(name)).unwrap().weight()), [2000; 2]);
        assert_eq!(slots.iter().count(), 64);
        slots.clear();
        assert_eq!((count(1), slots.iter().count()), (0, 1));
    }

    #[test]
    fn a_label_is_cut_between_letters() {
        let label = Label::<4>::default();
        label.set("café");
        assert_eq!(label.get(), "caf");
    }
}
