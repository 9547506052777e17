//! The stored form of every blob: a versioned, checksummed envelope around a compressed body.

use serde::Serialize;
use serde::de::DeserializeOwned;
use std::cell::RefCell;
use zstd::zstd_safe::{self, DCtx};

pub const FORMAT_VERSION: u16 = 1;
const MAGIC: [u8; 2] = *b"CE";
/// Magic, version, checksum of all that follows, body length, compressed length.
const HEADER_BYTES: usize = 16;
/// Blobs are padded to at least 1/256 of their body, so a small blob cannot claim a huge allocation.
const MAX_EXPANSION: usize = 256;
const COMPRESSION_LEVEL: i32 = 1;
/// Serialized metadata is small; bulk data goes through `Writer::integers`.
const MAX_METADATA_BYTES: usize = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Damage {
    #[error("it has format version {0}, and this build reads version {FORMAT_VERSION}")]
    UnknownVersion(u16),
    #[error("its checksum does not match")]
    Checksum,
    #[error("its contents are malformed")]
    Malformed,
    #[error("a part of it is missing")]
    Missing,
    #[error("a page of its storage is damaged")]
    Storage,
}

thread_local! {
    /// A new one asks the processor for its features, which in a virtual machine takes longer than a small blob.
    static DECOMPRESSOR: RefCell<DCtx<'static>> = RefCell::new(DCtx::try_create().unwrap_or_else(|| out_of_memory()));
}

/// Does the setup of a first `verify`, for a process whose children would each repeat it.
pub fn warm_up() {
    drop(verify(&checksummed(&[])));
}

/// Reports a failed allocation of zstd's as Rust does one of its own. zstd does not tell the size.
fn out_of_memory() -> ! {
    std::alloc::handle_alloc_error(std::alloc::Layout::new::<DCtx>())
}

/// Fails as malformed unless `condition` holds.
pub fn ensure(condition: bool) -> Result<(), Damage> {
    if condition { Ok(()) } else { Err(Damage::Malformed) }
}

pub fn checksummed(body: &[u8]) -> Vec<u8> {
    let mut compressed = Vec::with_capacity(zstd_safe::compress_bound(body.len()));
    // With room for any result, only the compressor's own allocations can fail.
    zstd_safe::compress(&mut compressed, body, COMPRESSION_LEVEL).unwrap_or_else(|_| out_of_memory());
    let mut blob = Vec::with_capacity(HEADER_BYTES + compressed.len());
    blob.extend(MAGIC);
    blob.extend(FORMAT_VERSION.to_le_bytes());
    blob.extend([0; 4]);
    blob.extend((body.len() as u32).to_le_bytes());
    blob.extend((compressed.len() as u32).to_le_bytes());
    blob.extend(compressed);
    blob.resize(blob.len().max(body.len().div_ceil(MAX_EXPANSION)), 0);
    let checksum = crc32fast::hash(&blob[8..]);
    blob[4..8].copy_from_slice(&checksum.to_le_bytes());
    blob
}

pub fn verify(blob: &[u8]) -> Result<Vec<u8>, Damage> {
    ensure(blob.len() >= HEADER_BYTES && blob[..2] == MAGIC)?;
    let version = u16::from_le_bytes([blob[2], blob[3]]);
    if version != FORMAT_VERSION {
        return Err(Damage::UnknownVersion(version));
    }
    let field = |at: usize| u32::from_le_bytes([blob[at], blob[at + 1], blob[at + 2], blob[at + 3]]);
    if field(4) != crc32fast::hash(&blob[8..]) {
        return Err(Damage::Checksum);
    }
    let length = field(8) as usize;
    ensure(length <= blob.len() * MAX_EXPANSION)?;
    let compressed = blob[HEADER_BYTES..].get(..field(12) as usize).ok_or(Damage::Malformed)?;
    let mut body = Vec::with_capacity(length);
    let written = DECOMPRESSOR.with_borrow_mut(|decompressor| decompressor.decompress(&mut body, compressed));
    ensure(written == Ok(length))?;
    Ok(body)
}

/// One small serializable value, with its checksum.
pub fn encode<T: Serialize>(value: &T) -> Vec<u8> {
    let mut writer = Writer::default();
    writer.value(value);
    writer.finish()
}

pub fn decode<T: DeserializeOwned>(blob: &[u8]) -> Result<T, Damage> {
    Reader::new(&verify(blob)?).value()
}

/// Builds a body from metadata, byte strings and integer arrays.
#[derive(Default)]
pub struct Writer {
    body: Vec<u8>,
}

impl Writer {
    /// Neither compressed nor checksummed.
    pub fn body(&self) -> &[u8] {
        &self.body
    }

    pub fn value<T: Serialize>(&mut self, value: &T) {
        bincode::serde::encode_into_std_write(value, &mut self.body, bincode::config::standard())
            .expect("serialization into memory");
    }

    pub fn bytes(&mut self, bytes: &[u8]) {
        self.value(&bytes.len());
        self.body.extend(bytes);
    }

    /// Writes the first byte of every value, then the second, and so on: like bytes compress together.
    pub fn integers<T: Copy + Into<u64>>(&mut self, values: &[T]) {
        let all_bits = values.iter().fold(1u64, |bits, &value| bits | value.into());
        let width = all_bits.ilog2() / 8 + 1;
        self.value(&(values.len(), width));
        for plane in 0..width {
            self.body.extend(values.iter().map(|&value| (value.into() >> (8 * plane)) as u8));
        }
    }

    /// Writes ascending values as their gaps, in units of the gaps' common divisor.
    pub fn ascending(&mut self, values: &[i64]) {
        let unit = unit_of(values);
        self.value(&(values.first(), unit));
        self.integers(&gaps(values).map(|gap| gap / unit).collect::<Vec<_>>());
    }

    pub fn finish(self) -> Vec<u8> {
        checksummed(&self.body)
    }
}

fn gaps(ascending: &[i64]) -> impl Iterator<Item = u64> {
    ascending.windows(2).map(|pair| pair[1].wrapping_sub(pair[0]) as u64)
}

/// The greatest common divisor of the gaps, such as a second among timestamps in microseconds.
pub fn unit_of(ascending: &[i64]) -> u64 {
    gaps(ascending).fold(0, |unit, gap| if unit == 1 { 1 } else { gcd(gap, unit) }).max(1)
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

/// Reads what a `Writer` wrote. No array is longer than the body that holds it.
pub struct Reader<'a> {
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    pub fn new(body: &'a [u8]) -> Self {
        Self { rest: body }
    }

    pub fn value<T: DeserializeOwned>(&mut self) -> Result<T, Damage> {
        let config = bincode::config::standard().with_limit::<MAX_METADATA_BYTES>();
        let (value, length) =
            bincode::serde::decode_from_slice(self.rest, config).map_err(|_| Damage::Malformed)?;
        self.rest = &self.rest[length..];
        Ok(value)
    }

    fn take(&mut self, length: usize) -> Result<&'a [u8], Damage> {
        self.rest.split_off(..length).ok_or(Damage::Malformed)
    }

    pub fn bytes(&mut self) -> Result<&'a [u8], Damage> {
        let length = self.value()?;
        self.take(length)
    }

    pub fn integers<T>(&mut self) -> Result<Vec<T>, Damage>
    where
        T: From<u8> + std::ops::Shl<usize, Output = T> + std::ops::BitOrAssign,
    {
        let (count, width): (usize, u32) = self.value()?;
        ensure((1..=size_of::<T>()).contains(&(width as usize)))?;
        let mut values: Vec<T> = self.take(count)?.iter().map(|&byte| T::from(byte)).collect();
        for plane in 1..width as usize {
            for (value, &byte) in values.iter_mut().zip(self.take(count)?) {
                *value |= T::from(byte) << (8 * plane);
            }
        }
        Ok(values)
    }

    /// Reads strictly ascending values.
    pub fn ascending(&mut self) -> Result<Vec<i64>, Damage> {
        let (first, unit): (Option<i64>, u64) = self.value()?;
        let gaps = self.integers::<u64>()?;
        let Some(mut last) = first else { return Ok(Vec::new()) };
        let mut values = Vec::with_capacity(gaps.len() + 1);
        values.push(last);
        values.extend(gaps.iter().map(|gap| {
            last = last.wrapping_add(gap.wrapping_mul(unit) as i64);
            last
        }));
        ensure(values.is_sorted_by(|a, b| a < b))?;
        Ok(values)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_body_round_trips() {
        let ascending = [i64::MIN, -3_000_000, 0, 9_000_000, i64::MAX];
        let mut writer = Writer::default();
        writer.integers(&[0u32, 70_000, 5]);
        writer.ascending(&ascending);
        writer.ascending(&[]);
        writer.bytes(b"text");
        let body = verify(&writer.finish()).unwrap();
        let mut reader = Reader::new(&body);
        assert_eq!(reader.integers::<u32>().unwrap(), [0, 70_000, 5]);
        assert_eq!(reader.ascending().unwrap(), ascending);
        assert!(reader.ascending().unwrap().is_empty());
        assert_eq!(reader.bytes().unwrap(), b"text");
    }

    #[test]
    fn a_failed_decompression_does_not_spoil_the_next() {
        let body: Vec<u8> = (0..5000u32).map(|number| (number % 251) as u8).collect();
        let sound = checksummed(&body);
        let mut cut = sound.clone();
        let compressed_length = (sound.len() - HEADER_BYTES - 4) as u32;
        cut[12..16].copy_from_slice(&compressed_length.to_le_bytes());
        let checksum = crc32fast::hash(&cut[8..]);
        cut[4..8].copy_from_slice(&checksum.to_le_bytes());
        assert_eq!(verify(&cut), Err(Damage::Malformed));
        assert_eq!(verify(&sound), Ok(body));
    }

    #[test]
    fn every_flipped_bit_is_noticed() {
        let blob = checksummed(b"some body");
        for bit in 0..blob.len() * 8 {
            let mut damaged = blob.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert!(verify(&damaged).is_err(), "bit {bit}");
        }
    }

    #[test]
    fn a_later_format_is_named() {
        let mut blob = checksummed(b"");
        blob[2] = 9;
        assert_eq!(verify(&blob), Err(Damage::UnknownVersion(9)));
    }

    #[test]
    fn a_body_that_compresses_to_nothing_still_opens() {
        let zeros = vec![0; 1 << 20];
        assert_eq!(verify(&checksummed(&zeros)).unwrap(), zeros);
    }
}
