//! Sorts byte strings eight bytes at a time. Comparing them whole would miss the cache twice in each step.

/// Sorts `items` by their bytes.
pub fn sort_by_bytes<T: Copy>(items: &mut [(&[u8], T)]) {
    let mut order: Vec<(u64, u32)> = (0..items.len() as u32).map(|position| (0, position)).collect();
    // Each stretch agrees in its first `depth` bytes, if a shorter string is padded with zeros.
    let mut stretches = vec![(0..order.len(), 0)];
    while let Some((range, depth)) = stretches.pop() {
        let (mut start, stretch) = (range.start, &mut order[range]);
        let bytes = |entry: &(u64, u32)| items[entry.1 as usize].0;
        if stretch.iter().all(|entry| bytes(entry).len() <= depth) {
            stretch.sort_unstable_by_key(|entry| bytes(entry).len());
            continue;
        }
        stretch.iter_mut().for_each(|entry| entry.0 = word_at(bytes(entry), depth));
        stretch.sort_unstable_by_key(|entry| entry.0);
        for ties in stretch.chunk_by(|a, b| a.0 == b.0) {
            if ties.len() > 1 {
                stretches.push((start..start + ties.len(), depth + 8));
            }
            start += ties.len();
        }
    }
    let sorted: Vec<_> = order.into_iter().map(|entry| items[entry.1 as usize]).collect();
    items.copy_from_slice(&sorted);
}

fn word_at(bytes: &[u8], depth: usize) -> u64 {
    let rest = bytes.get(depth..).unwrap_or_default();
    match rest.first_chunk() {
        Some(word) => u64::from_be_bytes(*word),
        None => (1..).zip(rest).map(|(position, &byte)| u64::from(byte) << (64 - 8 * position)).sum(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::util::hash::mix;

    #[test]
    fn the_order_is_that_of_slices() {
        let string = |seed: u64| {
            (0..mix(seed) % 30).map(|position| (mix(seed << 8 | position) % 9 / 8) as u8 * 200).collect()
        };
        let strings: Vec<Vec<u8>> = (0..5000).map(string).collect();
        let mut items: Vec<_> = strings.iter().map(|string| (&string[..], string.len())).collect();
        let mut expected = items.clone();
        sort_by_bytes(&mut items);
        expected.sort_unstable();
        assert_eq!(items, expected);
    }
}
