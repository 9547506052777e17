//! Picks a bounded number of the matches of a batch, in proportion to their weight.

use crate::heuristics::counting::FAVOUR;
use crate::util::hash::uniform;
use crate::util::packed::partition_point;

/// The matches of one tuple: consecutive entries of an index, each of the same weight.
#[derive(Clone, Copy)]
pub struct Span {
    pub start: u32,
    pub len: u32,
    pub weight: f64,
}

/// For each pick: its span, its entry, and its weight.
#[derive(Default)]
pub struct Picks {
    pub parents: Vec<u32>,
    pub entries: Vec<u32>,
    pub weights: Vec<f64>,
    /// Whether each pick was left to chance. Empty if none was.
    pub were_drawn: Vec<bool>,
    /// The weight between two draws. Zero if all entries were taken.
    pub drawn_weight: f64,
}

/// Takes every entry if there are at most `budget`. Otherwise takes the heavy entries, and draws one
/// from each equal stretch of the others' weight, so that every span keeps its expected total.
pub fn pick(spans: &[Span], budget: usize, seed: u64) -> Picks {
    let entries: usize = spans.iter().map(|span| span.len as usize).sum();
    if entries <= budget {
        return take_all(spans, entries);
    }
    let stride = stride(spans, budget);
    let capacity = entries.min(budget + budget / 2);
    let mut picks = Picks {
        parents: Vec::with_capacity(capacity),
        entries: Vec::with_capacity(capacity),
        weights: Vec::with_capacity(capacity),
        were_drawn: Vec::with_capacity(capacity),
        drawn_weight: stride,
    };
    let (mut drawn, mut passed) = (0u32, 0.0);
    let mut next = uniform(seed) * stride;
    for (parent, span) in (0..).zip(spans) {
        if span.weight == 0.0 {
            continue;
        }
        if is_taken_whole(span, stride) {
            for entry in span.start..span.start + span.len {
                picks.push(parent, entry, span.weight, false);
            }
            continue;
        }
        let end = passed + span.weight * f64::from(span.len);
        while next < end {
            picks.push(
                parent,
                span.start + (((next - passed) / span.weight) as u32).min(span.len - 1),
                stride,
                true,
            );
            drawn += 1;
            next = (f64::from(drawn) + uniform(seed.wrapping_add(drawn.into()))) * stride;
        }
        passed = end;
    }
    picks
}

fn take_all(spans: &[Span], count: usize) -> Picks {
    /// Writing this many entries of every span, wanted or not, spares short spans a mispredicted loop.
    const UNROLLED: usize = 4;
    let (mut parents, mut entries) = (vec![0; count + UNROLLED], vec![0; count + UNROLLED]);
    let mut end = 0;
    for (parent, span) in (0..).zip(spans) {
        let len = if span.weight == 0.0 { 0 } else { span.len as usize };
        parents[end..end + UNROLLED].fill(parent);
        entries[end..end + UNROLLED].copy_from_slice(&[0, 1, 2, 3].map(|offset| span.start + offset));
        for offset in UNROLLED..len {
            (parents[end + offset], entries[end + offset]) = (parent, span.start + offset as u32);
        }
        end += len;
    }
    parents.truncate(end);
    entries.truncate(end);
    let weights = parents.iter().map(|&parent| spans[parent as usize].weight).collect();
    Picks { parents, entries, weights, were_drawn: Vec::new(), drawn_weight: 0.0 }
}

/// As `pick`, but draws the rows below `important_rows` more often. Rows are numbered in priority order,
/// so those are at the head of each span, and include all that later joins multiply the most.
pub fn pick_favouring(
    spans: &[Span],
    row: impl Fn(u32) -> u32,
    important_rows: u32,
    budget: usize,
    seed: u64,
) -> Picks {
    /// A shorter span is not worth the cache miss of looking into it.
    const MIN_SPLIT: u32 = 12;
    if spans.iter().map(|span| span.len as usize).sum::<usize>() <= budget {
        return pick(spans, budget, seed);
    }
    let split = |span: &Span| {
        let entries = span.start..span.start + if span.len >= MIN_SPLIT { span.len } else { 0 };
        let head = partition_point(entries, |entry| row(entry) < important_rows) - span.start;
        [
            Span { len: head, weight: span.weight * FAVOUR, ..*span },
            Span { start: span.start + head, len: span.len - head, ..*span },
        ]
    };
    let mut picks = pick(&spans.iter().flat_map(split).collect::<Vec<_>>(), budget, seed);
    for (parent, weight) in picks.parents.iter_mut().zip(&mut picks.weights) {
        *weight /= if *parent % 2 == 0 { FAVOUR } else { 1.0 };
        *parent /= 2;
    }
    picks
}

/// Drawing most of a span would repeat some entries, and save little.
#[inline]
fn is_taken_whole(span: &Span, stride: f64) -> bool {
    span.weight >= 0.7 * stride
}

/// The weight between draws that spends the budget, given that heavy entries take one pick each.
fn stride(spans: &[Span], budget: usize) -> f64 {
    let total: f64 = spans.iter().map(|span| span.weight * f64::from(span.len)).sum();
    let first = total / budget as f64;
    let (mut light, mut heavy_entries) = (0.0, 0);
    for span in spans {
        let is_heavy = span.weight >= first;
        heavy_entries += if is_heavy { span.len as usize } else { 0 };
        light += if is_heavy { 0.0 } else { span.weight * f64::from(span.len) };
    }
    (light / budget.saturating_sub(heavy_entries).max(budget / 4) as f64).max(first * 1e-3)
}

impl Picks {
    #[inline]
    fn push(&mut self, parent: u32, entry: u32, weight: f64, was_drawn: bool) {
        self.parents.push(parent);
        self.entries.push(entry);
        self.weights.push(weight);
        self.were_drawn.push(was_drawn);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_span_keeps_its_expected_weight_within_the_budget() {
        let spans = [(1000, 1.0), (3, 500.0), (0, 9.0), (10, 0.5), (4000, 0.25)].map(|(len, weight)| Span {
            start: 7,
            len,
            weight,
        });
        let mut totals = [0.0; 5];
        for seed in 0..2000 {
            let picks = pick(&spans, 50, seed << 20);
            assert!(picks.entries.len() <= 55);
            for ((&parent, &entry), weight) in picks.parents.iter().zip(&picks.entries).zip(&picks.weights) {
                assert!((7..7 + spans[parent as usize].len).contains(&entry));
                totals[parent as usize] += weight / 2000.0;
            }
        }
        for (span, total) in spans.iter().zip(totals) {
            let expected = span.weight * f64::from(span.len);
            assert!((total - expected).abs() <= 0.002 * expected + 1.5, "{total} for {expected}");
        }
    }
}
