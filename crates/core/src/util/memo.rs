//! Counts kept from one statement to the next.
//!
//! A name holds all that its count depends on, the analyses of its tables included. So a remembered count is
//! the one that would be made anew, and nothing ever has to be invalidated.

use bytemuck::Pod;
use std::cell::RefCell;

/// Some 25 counts go into a statement, so this serves about a thousand statements, in 1.5 MB.
const ENTRIES: usize = 1 << 15;
/// A name may lie in any of this many neighbouring entries, of which the oldest makes room.
const WAYS: usize = 4;
const WORDS: usize = 5;

thread_local! {
    /// Each entry is a name, or zero, and then the value. Pages of zeros take no memory.
    static MEMO: RefCell<Vec<[u64; 1 + WORDS]>> = RefCell::new(vec![[0; 1 + WORDS]; ENTRIES]);
}

/// What `count` gave for `name` before, or else gives now. A failure may be passing, and is not kept.
pub fn remembered<T: Pod>(name: u64, count: impl FnOnce() -> Option<T>) -> Option<T> {
    let (name, start) = (name | 1, (name >> 32) as usize % (ENTRIES / WAYS) * WAYS);
    let known =
        MEMO.with_borrow(|memo| memo[start..start + WAYS].iter().copied().find(|entry| entry[0] == name));
    if let Some(entry) = known {
        return Some(bytemuck::pod_read_unaligned(&bytemuck::bytes_of(&entry)[8..8 + size_of::<T>()]));
    }
    let (value, mut entry) = (count()?, [name; 1 + WORDS]);
    bytemuck::bytes_of_mut(&mut entry)[8..8 + size_of::<T>()].copy_from_slice(bytemuck::bytes_of(&value));
    MEMO.with_borrow_mut(|memo| {
        memo[start..start + WAYS].rotate_right(1);
        memo[start] = entry;
    });
    Some(value)
}

/// A name for a sequence of numbers.
pub fn name_of(numbers: impl IntoIterator<Item = u64>) -> u64 {
    numbers.into_iter().fold(1, |name, number| super::hash::mix(name.rotate_left(23) ^ number))
}
