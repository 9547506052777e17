//! A small sample of the blocks that a table has gained since it was analyzed.
//!
//! New rows often differ from all old ones, as today's timestamps and a new tenant do, so scaling the
//! synopsis would estimate them as absent.

use crate::pg::guard::sandboxed;
use crate::pg::heap::{Snapshot, scan_blocks};
use crate::pg::numeric;
use crate::pg::relation::{Column, Relation};
use crate::store::synopsis::{Blobs, Synopsis, TableHost};
use cardest_core::build::{ColumnBuffer, Layout, Limits, Sample};
use cardest_core::estimate::Effort;
use cardest_core::synopsis::{StoredRows, Table};
use cardest_core::util::hash::{Map, mix};
use cardest_core::value::{ColumnInfo, Row, Value};
use std::cell::Cell;
use std::rc::Rc;

const BLOCKS_READ: usize = 16;
const MAX_BLOCKS_READ: usize = 1024;

/// `expected_rows` stands in for the count of a table whose updates make blocks a poor guide.
pub fn sample(synopsis: &Synopsis, expected_rows: f64, effort: Effort) -> Option<Rc<Table>> {
    let blocks = synopsis.descriptor.storage.blocks..synopsis.blocks();
    let wanted = effort.scale(BLOCKS_READ).min(MAX_BLOCKS_READ).min(blocks.len());
    // The middle block of each equal stretch.
    let chosen =
        (0..wanted).map(|stretch| blocks.start + ((2 * stretch + 1) * blocks.len() / (2 * wanted)) as u32);
    let columns =
        synopsis.columns.iter().map(|(number, column)| Column { number, value_type: column.value_type });
    let columns: Vec<Column> = columns.collect();
    let mut buffers: Vec<_> =
        columns.iter().map(|column| ColumnBuffer::new(column.value_type.kind)).collect();
    let (mut rows, mut contents) = (0, synopsis.table.id);
    let read = || {
        let relation =
            Relation::open(synopsis.oid).filter(|table| table.is_heap() && table.blocks() >= blocks.end)?;
        scan_blocks(&relation, &Snapshot::active()?, &columns, chosen, |_, row| {
            for (column, buffer) in buffers.iter_mut().enumerate() {
                let value = row.value(column);
                contents = mix(contents ^ value.native_hash().unwrap_or(u64::from(value == Value::Null)));
                buffer.push(value);
            }
            rows += 1;
        });
        (rows > 0).then_some(())
    };
    sandboxed(read)??;
    let in_all_blocks = rows as f64 * blocks.len() as f64 / wanted as f64;
    let table_rows = (in_all_blocks.min(2.0 * expected_rows).round() as u64).max(rows as u64);
    // An earlier sample serves only if it is the very one that another connection would take now.
    let id = mix(contents ^ table_rows);
    let latest = synopsis.table.cached(0, || Some(Latest::default()))?;
    let known = latest.0.take().filter(|table| table.id == id);
    let table =
        known.or_else(|| Some(to_table(synopsis, id, &columns, buffers, rows, table_rows)?.into()))?;
    latest.0.set(Some(table.clone()));
    Some(table)
}

#[derive(Default)]
struct Latest(Cell<Option<Rc<Table>>>);

fn to_table(
    synopsis: &Synopsis,
    id: u64,
    columns: &[Column],
    buffers: Vec<ColumnBuffer>,
    rows: usize,
    table_rows: u64,
) -> Option<Table> {
    let weights =
        if table_rows == rows as u64 { Vec::new() } else { vec![table_rows as f32 / rows as f32; rows] };
    let sample =
        Sample { table_rows, rows: StoredRows { weights, importance: vec![0; rows] }, columns: buffers };
    let columns =
        columns.iter().map(|column| ColumnInfo { id: column.number, kind: column.value_type.kind }).collect();
    let (layout, limits) =
        (Layout { columns, keys: Vec::new() }, Limits { sample_rows: rows, memory_bytes: 0 });
    let mut parts = Map::default();
    let mut manifest = sample.write(
        &layout,
        &[],
        limits,
        |_, bytes| numeric::position(bytes),
        |part, blob| drop(parts.insert(part, blob)),
    );
    manifest.extrapolated = true;
    Table::open(
        id,
        manifest,
        TableHost::new(synopsis.oid, id, Blobs::InMemory(parts.into()), synopsis.columns.clone()),
    )
}
