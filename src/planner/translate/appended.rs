//! A small sample of the blocks that a table has gained since it was analyzed.
//!
//! New rows often differ from all old ones, as today's timestamps and a new tenant do, so scaling the
//! synopsis would estimate them as absent.

use crate::pg::error::sandboxed;
use crate::pg::heap::{Snapshot, scan_blocks};
use crate::pg::numeric;
use crate::pg::relation::{Column, Relation};
use crate::settings;
use crate::store::synopsis::{Blobs, Synopsis, TableHost};
use cardest_core::build::{ColumnBuffer, Layout, Limits, Sample};
use cardest_core::synopsis::{StoredRows, Table};
use cardest_core::util::hash::{Map, mix};
use cardest_core::value::{ColumnInfo, Row};
use std::rc::Rc;

const BLOCKS_READ: usize = 16;
const MAX_BLOCKS_READ: usize = 1024;
/// The sample serves until the appended blocks have grown by this share.
const REUSE_SHARE: f64 = 0.1;

/// `expected_rows` stands in for the count of a table whose updates make blocks a poor guide.
pub fn sample(synopsis: &Synopsis, expected_rows: f64) -> Option<Rc<Table>> {
    let blocks = synopsis.descriptor.storage.blocks..synopsis.blocks();
    if let Some((end, table)) = &*synopsis.appended.borrow()
        && *end <= blocks.end
        && f64::from(blocks.end - end) <= REUSE_SHARE * blocks.len() as f64
    {
        return Some(table.clone());
    }
    let wanted = settings::policy().effort.scale(BLOCKS_READ).min(MAX_BLOCKS_READ).min(blocks.len());
    let table = Rc::new(sandboxed(|| read(synopsis, blocks.clone(), wanted, expected_rows))??);
    synopsis.appended.replace(Some((blocks.end, table.clone())));
    Some(table)
}

fn read(
    synopsis: &Synopsis,
    blocks: std::ops::Range<u32>,
    wanted: usize,
    expected_rows: f64,
) -> Option<Table> {
    let relation = Relation::open(synopsis.oid)
        .filter(|relation| relation.is_heap() && relation.blocks() >= blocks.end && wanted > 0)?;
    let columns: Vec<Column> = synopsis
        .columns
        .iter()
        .map(|(number, column)| Column { number, value_type: column.value_type })
        .collect();
    let mut buffers: Vec<ColumnBuffer> =
        columns.iter().map(|column| ColumnBuffer::new(column.value_type.kind)).collect();
    // The middle block of each equal stretch.
    let chosen =
        (0..wanted).map(|stretch| blocks.start + ((2 * stretch + 1) * blocks.len() / (2 * wanted)) as u32);
    let mut rows = 0;
    scan_blocks(&relation, &Snapshot::active()?, &columns, chosen, |_, row| {
        buffers.iter_mut().enumerate().for_each(|(column, buffer)| buffer.push(row.value(column)));
        rows += 1;
    });
    if rows == 0 {
        return None;
    }
    let in_all_blocks = rows as f64 * blocks.len() as f64 / wanted as f64;
    let table_rows = (in_all_blocks.min(2.0 * expected_rows).round() as u64).max(rows as u64);
    let weights =
        if table_rows == rows as u64 { Vec::new() } else { vec![table_rows as f32 / rows as f32; rows] };
    let sample =
        Sample { table_rows, rows: StoredRows { weights, importance: vec![0; rows] }, columns: buffers };

    let columns =
        columns.iter().map(|column| ColumnInfo { id: column.number, kind: column.value_type.kind }).collect();
    let (layout, limits) =
        (Layout { columns, keys: Vec::new() }, Limits { sample_rows: rows, memory_bytes: 0 });
    let mut fragments = Map::default();
    let mut manifest = sample.write(
        &layout,
        &[],
        limits,
        |_, bytes| numeric::position(bytes),
        |fragment, blob| drop(fragments.insert(fragment, blob)),
    );
    manifest.extrapolated = true;
    let id =
        mix(synopsis.table.id ^ u64::from(blocks.end) << 32 ^ rows as u64) ^ u64::from(std::process::id());
    Table::open(
        id,
        manifest,
        TableHost::new(synopsis.oid, id, Blobs::InMemory(fragments.into()), synopsis.columns.clone()),
    )
}
