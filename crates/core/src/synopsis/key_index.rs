//! The sampled rows of a table, grouped by a join key.

use super::imputation::{Imputation, ImputationBuilder};
use super::{Degrees, RowOrder};
use crate::util::frame::{Array, Buffer, FrameReader, FrameWriter};
use crate::util::hash::{HASH_BITS, HASH_RANGE, sort_uniform};
use std::ops::Range;

/// A key that is not among so many has less than a thirtieth of the sampled rows.
const HEAVY_KEYS: usize = 32;

/// Each key that has sampled rows or a known degree takes a slot, in the order of the hashes. Two more
/// slots follow, both without rows: `absent` and `unknown`.
pub struct KeyIndex {
    /// Tells this index from that of any other key, table or analysis.
    pub fingerprint: u64,
    /// Keys with a smaller hash and no slot are not in the table.
    pub known_below: u64,
    /// Present unless the table is whole.
    pub imputation: Option<Imputation>,
    keys: u32,
    hashes: Array<u64>,
    /// The first slot for each value of a hash's top bits.
    directory: Array<u32>,
    slot_of_row: Array<u32>,
    starts: Array<u32>,
    rows: Array<u32>,
    heavy_slots: Array<u32>,
}

impl KeyIndex {
    /// The number of slots that hold a key.
    pub fn keys(&self) -> usize {
        self.keys as usize
    }

    /// The slot of NULL, and of keys that the table is known not to have.
    pub fn absent(&self) -> u32 {
        self.keys
    }

    /// The slot of keys on which the synopsis is silent.
    pub fn unknown(&self) -> u32 {
        self.keys + 1
    }

    /// The hash of each slot's key, ascending.
    pub fn hashes(&self) -> &[u64] {
        &self.hashes
    }

    /// The hashes of the keys with the most sampled rows.
    pub fn heavy_keys(&self) -> impl Iterator<Item = u64> {
        self.heavy_slots.iter().map(|&slot| self.hashes[slot as usize])
    }

    pub fn slot_of_row(&self) -> &[u32] {
        &self.slot_of_row
    }

    /// Where each slot's rows start in `rows`, and a last entry for the end.
    pub fn starts(&self) -> &[u32] {
        &self.starts
    }

    /// The sampled rows that have a key: by slot, and in priority order within one.
    pub fn rows(&self) -> &[u32] {
        &self.rows
    }

    pub fn range(&self, slot: u32) -> Range<usize> {
        let starts = self.starts();
        starts[slot as usize] as usize..starts[slot as usize + 1] as usize
    }

    pub fn rows_of(&self, slot: u32) -> &[u32] {
        &self.rows[self.range(slot)]
    }

    /// The key's rows in the table: exact for a whole table, and for a key whose degree was counted.
    pub fn degree(&self, slot: u32) -> f64 {
        match &self.imputation {
            None => self.range(slot).len() as f64,
            Some(imputation) => imputation.degree(slot).into(),
        }
    }

    /// A function from a key's hash to its slot.
    pub fn finder(&self) -> impl Fn(u64) -> u32 {
        let (hashes, directory) = (self.hashes(), &*self.directory);
        let shift = HASH_BITS - (directory.len() - 1).trailing_zeros();
        let (absent, known_below) = (self.absent(), self.known_below);
        move |hash| {
            let bucket = (hash >> shift) as usize;
            let found =
                (directory[bucket]..directory[bucket + 1]).find(|&slot| hashes[slot as usize] == hash);
            found.unwrap_or(absent + u32::from(hash >= known_below))
        }
    }

    /// The same for many keys, of which NULL has no hash. Each stage is a loop of its own, so that its cache misses overlap.
    pub fn find_all(&self, hashes: &[Option<u64>]) -> Vec<u32> {
        let (known, directory) = (self.hashes(), &*self.directory);
        let shift = HASH_BITS - (directory.len() - 1).trailing_zeros();
        let starts: Vec<u32> =
            hashes.iter().map(|hash| directory[(hash.unwrap_or(0) >> shift) as usize]).collect();
        std::hint::black_box(
            starts.iter().filter_map(|&start| known.get(start as usize)).fold(0, |all, hash| all ^ hash),
        );
        let find = self.finder();
        hashes.iter().map(|hash| hash.map_or(self.absent(), &find)).collect()
    }

    pub fn find(&self, hash: u64) -> u32 {
        self.finder()(hash)
    }

    /// Lays out the index of `row_hashes`. `degrees` are those of the whole table, if it is not all here.
    pub(super) fn build(row_hashes: &[Option<u64>], order: &RowOrder, degrees: Option<&Degrees>) -> Buffer {
        let mut keyed: Vec<(u64, u32)> =
            row_hashes.iter().enumerate().filter_map(|(row, hash)| Some(((*hash)?, row as u32))).collect();
        sort_uniform(&mut keyed, HASH_RANGE, |entry| entry.0);
        let rows: Vec<u32> = keyed.iter().map(|entry| entry.1).collect();

        let (mut hashes, mut starts) = (Vec::new(), vec![0u32]);
        let mut imputation =
            (!order.weights().is_empty()).then(|| ImputationBuilder::new(order.weights(), degrees));
        let mut add_slot = |hash: u64, sampled: usize, degree: Option<u64>| {
            let start = starts[hashes.len()] as usize;
            hashes.push(hash);
            starts.push((start + sampled) as u32);
            if let Some(imputation) = &mut imputation {
                imputation.add_key(&rows[start..start + sampled], degree);
            }
        };
        let mut known = degrees.into_iter().flat_map(Degrees::known).peekable();
        for group in keyed.chunk_by(|a, b| a.0 == b.0) {
            while let Some((hash, degree)) = known.next_if(|key| key.0 < group[0].0) {
                add_slot(hash, 0, Some(degree));
            }
            add_slot(group[0].0, group.len(), known.next_if(|key| key.0 == group[0].0).map(|key| key.1));
        }
        known.for_each(|(hash, degree)| add_slot(hash, 0, Some(degree)));
        starts.extend([rows.len() as u32; 2]);

        let mut slot_of_row = vec![hashes.len() as u32; row_hashes.len()];
        for (slot, range) in starts.windows(2).enumerate() {
            rows[range[0] as usize..range[1] as usize]
                .iter()
                .for_each(|&row| slot_of_row[row as usize] = slot as u32);
        }
        let sampled = |&slot: &u32| std::cmp::Reverse(starts[slot as usize + 1] - starts[slot as usize]);
        let mut heavy_slots: Vec<u32> = (0..hashes.len() as u32).filter(|slot| sampled(slot).0 > 1).collect();
        if heavy_slots.len() > HEAVY_KEYS {
            heavy_slots.select_nth_unstable_by_key(HEAVY_KEYS, sampled);
            heavy_slots.truncate(HEAVY_KEYS);
        }
        let frame = FrameWriter::default()
            .scalar(degrees.map_or(HASH_RANGE, Degrees::known_below))
            .array(&hashes)
            .array(&directory(&hashes))
            .array(&slot_of_row)
            .array(&starts)
            .array(&rows)
            .array(&heavy_slots);
        match imputation {
            Some(imputation) => imputation.write(frame).finish(),
            None => frame.finish(),
        }
    }

    pub(super) fn open(fingerprint: u64, frame: Buffer) -> Option<Self> {
        let mut frame = FrameReader::new(frame);
        let known_below = frame.scalar()?;
        let hashes = frame.array::<u64>()?;
        Some(Self {
            fingerprint,
            known_below,
            keys: hashes.len() as u32,
            hashes,
            directory: frame.array()?,
            slot_of_row: frame.array()?,
            starts: frame.array()?,
            rows: frame.array()?,
            heavy_slots: frame.array()?,
            imputation: Imputation::read(&mut frame),
        })
    }
}

fn directory(hashes: &[u64]) -> Vec<u32> {
    // The two to four hashes of a bucket mostly lie in one cache line.
    let buckets = (hashes.len() / 4).next_power_of_two();
    let shift = HASH_BITS - buckets.trailing_zeros();
    let mut directory = vec![0; buckets + 1];
    hashes.iter().for_each(|hash| directory[(hash >> shift) as usize + 1] += 1);
    (0..buckets).for_each(|bucket| directory[bucket + 1] += directory[bucket]);
    directory
}
