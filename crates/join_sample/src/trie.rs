//! Weighted rows sorted by their keys: the index that gives a prefix's degree and draws one of its rows.

use super::workspace::{Array, Workspace, checked_range};

/// The entries that agree on the first `depth` columns. Never empty.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub start: usize,
    pub end: usize,
    pub depth: usize,
}

impl Span {
    pub fn entries(self) -> usize {
        self.end - self.start
    }
}

pub struct Trie {
    rows: Array<u32>,
    columns: Vec<Array<u32>>,
    /// By depth: running sums of the weights. They restart with each span, so that a heavy span cannot
    /// round a light one away.
    sums: Vec<Array<f64>>,
    /// The greatest weight of the entries that agree on every column.
    pub max_leaf_weight: f64,
}

impl Trie {
    /// `order` is that of `sorted_rows`. Rows of no weight are left out.
    pub fn new(workspace: &dyn Workspace, order: &[u32], keys: &[&[u32]], weights: &[f64]) -> Self {
        let kept = || {
            let rows = checked_range(workspace, order.len()).map(|position| order[position]);
            rows.filter(|&row| weights[row as usize] > 0.0)
        };
        let mut rows = Array::zeroed(workspace, kept().count());
        rows.iter_mut().zip(kept()).for_each(|(entry, row)| *entry = row);
        let kept: &[u32] = &rows;
        let column =
            |keys: &&[u32]| Array::from_fn(workspace, kept.len(), |entry| keys[kept[entry] as usize]);
        let columns: Vec<Array<u32>> = keys.iter().map(column).collect();
        let mut max_leaf_weight = 0.0f64;
        let sums_at = |depth: usize| {
            let prefix: Vec<&[u32]> = columns[..depth].iter().map(|column| &**column).collect();
            let mut sum = 0.0;
            max_leaf_weight = 0.0;
            Array::from_fn(workspace, kept.len(), |entry| {
                let continues = entry > 0 && prefix.iter().all(|column| column[entry] == column[entry - 1]);
                sum = if continues { sum } else { 0.0 } + weights[kept[entry] as usize];
                max_leaf_weight = max_leaf_weight.max(sum);
                sum
            })
        };
        let sums = (0..=keys.len()).map(sums_at).collect();
        Self { rows, columns, sums, max_leaf_weight }
    }

    pub fn entries(&self) -> usize {
        self.rows.len()
    }

    pub fn root(&self) -> Option<Span> {
        (self.entries() > 0).then_some(Span { start: 0, end: self.entries(), depth: 0 })
    }

    pub fn total_weight(&self) -> f64 {
        self.root().map_or(0.0, |root| self.weight(root))
    }

    pub fn is_leaf(&self, span: Span) -> bool {
        span.depth == self.columns.len()
    }

    pub fn row(&self, entry: usize) -> u32 {
        self.rows[entry]
    }

    pub fn key(&self, depth: usize, entry: usize) -> u32 {
        self.columns[depth][entry]
    }

    pub fn weight(&self, span: Span) -> f64 {
        self.sums[span.depth][span.end - 1]
    }

    /// The part of `span` that has `key` in the next column.
    #[inline]
    pub fn narrow(&self, span: Span, key: u32) -> Option<Span> {
        let keys = &self.columns[span.depth][span.start..span.end];
        let first = keys.partition_point(|&other| other < key);
        let rest = &keys[first..];
        let entries = match rest {
            [found, next, ..] if *found == key && *next == key => rest.partition_point(|&other| other == key),
            [found, ..] if *found == key => 1,
            _ => return None,
        };
        Some(Span { start: span.start + first, end: span.start + first + entries, depth: span.depth + 1 })
    }

    pub fn find(&self, keys: impl IntoIterator<Item = u32>) -> Option<Span> {
        keys.into_iter().try_fold(self.root()?, |span, key| self.narrow(span, key))
    }

    /// An entry of `span`, by weight, for a `uniform` number in [0, 1).
    pub fn draw(&self, span: Span, uniform: f64) -> usize {
        let sums = &self.sums[span.depth][span.start..span.end];
        let point = uniform * sums[sums.len() - 1];
        span.start + sums[..sums.len() - 1].partition_point(|&sum| sum <= point)
    }
}

/// The numbers `0..rows` in the order of their keys, the first column being the most significant.
pub fn sorted_rows(workspace: &dyn Workspace, rows: usize, keys: &[&[u32]]) -> Array<u32> {
    let mut entries = Array::from_fn(workspace, rows, |row| row as u64);
    sort_by_columns(workspace, &mut entries, keys);
    let entries: &[u64] = &entries;
    Array::from_fn(workspace, rows, |position| entries[position] as u32)
}

/// An entry has its row in the low half, and the key at hand in the high one.
fn sort_by_columns(workspace: &dyn Workspace, entries: &mut [u64], keys: &[&[u32]]) {
    let Some((column, rest)) = keys.split_first().filter(|_| entries.len() > 1) else { return };
    for position in checked_range(workspace, entries.len()) {
        let row = entries[position] as u32;
        entries[position] = u64::from(column[row as usize]) << 32 | u64::from(row);
    }
    sort_in_pieces(workspace, entries);
    entries.chunk_by_mut(|a, b| a >> 32 == b >> 32).for_each(|run| sort_by_columns(workspace, run, rest));
}

fn sort_in_pieces(workspace: &dyn Workspace, entries: &mut [u64]) {
    const PIECE: usize = 1 << 18;
    if entries.len() <= PIECE {
        return entries.sort_unstable();
    }
    let (low, _, high) = entries.select_nth_unstable(entries.len() / 2);
    for half in [low, high] {
        workspace.check_interrupts();
        sort_in_pieces(workspace, half);
    }
}
