//! Decoded arrays in one flat buffer, which processes can share without decoding it again.

use bytemuck::Pod;
use bytes::{Buf, Bytes};
use std::marker::PhantomData;
use std::ops::Deref;

/// Bytes aligned to 8, in this process's heap or in a shared mapping.
pub type Buffer = Bytes;

struct Aligned(Vec<u64>);

impl AsRef<[u8]> for Aligned {
    fn as_ref(&self) -> &[u8] {
        bytemuck::cast_slice(&self.0)
    }
}

/// A typed view into a buffer.
#[derive(Clone)]
pub struct Array<T>(Bytes, PhantomData<T>);

impl<T: Pod> Deref for Array<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        bytemuck::cast_slice(&self.0)
    }
}

/// An array of up to so many bytes lies among the lengths. A frame's few such arrays then share a page.
const MAX_INLINE_BYTES: usize = 512;

/// A frame has its large arrays, then the length of each array, and last the place where those lengths begin. So opening
/// a mapped frame touches only its last page.
#[derive(Default)]
pub struct FrameWriter {
    large: Vec<u64>,
    lengths: Vec<u64>,
}

impl FrameWriter {
    pub fn array<T: Pod>(mut self, values: &[T]) -> Self {
        let bytes: &[u8] = bytemuck::cast_slice(values);
        self.lengths.push(bytes.len() as u64);
        let words = if bytes.len() > MAX_INLINE_BYTES { &mut self.large } else { &mut self.lengths };
        let start = words.len();
        words.resize(start + bytes.len().div_ceil(8), 0);
        bytemuck::cast_slice_mut(&mut words[start..])[..bytes.len()].copy_from_slice(bytes);
        self
    }

    pub fn scalar<T: Pod>(self, value: T) -> Self {
        self.array(&[value])
    }

    pub fn finish(self) -> Buffer {
        let Self { mut large, lengths } = self;
        let start = 8 * large.len() as u64;
        large.reserve_exact(lengths.len() + 1);
        large.extend(lengths.into_iter().chain([start]));
        Bytes::from_owner(Aligned(large))
    }
}

/// Reads arrays back in the order they were written.
pub struct FrameReader {
    large: Buffer,
    lengths: Buffer,
}

impl FrameReader {
    /// A buffer that is no frame has no arrays.
    pub fn new(mut large: Buffer) -> Self {
        let end = large.len().saturating_sub(8);
        let start = large.last_chunk().map_or(end, |&word| (u64::from_ne_bytes(word) as usize).min(end));
        large.truncate(end);
        Self { lengths: large.split_off(start), large }
    }

    pub fn array<T: Pod>(&mut self) -> Option<Array<T>> {
        let length = usize::try_from(self.lengths.try_get_u64_ne().ok()?).ok()?;
        let rest = if length > MAX_INLINE_BYTES { &mut self.large } else { &mut self.lengths };
        let padded = length.checked_next_multiple_of(8).filter(|&padded| padded <= rest.len())?;
        bytemuck::try_cast_slice::<u8, T>(&rest[..length]).ok()?;
        // `slice` would give an empty array an address that is not aligned.
        Some(Array(rest.split_to(padded).split_to(length), PhantomData))
    }

    pub fn scalar<T: Pod>(&mut self) -> Option<T> {
        self.array::<T>()?.first().copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arrays_come_back_in_order_and_then_end() {
        let large: Vec<u16> = (0..1001).collect();
        let frame = FrameWriter::default().array(&[1u8, 2, 3]).array(&large).array::<u32>(&[]).array(&large);
        let mut reader = FrameReader::new(frame.scalar(0.5f64).array::<u64>(&[]).finish());
        assert_eq!(*reader.array::<u8>().unwrap(), [1, 2, 3]);
        assert_eq!(*reader.array::<u16>().unwrap(), large);
        assert!(reader.array::<u32>().unwrap().is_empty());
        assert_eq!(*reader.array::<u16>().unwrap(), large);
        assert_eq!(reader.scalar::<f64>(), Some(0.5));
        assert!(reader.array::<u64>().unwrap().is_empty());
        assert!(reader.array::<u8>().is_none());
    }
}
