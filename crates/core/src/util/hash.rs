//! The stored hashes. They are part of the format: changing one needs a new format version.

/// Key hashes are uniform below this. 44 bits keep stored degree tables small, and a key among a
/// million others still meets a false match only once in 17 million lookups.
pub const HASH_RANGE: u64 = 1 << HASH_BITS;
pub const HASH_BITS: u32 = 44;

/// The SplitMix64 step: a bijection whose every output bit depends on every input bit.
#[inline]
pub fn mix(value: u64) -> u64 {
    let mut bits = value.wrapping_add(0x9e37_79b9_7f4a_7c15);
    bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ bits >> 31
}

#[inline]
pub fn hash_integer(value: i64) -> u64 {
    mix(value as u64) >> (64 - HASH_BITS)
}

#[inline]
pub fn hash_bytes(bytes: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(bytes) >> (64 - HASH_BITS)
}

/// Extends a key's hash by its next column. Order matters: (1, 2) and (2, 1) are different keys.
#[inline]
pub fn combine(key: u64, next: u64) -> u64 {
    mix(mix(key) ^ next) >> (64 - HASH_BITS)
}

/// The hash of a key, from those of its columns. A key with a NULL column has none.
#[inline]
pub fn hash_key(columns: impl IntoIterator<Item = Option<u64>>) -> Option<u64> {
    let mut columns = columns.into_iter();
    let first = columns.next()??;
    columns.try_fold(first, |key, next| Some(combine(key, next?)))
}

/// A key hash as a number in [0, 1).
#[inline]
pub fn hash_fraction(hash: u64) -> f64 {
    hash as i64 as f64 / HASH_RANGE as f64
}

/// A repeatable random number in [0, 1).
#[inline]
pub fn uniform(seed: u64) -> f64 {
    unit_fraction(mix(seed))
}

/// A number in [0, 1) such that those below any threshold are spread evenly over the indexes, which
/// stratifies a sample by its rows' place in the table. The golden ratio resonates with no period.
#[inline]
pub fn evenly_spread(index: u64) -> f64 {
    unit_fraction((index + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

/// What chooses again among rows that `evenly_spread` has chosen. A ratio would resonate with itself, so each has its
/// own: the fraction of the square root of three, and that of two.
#[repr(u64)]
pub enum Stage {
    Thinning = 0xbb67_ae85_84ca_a73b,
    Prefix = 0x6a09_e667_f3bc_c909,
}

#[inline]
pub fn evenly_spread_again(stage: Stage, index: u64) -> f64 {
    unit_fraction((index + 1).wrapping_mul(stage as u64))
}

#[inline]
fn unit_fraction(bits: u64) -> f64 {
    (bits >> 11) as i64 as f64 / (1u64 << 53) as f64
}

/// Spreads a key hash over 64 bits for a hash table, which also looks at the top bits.
#[inline]
pub fn table_hash(hash: u64) -> u64 {
    hash.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(26)
}

/// A map with a fixed seed, so that iterating over it is repeatable.
pub type Map<K, V> = std::collections::HashMap<K, V, std::hash::BuildHasherDefault<ahash::AHasher>>;
pub type Set<K> = std::collections::HashSet<K, std::hash::BuildHasherDefault<ahash::AHasher>>;

/// Sorts items stably by a key that is spread about uniformly over `0..range`, in linear time.
pub fn sort_uniform<T: Copy>(items: &mut Vec<T>, range: u64, key: impl Fn(&T) -> u64) {
    let Some(&first) = items.first() else { return };
    let buckets = (items.len() / 2).next_power_of_two();
    let shift = range.next_power_of_two().trailing_zeros().saturating_sub(buckets.trailing_zeros());
    let bucket = |item: &T| ((key(item) >> shift) as usize).min(buckets - 1);
    let mut ends = vec![0u32; buckets + 1];
    items.iter().for_each(|item| ends[bucket(item) + 1] += 1);
    (0..buckets).for_each(|index| ends[index + 1] += ends[index]);
    let mut sorted = vec![first; items.len()];
    for item in items.iter() {
        let next = &mut ends[bucket(item)];
        sorted[*next as usize] = *item;
        *next += 1;
    }
    let mut start = 0;
    for &end in &ends[..buckets] {
        sorted[start..end as usize].sort_by_key(&key);
        start = end as usize;
    }
    *items = sorted;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn composite_keys_depend_on_order_and_vanish_with_a_null() {
        let (one, two) = (Some(hash_integer(1)), Some(hash_integer(2)));
        assert_ne!(hash_key([one, two]), hash_key([two, one]));
        assert_eq!(hash_key([one]), one);
        assert_eq!(hash_key([one, None]), None);
    }

    #[test]
    fn the_linear_sort_is_stable() {
        for count in [0, 1, 2, 1000] {
            let mut items: Vec<(u64, i64)> = (0..count).map(|i| (hash_integer(i % 300), i)).collect();
            let mut expected = items.clone();
            expected.sort_unstable();
            sort_uniform(&mut items, HASH_RANGE, |item| item.0);
            assert_eq!(items, expected);
        }
    }
}
