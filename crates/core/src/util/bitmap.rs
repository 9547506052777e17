//! One bit for each sampled row.

/// Bits past `len` are always clear.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Bitmap {
    words: Vec<u64>,
    len: usize,
}

impl Bitmap {
    pub fn empty(len: usize) -> Self {
        Self { words: vec![0; len.div_ceil(64)], len }
    }

    pub fn full(len: usize) -> Self {
        Self::from_words(vec![u64::MAX; len.div_ceil(64)], len)
    }

    /// Cuts or pads `words` to `len` bits.
    pub fn from_words(mut words: Vec<u64>, len: usize) -> Self {
        words.resize(len.div_ceil(64), 0);
        if let (Some(last), spare @ 1..) = (words.last_mut(), len % 64) {
            *last &= (1 << spare) - 1;
        }
        Self { words, len }
    }

    #[cfg(test)]
    pub fn from_fn(len: usize, mut is_set: impl FnMut(usize) -> bool) -> Self {
        let word = |start: usize| {
            (start..len.min(start + 64)).fold(0, |word, bit| word | u64::from(is_set(bit)) << (bit % 64))
        };
        Self { words: (0..len).step_by(64).map(word).collect(), len }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn words(&self) -> &[u64] {
        &self.words
    }

    /// False for a bit past the end.
    #[inline]
    pub fn get(&self, bit: usize) -> bool {
        self.words.get(bit / 64).is_some_and(|word| word >> (bit % 64) & 1 == 1)
    }

    #[inline]
    pub fn set(&mut self, bit: usize, value: bool) {
        assert!(bit < self.len);
        let word = &mut self.words[bit / 64];
        *word = *word & !(1 << (bit % 64)) | u64::from(value) << (bit % 64);
    }

    pub fn count(&self) -> usize {
        /// Compiled once more for processors that count bits in one instruction.
        struct Count<'a>(&'a [u64]);
        impl pulp::WithSimd for Count<'_> {
            type Output = usize;

            #[inline(always)]
            fn with_simd<S: pulp::Simd>(self, _: S) -> usize {
                let mut count = 0;
                for word in self.0 {
                    count += word.count_ones() as usize;
                }
                count
            }
        }
        pulp::Arch::new().dispatch(Count(&self.words))
    }

    pub fn intersect(&mut self, other: &Bitmap) {
        self.words.iter_mut().zip(&other.words).for_each(|(word, other)| *word &= other);
    }

    pub fn unite(&mut self, other: &Bitmap) {
        self.words.iter_mut().zip(&other.words).for_each(|(word, other)| *word |= other);
    }

    pub fn subtract(&mut self, other: &Bitmap) {
        self.words.iter_mut().zip(&other.words).for_each(|(word, other)| *word &= !other);
    }

    pub fn is_within(&self, other: &Bitmap) -> bool {
        self.words.iter().zip(&other.words).all(|(word, other)| word & !other == 0)
    }

    pub fn inverted(&self) -> Bitmap {
        self.clone().into_inverted()
    }

    pub fn into_inverted(mut self) -> Bitmap {
        self.words.iter_mut().for_each(|word| *word = !*word);
        Self::from_words(self.words, self.len)
    }

    /// The set bits in ascending order.
    pub fn ones(&self) -> Ones<'_> {
        Ones { words: self.words.iter(), word: 0, end: 0 }
    }
}

pub struct Ones<'a> {
    words: std::slice::Iter<'a, u64>,
    word: u64,
    end: usize,
}

impl Iterator for Ones<'_> {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        while self.word == 0 {
            self.word = *self.words.next()?;
            self.end += 64;
        }
        let bit = self.end - 64 + self.word.trailing_zeros() as usize;
        self.word &= self.word - 1;
        Some(bit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn inversion_leaves_the_spare_bits_clear() {
        for len in [0, 1, 63, 64, 65, 200] {
            let thirds = Bitmap::from_fn(len, |bit| bit % 3 == 0);
            let others: Vec<usize> = (0..len).filter(|bit| bit % 3 != 0).collect();
            assert_eq!(thirds.inverted().ones().collect::<Vec<_>>(), others);
            assert_eq!(thirds.count() + others.len(), Bitmap::full(len).count());
        }
    }
}
