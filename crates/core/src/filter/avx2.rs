//! The range test in AVX2, for processors that turn out to have it at run time.

use crate::synopsis::Codes;
use bytemuck::{cast_slice, pod_read_unaligned as load};
use pulp::x86::V3;
use std::arch::x86_64::__m256i;

/// Fills `words` and returns their number, or returns 0 on a processor without AVX2.
pub fn select_range(codes: Codes, low: u32, span: u32, words: &mut [u64]) -> usize {
    let count = words.len();
    V3::try_new().map_or(0, |simd| {
        simd.vectorize(RangeTest { simd, codes, low, span, words });
        count
    })
}

/// A closure would not be inlined into the function that enables AVX2, nor would the intrinsics in it.
struct RangeTest<'a> {
    simd: V3,
    codes: Codes<'a>,
    low: u32,
    span: u32,
    words: &'a mut [u64],
}

impl pulp::NullaryFnOnce for RangeTest<'_> {
    type Output = ();

    /// A code is in range when its wrapped distance from `low` is its own minimum with `span`.
    #[inline(always)]
    fn call(self) {
        let Self { simd: V3 { avx, avx2, .. }, codes, low, span, words } = self;
        match codes {
            Codes::Narrow(codes) => {
                let (low, span) = (avx._mm256_set1_epi8(low as i8), avx._mm256_set1_epi8(span as i8));
                for (word, codes) in words.iter_mut().zip(codes.chunks_exact(64)) {
                    for (half, codes) in codes.chunks_exact(32).enumerate() {
                        let distance = avx2._mm256_sub_epi8(load(codes), low);
                        let passes = avx2._mm256_cmpeq_epi8(avx2._mm256_min_epu8(distance, span), distance);
                        *word |= u64::from(avx2._mm256_movemask_epi8(passes) as u32) << (32 * half);
                    }
                }
            }
            Codes::Medium(codes) => {
                let (low, span) = (avx._mm256_set1_epi16(low as i16), avx._mm256_set1_epi16(span as i16));
                for (word, codes) in words.iter_mut().zip(codes.chunks_exact(64)) {
                    for (half, codes) in codes.chunks_exact(32).enumerate() {
                        let [first, second]: [__m256i; 2] = load(cast_slice(codes));
                        let first = avx2._mm256_sub_epi16(first, low);
                        let second = avx2._mm256_sub_epi16(second, low);
                        let first = avx2._mm256_cmpeq_epi16(avx2._mm256_min_epu16(first, span), first);
                        let second = avx2._mm256_cmpeq_epi16(avx2._mm256_min_epu16(second, span), second);
                        // Packing works within 128-bit halves, so the quarters need reordering.
                        let passes =
                            avx2._mm256_permute4x64_epi64::<0xd8>(avx2._mm256_packs_epi16(first, second));
                        *word |= u64::from(avx2._mm256_movemask_epi8(passes) as u32) << (32 * half);
                    }
                }
            }
            Codes::Wide(codes) => {
                let (low, span) = (avx._mm256_set1_epi32(low as i32), avx._mm256_set1_epi32(span as i32));
                for (word, codes) in words.iter_mut().zip(codes.chunks_exact(64)) {
                    for (eighth, codes) in codes.chunks_exact(8).enumerate() {
                        let distance = avx2._mm256_sub_epi32(load(cast_slice(codes)), low);
                        let passes = avx2._mm256_cmpeq_epi32(avx2._mm256_min_epu32(distance, span), distance);
                        *word |=
                            (avx._mm256_movemask_ps(avx._mm256_castsi256_ps(passes)) as u64) << (8 * eighth);
                    }
                }
            }
        }
    }
}
