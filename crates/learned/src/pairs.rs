//! Coarse joint distributions of the pairs of columns that depend on each other most.

use super::featurize::Interval;
use super::histogram::Histogram;
use cardest_core::codec::{Damage, Reader, Writer, ensure};

const CELLS: usize = 128;
/// All of a model's pairs together have no more cells than this.
const MAX_CELLS: usize = 1_200_000;
/// A pair that shares less information than this, in nats, counts as independent.
const MIN_INFORMATION: f64 = 0.01;

pub struct Pair {
    pub columns: [usize; 2],
    edges: [Vec<f64>; 2],
    /// For each edge of the first column and each of the second, the rows before both.
    cumulative: Vec<u32>,
}

impl Pair {
    fn new(columns: [usize; 2], edges: [Vec<f64>; 2], counts: &[u32]) -> Self {
        let width = edges[1].len();
        let mut cumulative = vec![0u32; width];
        for cells in counts.chunks(width - 1) {
            cumulative.push(0);
            let mut in_line = 0u32;
            for &count in cells {
                in_line = in_line.wrapping_add(count);
                cumulative.push(cumulative[cumulative.len() - width].wrapping_add(in_line));
            }
        }
        Self { columns, edges, cumulative }
    }

    fn counts(&self) -> Vec<u32> {
        let lines: Vec<&[u32]> = self.cumulative.chunks(self.edges[1].len()).collect();
        let cell = |lines: &[&[u32]], at: usize| {
            (lines[1][at] - lines[0][at]) - (lines[1][at - 1] - lines[0][at - 1])
        };
        lines.windows(2).flat_map(|lines| (1..lines[0].len()).map(move |at| cell(lines, at))).collect()
    }

    /// The fraction of the rows that lie in spans of both columns, taken to be even within a cell.
    pub fn selectivity(&self, spans: [&[Interval]; 2]) -> f64 {
        let locate = |side: usize, rank: f64| {
            let edges = &self.edges[side];
            let cell = edges.partition_point(|&edge| edge <= rank).clamp(1, edges.len() - 1) - 1;
            (cell, ((rank - edges[cell]) / (edges[cell + 1] - edges[cell])).min(1.0))
        };
        let width = self.edges[1].len();
        let before = |(line, down): (usize, f64), (cell, across): (usize, f64)| {
            let at = |line: usize, cell: usize| f64::from(self.cumulative[line * width + cell]);
            let along = |line| at(line, cell) * (1.0 - across) + at(line, cell + 1) * across;
            along(line) * (1.0 - down) + along(line + 1) * down
        };
        let mut rows = 0.0;
        for first in spans[0] {
            let (top, bottom) = (locate(0, first.0), locate(0, first.1));
            for second in spans[1] {
                let (left, right) = (locate(1, second.0), locate(1, second.1));
                rows += before(bottom, right) - before(top, right) - before(bottom, left) + before(top, left);
            }
        }
        rows / self.cumulative.last().map_or(1.0, |&all| f64::from(all.max(1)))
    }

    pub fn write(&self, writer: &mut Writer) {
        writer.value(&self.columns);
        writer.integers(&self.counts());
    }

    pub fn read(reader: &mut Reader, histograms: &[Histogram]) -> Result<Self, Damage> {
        let columns: [usize; 2] = reader.value()?;
        ensure(columns[0] < columns[1] && columns[1] < histograms.len())?;
        let edges = columns.map(|column| histograms[column].cell_edges(CELLS));
        let counts = reader.integers::<u32>()?;
        ensure(counts.len() == (edges[0].len() - 1) * (edges[1].len() - 1))?;
        ensure(counts.iter().map(|&count| u64::from(count)).sum::<u64>() <= u32::MAX.into())?;
        Ok(Self::new(columns, edges, &counts))
    }
}

/// The pairs of `columns`, which hold the same rows, that share the most information. `tick` is called often.
pub fn dependent_pairs(columns: &[Vec<f64>], histograms: &[Histogram], tick: &mut dyn FnMut()) -> Vec<Pair> {
    let edges: Vec<Vec<f64>> = histograms.iter().map(|histogram| histogram.cell_edges(CELLS)).collect();
    let cells_of = |column: usize| -> Vec<u16> {
        let inner = &edges[column][1..edges[column].len() - 1];
        let ranks = columns[column].iter().map(|&position| histograms[column].rank(position));
        ranks.map(|rank| inner.partition_point(|&edge| edge <= rank) as u16).collect()
    };
    let cells: Vec<Vec<u16>> = (0..columns.len()).map(cells_of).collect();
    let count = |[first, second]: [usize; 2]| {
        let width = edges[second].len() - 1;
        let mut counts = vec![0u32; (edges[first].len() - 1) * width];
        let rows = cells[first].iter().zip(&cells[second]);
        rows.for_each(|(&line, &cell)| counts[usize::from(line) * width + usize::from(cell)] += 1);
        (counts, width)
    };
    let mut ranked = Vec::new();
    for pair in (0..columns.len()).flat_map(|second| (0..second).map(move |first| [first, second])) {
        tick();
        let (counts, width) = count(pair);
        ranked.push((mutual_information(&counts, width), pair, counts.len()));
    }
    ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
    let mut cells_taken = 0;
    let kept = ranked.into_iter().take_while(|&(information, _, cells)| {
        cells_taken += cells;
        information >= MIN_INFORMATION && cells_taken <= MAX_CELLS
    });
    kept.map(|(_, pair, _)| Pair::new(pair, pair.map(|column| edges[column].clone()), &count(pair).0))
        .collect()
}

/// Less what chance alone would show in so many cells.
fn mutual_information(counts: &[u32], width: usize) -> f64 {
    let rows: f64 = counts.iter().map(|&count| f64::from(count)).sum();
    let entropy = |counts: &mut dyn Iterator<Item = u32>| {
        let fractions = counts.filter(|&count| count > 0).map(|count| f64::from(count) / rows);
        fractions.map(|fraction| 0.5 / rows - fraction * fraction.ln()).sum::<f64>()
    };
    entropy(&mut counts.chunks(width).map(|line| line.iter().sum()))
        + entropy(&mut (0..width).map(|cell| counts.iter().skip(cell).step_by(width).sum()))
        - entropy(&mut counts.iter().copied())
}
