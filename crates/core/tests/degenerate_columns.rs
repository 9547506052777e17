//! Whatever an analysis stores can be read back, however few rows or values a column has.

use cardest_core::build::Limits;
use cardest_core::codec;
use cardest_core::sketch::ColumnSketch;
use cardest_core::synopsis::{Degrees, KeySummary, Manifest, PartId};
use cardest_core::value::Value;
use memory_tables::{MemoryColumn, MemorySynopsis, MemoryTable, summarize_within};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use std::rc::Rc;

const ROUNDS: u64 = 150;

fn column(rows: i64, random: &mut SmallRng) -> MemoryColumn {
    let shapes: [fn(i64) -> Option<i64>; 8] = [
        |_| None,
        |_| Some(0),
        |row| (row == 0).then_some(7),
        |row| (row > 0).then_some(row),
        |row| Some(row.min(1)),
        |row| Some(row.max(1)),
        |row| Some([i64::MIN, i64::MAX][row as usize % 2]),
        Some,
    ];
    let values = (0..rows).map(*shapes.choose(random).unwrap());
    // The empty text, and one too wide to keep, are among the texts.
    let width = *[0, 1, 1, 1100].choose(random).unwrap();
    match random.random() {
        true => MemoryColumn::Integers(values.collect()),
        false => MemoryColumn::Text(
            values.map(|value| Some(format!("{:.width$}{:width$}", value?.to_string(), ""))).collect(),
        ),
    }
}

fn table(random: &mut SmallRng) -> MemoryTable {
    let rows = *[0, 1, 2, 3, 100, 101, 700].choose(random).unwrap();
    let columns = (0..3).map(|_| column(rows, random)).collect();
    MemoryTable { columns, keys: vec![(0, vec![0]), (random.random_range(1..3), vec![1]), (3, vec![1, 2])] }
}

fn assert_readable(source: &MemoryTable, synopsis: &Rc<MemorySynopsis>, seed: u64) {
    let manifest: Manifest = codec::decode(&codec::encode(&synopsis.manifest)).unwrap();
    assert_eq!(manifest.validate(), Ok(()), "seed {seed}");
    for (part, blob) in &synopsis.parts {
        let damage = match part {
            PartId::Degrees(_) => Degrees::decode(blob).err(),
            PartId::KeySummary(_) => KeySummary::decode(blob).err(),
            PartId::Sketch(_) => ColumnSketch::decode(blob).err(),
            _ => None,
        };
        assert_eq!(damage, None, "{part:?}, seed {seed}");
    }
    let table = synopsis.open().unwrap();
    assert_eq!(table.rows(), source.rows() as f64, "seed {seed}");
    for (id, values) in (0..).zip(&source.columns) {
        let column = table.column(id).unwrap();
        let nulls = (0..table.sampled_rows()).filter(|&row| column.value(row) == Value::Null).count();
        if table.is_whole() && column.omitted_rows == 0 {
            assert_eq!(
                nulls,
                (0..source.rows()).filter(|&row| values.value(row) == Value::Null).count(),
                "seed {seed}"
            );
        }
    }
    manifest.keys.iter().for_each(|key| drop(table.key_index(&key.columns)));
    assert_eq!(synopsis.damage.get(), None, "seed {seed}");
}

#[test]
fn tables_of_degenerate_columns_are_read_back() {
    for seed in 0..ROUNDS {
        let mut random = SmallRng::seed_from_u64(seed);
        let limits =
            Limits { sample_rows: *[1, 2, 100, 1000].choose(&mut random).unwrap(), memory_bytes: 1 << 20 };
        let tables = [table(&mut random), table(&mut random)];
        for (table, synopsis) in tables.iter().zip(summarize_within(&tables, limits)) {
            assert_readable(table, &synopsis, seed);
            // The extension trims the degrees of keys that are unique, or that nothing joins.
            for degrees in table.profile(limits).degrees {
                let trims: [fn(&mut Degrees); 2] = [|own| own.shrink_if_unique(16), Degrees::assume_unique];
                for trim in trims {
                    let mut trimmed = degrees.clone();
                    trim(&mut trimmed);
                    let blob = trimmed.encode();
                    assert_eq!(Degrees::decode(&blob).map(|read| read.encode()), Ok(blob), "seed {seed}");
                }
            }
        }
    }
}
