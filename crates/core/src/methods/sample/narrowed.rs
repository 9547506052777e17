//! The message that a filtered relation sends along a key: its passing rows, grouped by slot.

use crate::synopsis::KeyIndex;
use crate::util::bitmap::Bitmap;

/// Small enough to stay in the processor's cache, where the full index is not.
pub struct Narrowed {
    /// For each 64 slots: which have a passing row, and how many earlier slots do.
    occupied: Vec<(u64, u32)>,
    starts: Vec<u32>,
    pub rows: Vec<u32>,
}

impl Narrowed {
    pub fn new(index: &KeyIndex, passing: &Bitmap) -> Self {
        let (slot_of_row, absent) = (index.slot_of_row(), index.absent());
        let mut entries: Vec<(u32, u32)> = passing.ones().map(|row| (0, row as u32)).collect();
        entries.iter_mut().for_each(|entry| entry.0 = slot_of_row.at(entry.1));
        entries.retain(|entry| entry.0 != absent);
        let mut occupied = vec![(0u64, 0u32); (index.keys() + 2).div_ceil(64)];
        entries.iter().for_each(|&(slot, _)| occupied[slot as usize / 64].0 |= 1 << (slot % 64));
        let mut keys = 0;
        for (word, before) in &mut occupied {
            *before = keys;
            keys += if *word == 0 { 0 } else { word.count_ones() };
        }
        let mut narrowed = Self { occupied, starts: Vec::new(), rows: vec![0; entries.len()] };
        // Shifted by one while rows are placed, which leaves each entry at its key's start.
        let mut starts = vec![0u32; keys as usize + 2];
        entries.iter_mut().for_each(|entry| entry.0 = narrowed.rank(entry.0).0);
        entries.iter().for_each(|entry| starts[entry.0 as usize + 2] += 1);
        (1..starts.len()).for_each(|key| starts[key] += starts[key - 1]);
        for &(key, row) in &entries {
            narrowed.rows[starts[key as usize + 1] as usize] = row;
            starts[key as usize + 1] += 1;
        }
        narrowed.starts = starts;
        narrowed
    }

    /// How many earlier slots have a passing row, and 1 if this one has.
    #[inline]
    fn rank(&self, slot: u32) -> (u32, u32) {
        let (word, before) = self.occupied[slot as usize / 64];
        (before + (word & ((1 << (slot % 64)) - 1)).count_ones(), (word >> (slot % 64)) as u32 & 1)
    }

    /// The start and the length of a slot's entries in `rows`.
    #[inline]
    pub fn span(&self, slot: u32) -> (u32, u32) {
        let (key, present) = self.rank(slot);
        let start = self.starts[key as usize];
        (start, self.starts[(key + present) as usize] - start)
    }
}
