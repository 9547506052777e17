//! Decoded arrays in one flat buffer, which processes can share without decoding it again.

use bytemuck::Pod;
use bytes::Bytes;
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

/// Appends arrays, each behind its length in bytes.
#[derive(Default)]
pub struct FrameWriter {
    words: Vec<u64>,
}

impl FrameWriter {
    pub fn array<T: Pod>(mut self, values: &[T]) -> Self {
        let bytes: &[u8] = bytemuck::cast_slice(values);
        self.words.push(bytes.len() as u64);
        let start = self.words.len();
        self.words.resize(start + bytes.len().div_ceil(8), 0);
        bytemuck::cast_slice_mut(&mut self.words[start..])[..bytes.len()].copy_from_slice(bytes);
        self
    }

    pub fn scalar<T: Pod>(self, value: T) -> Self {
        self.array(&[value])
    }

    pub fn finish(self) -> Buffer {
        Bytes::from_owner(Aligned(self.words))
    }
}

/// Reads arrays back in the order they were written.
pub struct FrameReader {
    buffer: Buffer,
    offset: usize,
}

impl FrameReader {
    pub fn new(buffer: Buffer) -> Self {
        Self { buffer, offset: 0 }
    }

    pub fn array<T: Pod>(&mut self) -> Option<Array<T>> {
        let (bytes, start) = (&self.buffer, self.offset + 8);
        let length = u64::from_ne_bytes(bytes.get(self.offset..start)?.try_into().ok()?);
        let range = start..start.checked_add(usize::try_from(length).ok()?)?;
        bytemuck::try_cast_slice::<u8, T>(bytes.get(range.clone())?).ok()?;
        self.offset = range.end.next_multiple_of(8);
        // `slice` would give an empty array an address that is not aligned.
        Some(Array(bytes.clone().split_off(start).split_to(range.len()), PhantomData))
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
        let frame = FrameWriter::default().array(&[1u8, 2, 3]).array::<u32>(&[]).scalar(0.5f64).finish();
        let mut reader = FrameReader::new(frame);
        assert_eq!(*reader.array::<u8>().unwrap(), [1, 2, 3]);
        assert!(reader.array::<u32>().unwrap().is_empty());
        assert_eq!(reader.scalar::<f64>(), Some(0.5));
        assert!(reader.array::<u8>().is_none());
    }
}
