//! The loops over whole columns.

#[cfg(target_arch = "x86_64")]
use super::avx2::select_range as select_vectorized;
use crate::synopsis::Codes;
use crate::util::bitmap::Bitmap;
use std::ops::Range;

/// The rows whose code lies in `range`, which is not empty and fits the codes' width.
pub fn select_range(codes: Codes, rows: usize, range: Range<u32>) -> Bitmap {
    let (low, span) = (range.start, range.end - 1 - range.start);
    let mut words = vec![0; rows.div_ceil(64)];
    let vectorized = select_vectorized(codes, low, span, &mut words[..rows / 64]);
    for (index, word) in words.iter_mut().enumerate().skip(vectorized) {
        let rows = index * 64..rows.min(index * 64 + 64);
        *word = match codes {
            Codes::Narrow(codes) => pack(&codes[rows], |code| code.wrapping_sub(low as u8) <= span as u8),
            Codes::Medium(codes) => pack(&codes[rows], |code| code.wrapping_sub(low as u16) <= span as u16),
            Codes::Wide(codes) => pack(&codes[rows], |code| code.wrapping_sub(low) <= span),
        };
    }
    Bitmap::from_words(words, rows)
}

#[cfg(not(target_arch = "x86_64"))]
fn select_vectorized(_: Codes, _: u32, _: u32, _: &mut [u64]) -> usize {
    0
}

pub fn select_members(codes: Codes, rows: usize, members: &[bool]) -> Bitmap {
    fn words<T: Copy + Into<u32>>(codes: &[T], members: &[bool]) -> Vec<u64> {
        codes.chunks(64).map(|chunk| pack(chunk, |code| members[code.into() as usize])).collect()
    }
    let words = match codes {
        Codes::Narrow(codes) => words(&codes[..rows], members),
        Codes::Medium(codes) => words(&codes[..rows], members),
        Codes::Wide(codes) => words(&codes[..rows], members),
    };
    Bitmap::from_words(words, rows)
}

/// Tests up to 64 codes into bytes, which any compiler vectorizes, then gathers each byte's bit.
#[inline(always)]
fn pack<T: Copy>(codes: &[T], passes: impl Fn(T) -> bool) -> u64 {
    let mut flags = [0u8; 64];
    flags.iter_mut().zip(codes).for_each(|(flag, &code)| *flag = passes(code).into());
    let gather = |eight: &[u8; 8]| u64::from_le_bytes(*eight).wrapping_mul(0x0102_0408_1020_4080) >> 56;
    flags.as_chunks().0.iter().rev().fold(0, |word, eight| word << 8 | gather(eight))
}

/// The sum of the weights of the `count` selected rows. Of very many, evenly spaced ones stand for all.
pub fn sum_selected(weights: &[f32], selected: &Bitmap, count: usize) -> f64 {
    /// Weights vary by about their mean, so this many give the sum to 2%.
    const ENOUGH_ROWS: usize = 4096;
    let sum = |(&word, weights): (&u64, &[f32])| match word {
        0 => 0.0,
        // Fixed lanes vectorize, and add in the same order on every processor.
        _ if word.count_ones() > 8 && weights.len() == 64 => {
            let mut lanes = [0f32; 8];
            for (byte, eight) in word.to_le_bytes().into_iter().zip(weights.as_chunks::<8>().0) {
                for (lane, sum) in lanes.iter_mut().enumerate() {
                    *sum += if u32::from(byte) & 1 << lane != 0 { eight[lane] } else { 0.0 };
                }
            }
            f64::from(lanes.iter().sum::<f32>())
        }
        _ => {
            let rest =
                std::iter::successors(Some(word), |&rest| Some(rest & (rest - 1)).filter(|&rest| rest != 0));
            rest.map(|rest| f64::from(weights[rest.trailing_zeros() as usize])).sum()
        }
    };
    let words = selected.words().iter().zip(weights.chunks(64)).step_by((count / ENOUGH_ROWS).max(1));
    let (total, seen) =
        words.fold((0.0, 0), |(total, seen), word| (total + sum(word), seen + word.0.count_ones()));
    total * (count as f64 / f64::from(seen.max(1)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn selected_weights_add_up_whether_dense_or_sparse() {
        let weights: Vec<f32> = (0..300).map(|row| row as f32).collect();
        for step in [1, 3, 20, 400] {
            let expected: usize = (0..300).step_by(step).sum();
            assert_eq!(
                sum_selected(&weights, &Bitmap::from_fn(300, |row| row % step == 0), 300usize.div_ceil(step)),
                expected as f64
            );
        }
    }
}
