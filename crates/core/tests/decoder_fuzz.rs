//! Decoders meet blobs with a sound checksum and damaged contents. None may panic, or allocate beyond the
//! blob's size class. `FUZZ_ROUNDS` sets the mutations of each blob, for a longer run.

use cardest_core::codec::{self, checksummed, verify};
use cardest_core::sketch::ColumnSketch;
use cardest_core::synopsis::{Degrees, KeySummary, Manifest, PartId, StoredColumn, StoredRows};
use cardest_core::util::hash::mix;
use memory_tables::{MemoryColumn, MemorySynopsis, MemoryTable, summarize};
use peak_alloc::PeakAlloc;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use std::rc::Rc;

#[global_allocator]
static ALLOCATOR: PeakAlloc = PeakAlloc;

/// A stored byte may widen to a 64-bit value, in a few arrays at once.
const BYTES_PER_BODY_BYTE: usize = 64;
/// The decompressor's own state, and what serde reserves for a list before it has seen the items.
const FIXED_BYTES: usize = 2 << 20;

fn synopsis(sample_rows: usize) -> Rc<MemorySynopsis> {
    let key = MemoryColumn::integers((0..3000).map(|row| (mix(row) % (1 + row % 700)) as i64));
    let text =
        MemoryColumn::Text((0..3000).map(|row| (row % 9 > 0).then(|| format!("w{}", row % 40))).collect());
    let columns = vec![key, text, MemoryColumn::integers((0..3000).map(|row| row % 40 * 7))];
    summarize(&[MemoryTable { columns, keys: vec![(0, vec![0]), (1, vec![1, 2])] }], sample_rows).remove(0)
}

fn mutated(body: &[u8], random: &mut SmallRng) -> Vec<u8> {
    /// In bincode, these start a length of 2, 4 and 8 bytes.
    const LONG_LENGTHS: [u8; 3] = [251, 252, 253];
    let mut body = body.to_vec();
    for _ in 0..random.random_range(1..4) {
        // Lengths and counts crowd at the start.
        let span = if random.random() { body.len() } else { body.len().min(32) };
        let at = random.random_range(0..=span);
        let end = body.len().min(at + random.random_range(1..10));
        match random.random_range(0..7) {
            0 => body.truncate(at),
            1 => drop(body.drain(at..end)),
            2 => body[at..end].fill(0),
            3 => body[at..end].fill(255),
            4 => drop(body.splice(
                at..end.min(at + 1),
                [LONG_LENGTHS[random.random_range(0..3)]].into_iter().chain(random.random::<[u8; 8]>()),
            )),
            _ => body[at..end.min(at + 1)].fill(random.random()),
        }
    }
    body
}

fn decodes(manifest: &Manifest, part: PartId, blob: &[u8]) -> bool {
    match part {
        PartId::Rows => StoredRows::decode(blob, manifest.sampled_rows, manifest.is_whole()).is_ok(),
        PartId::Column(id) => {
            StoredColumn::decode(blob, manifest.column(id).unwrap().kind, manifest.sampled_rows).is_ok()
        }
        PartId::Degrees(_) => Degrees::decode(blob).is_ok(),
        PartId::KeySummary(_) => KeySummary::decode(blob).is_ok(),
        PartId::Sketch(_) => ColumnSketch::decode(blob).is_ok(),
        PartId::Addendum => unreachable!("only the host writes and reads it"),
    }
}

/// Whatever decodes must also be safe to lay out and index.
fn index(synopsis: MemorySynopsis) {
    let Some(table) = Rc::new(synopsis).open() else { return };
    for column in &table.manifest.columns {
        table.codebook(column.id).map(|codebook| codebook.positions());
        table.value_index(column.id);
    }
    table.manifest.keys.iter().for_each(|key| drop(table.key_index(&key.columns)));
}

fn within_size_class<T>(body_bytes: usize, decode: impl FnOnce() -> T) -> T {
    ALLOCATOR.reset_peak_usage();
    let before = ALLOCATOR.current_usage();
    let decoded = decode();
    let used = ALLOCATOR.peak_usage().saturating_sub(before);
    assert!(
        used <= FIXED_BYTES + BYTES_PER_BODY_BYTE * body_bytes,
        "{used} bytes for a body of {body_bytes}"
    );
    decoded
}

/// One test, since the allocator counts for all threads.
#[test]
fn damaged_blobs_are_refused_or_harmless() {
    let rounds = std::env::var("FUZZ_ROUNDS").map_or(300, |rounds| rounds.parse().unwrap());
    let mut random = SmallRng::seed_from_u64(1);
    let (mut accepted, mut refused) = (0, 0);
    for original in [synopsis(20), synopsis(400), synopsis(3000)] {
        for (&part, blob) in &original.parts {
            let body = verify(blob).unwrap();
            for _ in 0..rounds {
                let body = mutated(&body, &mut random);
                let blob = checksummed(&body);
                if !within_size_class(body.len(), || decodes(&original.manifest, part, &blob)) {
                    refused += 1;
                    continue;
                }
                accepted += 1;
                if !matches!(part, PartId::KeySummary(_) | PartId::Sketch(_)) {
                    let mut damaged = MemorySynopsis::clone(&original);
                    damaged.parts.insert(part, blob);
                    index(damaged);
                }
            }
        }
        let body = verify(&codec::encode(&original.manifest)).unwrap();
        for _ in 0..rounds {
            let blob = checksummed(&mutated(&body, &mut random));
            let manifest = within_size_class(body.len(), || codec::decode::<Manifest>(&blob));
            if let Some(manifest) = manifest.ok().filter(|manifest| manifest.validate().is_ok()) {
                index(MemorySynopsis { manifest, ..MemorySynopsis::clone(&original) });
            }
        }
    }
    assert!(accepted > rounds && refused > rounds, "{accepted} accepted, {refused} refused");

    // The envelope itself, claiming any length under a checksum that fits.
    let blob = checksummed(&[7; 1000]);
    for _ in 0..rounds {
        let mut blob = [&blob[..8], &mutated(&blob[8..], &mut random)].concat();
        let checksum = crc32fast::hash(&blob[8..]);
        blob[4..8].copy_from_slice(&checksum.to_le_bytes());
        within_size_class(blob.len(), || drop(verify(&blob)));
    }
}
