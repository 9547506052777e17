//! The sampled rows of a table, grouped by a join key.

use super::imputation::{Imputation, ImputationBuilder};
use super::{Degrees, RowOrder};
use crate::util::frame::{Array, Buffer, FrameReader, FrameWriter};
use crate::util::hash::{HASH_BITS, HASH_RANGE, sort_uniform};
use crate::util::packed::{Blocks, Integers, Packed};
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
    /// The slots that have such a hash, which are the first.
    pub known_slots: u32,
    /// Present unless the table is whole.
    pub imputation: Option<Imputation>,
    keys: u32,
    hashes: Packed<u64>,
    /// The first slot for each value of a hash's top bits.
    directory: Packed<u32>,
    slot_of_row: Packed<u32>,
    starts: Packed<u32>,
    rows: Packed<u32>,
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
    pub fn hashes(&self) -> Integers<'_, u64> {
        self.hashes.view()
    }

    /// The hashes of the keys with the most sampled rows.
    pub fn heavy_keys(&self) -> impl Iterator<Item = u64> {
        self.heavy_slots.iter().map(|&slot| self.hashes().at(slot))
    }

    pub fn slot_of_row(&self) -> Integers<'_, u32> {
        self.slot_of_row.view()
    }

    /// Where each slot's rows start in `rows`, and a last entry for the end.
    pub fn starts(&self) -> Integers<'_, u32> {
        self.starts.view()
    }

    /// The sampled rows that have a key: by slot, and in priority order within one.
    pub fn rows(&self) -> Integers<'_, u32> {
        self.rows.view()
    }

    pub fn range(&self, slot: u32) -> Range<u32> {
        let starts = self.starts();
        starts.at(slot)..starts.at(slot + 1)
    }

    pub fn ranges(&self, slots: &[u32]) -> Vec<Range<u32>> {
        let starts = self.starts();
        let end = |(start, slot): (u32, &u32)| start..starts.at(slot + 1);
        starts.gather(slots).into_iter().zip(slots).map(end).collect()
    }

    pub fn rows_of(&self, slot: u32) -> impl ExactSizeIterator<Item = u32> + Clone {
        self.rows().range(self.range(slot))
    }

    /// The key's rows in the table: exact for a whole table, and for a key whose degree was counted.
    pub fn degree(&self, slot: u32) -> f64 {
        let sampled = || self.range(slot).len();
        self.imputation.as_ref().map_or_else(|| sampled() as f64, |all| all.degree(slot, sampled).into())
    }

    /// A function from a key's hash to the slots that may have it.
    fn buckets(&self) -> impl Fn(u64) -> Range<u32> {
        let directory = self.directory.view();
        let shift = HASH_BITS - (directory.len() - 1).trailing_zeros();
        move |hash| directory.at((hash >> shift) as u32)..directory.at((hash >> shift) as u32 + 1)
    }

    #[inline]
    fn find_among(&self, hashes: Integers<u64>, mut slots: Range<u32>, hash: u64) -> u32 {
        let found = slots.find(|&slot| hashes.at(slot) == hash);
        found.unwrap_or(self.absent() + u32::from(hash >= self.known_below))
    }

    /// A function from a key's hash to its slot.
    pub fn finder(&self) -> impl Fn(u64) -> u32 {
        let (hashes, bucket) = (self.hashes(), self.buckets());
        move |hash| self.find_among(hashes, bucket(hash), hash)
    }

    /// The same for many keys, of which NULL has no hash. Each stage is a loop of its own, so that its cache misses overlap.
    pub fn find_all(&self, sought: &[Option<u64>]) -> Vec<u32> {
        let (hashes, bucket) = (self.hashes(), self.buckets());
        let buckets: Vec<Range<u32>> = sought.iter().map(|hash| bucket(hash.unwrap_or(0))).collect();
        std::hint::black_box(buckets.iter().fold(0, |all, slots| all ^ hashes.get(slots.start).unwrap_or(0)));
        let find = |(hash, slots): (&Option<u64>, _)| Some(self.find_among(hashes, slots, (*hash)?));
        sought.iter().zip(buckets).map(|key| find(key).unwrap_or(self.absent())).collect()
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
        let known_below = degrees.map_or(HASH_RANGE, Degrees::known_below);
        let frame = FrameWriter::default()
            .scalar(known_below)
            .scalar(hashes.partition_point(|&hash| hash < known_below) as u32)
            .packed(&hashes, Blocks::Many)
            .packed(&directory(&hashes), Blocks::Many)
            .packed(&slot_of_row, Blocks::One)
            .packed(&starts, Blocks::Many)
            .packed(&rows, Blocks::One)
            .array(&heavy_slots);
        match imputation {
            Some(imputation) => imputation.write(frame).finish(),
            None => frame.finish(),
        }
    }

    pub(super) fn open(fingerprint: u64, frame: Buffer) -> Option<Self> {
        let mut frame = FrameReader::new(frame);
        let (known_below, known_slots) = (frame.scalar()?, frame.scalar()?);
        let hashes = frame.packed::<u64>()?;
        Some(Self {
            fingerprint,
            known_below,
            known_slots,
            keys: hashes.view().len() as u32,
            hashes,
            directory: frame.packed()?,
            slot_of_row: frame.packed()?,
            starts: frame.packed()?,
            rows: frame.packed()?,
            heavy_slots: frame.array()?,
            imputation: Imputation::read(&mut frame),
        })
    }
}

fn directory(hashes: &[u64]) -> Vec<u32> {
    // With one or two hashes in a bucket, a search mostly ends at the first, and the directory adds a fifth to them.
    let buckets = (hashes.len() / 2).next_power_of_two();
    let shift = HASH_BITS - buckets.trailing_zeros();
    let mut directory = vec![0; buckets + 1];
    hashes.iter().for_each(|hash| directory[(hash >> shift) as usize + 1] += 1);
    (0..buckets).for_each(|bucket| directory[bucket + 1] += directory[bucket]);
    directory
}
