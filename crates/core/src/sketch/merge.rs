//! Merges the sketches of parts of a table: the portions of parallel workers, or partitions.

use super::pair_histogram::CellMoves;
use super::{BucketSketch, ColumnSketch, Histogram, PairHistogram};
use crate::codec::Damage;
use crate::synopsis::PartId;
use crate::value::ColumnId;
use std::collections::BTreeMap;
use std::rc::Rc;

type TableSketch = BTreeMap<ColumnId, ColumnSketch>;

/// Sketches with the same buckets merge exactly. Others get new buckets, whose bounds still hold but
/// are wider. Only the columns, pairs and keys that every part has are kept.
#[derive(Default)]
pub struct SketchMerger {
    /// Merged parts, each with its number of sources. Merging like with like keeps both the memory and
    /// the widening of buckets logarithmic in the number of parts.
    pending: Vec<(usize, TableSketch)>,
}

impl SketchMerger {
    /// Adds what one `SketchBuilder` wrote. Parts that are not sketches are skipped.
    pub fn add<B: AsRef<[u8]>>(
        &mut self,
        parts: impl IntoIterator<Item = (PartId, B)>,
    ) -> Result<(), Damage> {
        let (mut sources, mut table) = (1, TableSketch::new());
        for (part, blob) in parts {
            if let PartId::Sketch(column) = part {
                table.insert(column, ColumnSketch::decode(blob.as_ref())?);
            }
        }
        while let Some((count, earlier)) = self.pending.pop_if(|last| last.0 == sources) {
            (sources, table) = (sources + count, merge(&earlier, &table));
        }
        self.pending.push((sources, table));
        Ok(())
    }

    pub fn write(self, mut store: impl FnMut(PartId, Vec<u8>)) {
        let tables = self.pending.into_iter().rev().map(|pending| pending.1);
        for (column, sketch) in tables.reduce(|later, earlier| merge(&earlier, &later)).unwrap_or_default() {
            store(PartId::Sketch(column), sketch.encode());
        }
    }
}

/// One column of a merge, with its two sources and where their cells went.
struct MergedColumn<'a> {
    sketch: ColumnSketch,
    sources: [&'a ColumnSketch; 2],
    moves: [CellMoves; 2],
}

fn merge(a: &TableSketch, b: &TableSketch) -> TableSketch {
    let columns: BTreeMap<ColumnId, MergedColumn> =
        a.iter().filter_map(|(&id, sketch)| Some((id, merge_column([sketch, b.get(&id)?])))).collect();
    let with_pairs = |first: &MergedColumn| {
        let pair = |&(id, _): &(ColumnId, _)| {
            let second = columns.get(&id)?;
            let mut pair = PairHistogram::new(&first.sketch.histogram, &second.sketch.histogram);
            for side in 0..2 {
                let source = first.sources[side].pair(id, second.sources[side])?;
                pair.absorb(source, &first.moves[side], &second.moves[side]);
            }
            Some((id, pair))
        };
        ColumnSketch {
            pairs: first.sources[0].pairs.iter().filter_map(pair).collect(),
            ..first.sketch.clone()
        }
    };
    columns.iter().map(|(&id, column)| (id, with_pairs(column))).collect()
}

fn merge_column(sources: [&ColumnSketch; 2]) -> MergedColumn<'_> {
    let mut sketch = ColumnSketch::new(sources[0].histogram.common_with(&sources[1].histogram));
    let targets = sources.map(|source| sketch.histogram.absorb(&source.histogram));
    for (key, first) in &sources[0].keys {
        let Some(second) = sources[1].stored_key(key) else { continue };
        let mut merged = BucketSketch::new(sketch.histogram.buckets(), BucketSketch::REGISTERS);
        merged.absorb(first, &targets[0]);
        merged.absorb(second, &targets[1]);
        sketch.keys.push((key.clone(), Rc::new(merged)));
    }
    let moves = [0, 1].map(|side| cell_moves(&sources[side].histogram, &targets[side], &sketch.histogram));
    MergedColumn { sketch, sources, moves }
}

fn cell_moves(source: &Histogram, targets: &[usize], merged: &Histogram) -> CellMoves {
    let mut moves: CellMoves = vec![Vec::new(); source.edges.cells()];
    for (bucket, rows) in source.bucket_rows().enumerate().filter(|bucket| bucket.1 > 0.0) {
        let (moves, target) = (&mut moves[source.edges.cell(bucket)], merged.edges.cell(targets[bucket]));
        match moves.iter_mut().find(|moved| moved.0 == target) {
            Some(moved) => moved.1 += rows,
            None => moves.push((target, rows)),
        }
    }
    for moves in &mut moves {
        let rows: f64 = moves.iter().map(|moved| moved.1).sum();
        moves.iter_mut().for_each(|moved| moved.1 /= rows);
    }
    moves
}
