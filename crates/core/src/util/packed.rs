//! Integers in as few bits as their range needs, which are read where they lie.

use super::frame::{Array, FrameReader, FrameWriter};
use bytemuck::{Pod, Zeroable};
use std::marker::PhantomData;
use std::ops::Range;

/// A wider value could reach into a ninth byte, so it takes a whole word.
const MAX_PACKED_BITS: u32 = 56;

/// Which values are held as differences from the same base. The number is the logarithm of how many are.
#[derive(Clone, Copy)]
pub enum Blocks {
    /// For values in no order.
    One = 32,
    /// For ascending values. The bases add a bit to each, and no cache miss waits for another.
    Many = 6,
}

pub trait Unsigned: Copy + Into<u64> + 'static {
    fn of_word(word: u64) -> Self;
}

impl Unsigned for u32 {
    fn of_word(word: u64) -> Self {
        word as u32
    }
}

impl Unsigned for u64 {
    fn of_word(word: u64) -> Self {
        word
    }
}

#[derive(Clone)]
pub struct Packed<T> {
    shape: Shape,
    bases: Array<u64>,
    differences: Array<u8>,
    element: PhantomData<T>,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Shape {
    len: u32,
    block_bits: u32,
    width: u32,
}

/// A view of them. Hoist it out of hot loops.
#[derive(Clone, Copy)]
pub struct Integers<'a, T> {
    shape: Shape,
    bases: &'a [u64],
    differences: &'a [u8],
    element: PhantomData<T>,
}

impl FrameWriter {
    pub fn packed<T: Unsigned>(self, values: &[T], blocks: Blocks) -> Self {
        let chunks = || values.chunks((1u64 << blocks as u32) as usize);
        let bases: Vec<u64> =
            chunks().filter_map(|block| block.iter().map(|&value| value.into()).min()).collect();
        let differences = || {
            chunks().zip(&bases).flat_map(|(block, base)| block.iter().map(move |&value| value.into() - base))
        };
        let needed = differences().fold(1, |all, difference| all | difference).ilog2() + 1;
        let width = if needed > MAX_PACKED_BITS { u64::BITS } else { needed };
        let mut words = Vec::with_capacity(values.len() * width as usize / 64 + 2);
        let (pending, _) = differences().fold((0u128, 0), |(pending, bits), difference| {
            let (pending, bits) = (pending | u128::from(difference) << bits, bits + width);
            words.extend((bits >= u64::BITS).then_some((pending as u64).to_le()));
            (pending >> (bits & u64::BITS), bits % u64::BITS)
        });
        // A read of the last value takes a whole word too.
        words.extend([(pending as u64).to_le(), 0]);
        self.scalar(Shape { len: values.len() as u32, block_bits: blocks as u32, width })
            .array(&bases)
            .array(&words)
    }
}

impl FrameReader {
    pub fn packed<T>(&mut self) -> Option<Packed<T>> {
        Some(Packed {
            shape: self.scalar()?,
            bases: self.array()?,
            differences: self.array()?,
            element: PhantomData,
        })
    }
}

impl<T> Packed<T> {
    #[inline]
    pub fn view(&self) -> Integers<'_, T> {
        Integers {
            shape: self.shape,
            bases: &self.bases,
            differences: &self.differences,
            element: PhantomData,
        }
    }
}

impl<'a, T: Unsigned> Integers<'a, T> {
    pub fn len(self) -> usize {
        self.shape.len as usize
    }

    pub fn is_empty(self) -> bool {
        self.shape.len == 0
    }

    #[inline(always)]
    pub fn at(self, index: u32) -> T {
        let Shape { len, block_bits, width } = self.shape;
        debug_assert!(index < len);
        let bit = u64::from(index) * u64::from(width);
        let word =
            bytemuck::pod_read_unaligned(&self.differences[(bit / 8) as usize..(bit / 8) as usize + 8]);
        let difference = u64::from_le(word) >> (bit % 8) & u64::MAX >> (u64::BITS - width);
        T::of_word(self.bases[(u64::from(index) >> block_bits) as usize].wrapping_add(difference))
    }

    #[inline]
    pub fn get(self, index: u32) -> Option<T> {
        (index < self.shape.len).then(|| self.at(index))
    }

    /// Each of many values in a loop so short that their cache misses overlap.
    pub fn gather(self, indexes: &[u32]) -> Vec<T> {
        indexes.iter().map(|&index| self.at(index)).collect()
    }

    pub fn range(self, indexes: Range<u32>) -> impl ExactSizeIterator<Item = T> + Clone + 'a {
        indexes.map(move |index| self.at(index))
    }

    pub fn iter(self) -> impl ExactSizeIterator<Item = T> + Clone + 'a {
        self.range(0..self.shape.len)
    }
}

/// The first of `indexes` that is not `before` the sought one, or their end if all are.
pub fn partition_point(indexes: Range<u32>, mut before: impl FnMut(u32) -> bool) -> u32 {
    let Range { mut start, mut end } = indexes;
    while start < end {
        let middle = start + (end - start) / 2;
        if before(middle) { start = middle + 1 } else { end = middle }
    }
    start
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::util::hash::mix;

    #[test]
    fn values_of_every_width_come_back() {
        for (bits, blocks) in (0..=64).flat_map(|bits| [(bits, Blocks::One), (bits, Blocks::Many)]) {
            for len in [0, 1, 256, 700] {
                let value = |index| mix(index).checked_shr(64 - bits).unwrap_or(0).wrapping_add(1000);
                let values: Vec<u64> = (0..len).map(value).collect();
                let mut frame = FrameReader::new(FrameWriter::default().packed(&values, blocks).finish());
                let packed = frame.packed::<u64>().unwrap();
                assert!(packed.view().iter().eq(values), "{len} values of {bits} bits");
                assert_eq!(packed.view().get(len as u32), None);
            }
        }
    }

    #[test]
    fn ascending_values_take_the_bits_of_a_block_s_range() {
        let values: Vec<u32> = (0..100_000).map(|index| 4 * index).collect();
        let frame = FrameWriter::default().packed(&values, Blocks::Many).finish();
        assert!(frame.len() * 8 <= 10 * values.len());
    }
}
