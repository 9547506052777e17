//! What the catalogs say about the tables that join discovery considers.

use crate::pg::executor::spi::{self, Fields};
use crate::pg::values::types::{Family, ValueType};
use crate::store::catalog::as_keeper;
use cardest_core::discovery::{ColumnSchema, IndexSchema, TableSchema};
use cardest_core::util::hash::Map;
use pgrx::pg_sys::{self, Oid};

/// The earlier analyses that one considers. Those of the largest tables come first, since any join between whole
/// tables is estimated, known or not. Opening this many takes a tenth of a second.
const MAX_EARLIER_TABLES: i64 = 512;

/// The given tables and some analyzed before, ascending by OID. Partitions count only if given.
pub fn load(tables: &[Oid]) -> Vec<TableSchema> {
    // Names travel as bytes, since they need not be UTF-8.
    const TABLES: &str = "
        WITH tables AS NOT MATERIALIZED (
            SELECT oid, relname, relnamespace, relispartition,
                   (SELECT true FROM pg_class other
                    WHERE other.relname = c.relname AND other.oid <> c.oid AND other.relkind IN ('r', 'm', 'p', 'f')
                      AND other.relpersistence <> 't' LIMIT 1) IS NOT NULL AS has_namesake
            FROM pg_class c),
        earlier AS (
            SELECT oid FROM tables JOIN cardest.synopses ON relid = oid
            WHERE NOT relispartition AND oid <> ALL ($1)
              AND (relnamespace = ANY (ARRAY(SELECT DISTINCT relnamespace FROM pg_class WHERE oid = ANY ($1)))
                   OR NOT has_namesake)
            ORDER BY oid IN (SELECT partner FROM cardest.known_joins WHERE relid = ANY ($1)) DESC, stored_bytes DESC, oid
            LIMIT $2)
        SELECT oid, convert_to(relname::text, 'SQL_ASCII'), relnamespace, has_namesake FROM tables
        WHERE oid IN (SELECT unnest($1) UNION ALL TABLE earlier) ORDER BY oid";
    const COLUMNS: &str = "
        SELECT attrelid, attnum, convert_to(attname::text, 'SQL_ASCII'), atttypid, attcollation FROM pg_attribute
        WHERE attrelid IN (SELECT unnest($1)) AND attnum > 0 AND NOT attisdropped AND attgenerated <> 'v'
        ORDER BY attrelid, attnum";
    const INDEXES: &str = "
        SELECT indrelid, (indkey::int2[])[0:indnkeyatts - 1], indisunique AND indimmediate AND indpred IS NULL
        FROM pg_index WHERE indrelid IN (SELECT unnest($1)) AND indisvalid
        ORDER BY indisprimary DESC, indexrelid";
    let name = |row: &Fields, column| String::from_utf8_lossy(&row.get::<Vec<u8>>(column)).into_owned();
    as_keeper(|| {
        let table = |row: Fields| TableSchema {
            id: row.get::<Oid>(1).to_u32(),
            name: name(&row, 2),
            namespace: row.get::<Oid>(3).to_u32(),
            has_namesake: row.get(4),
            ..Default::default()
        };
        let mut schemas = spi::query(TABLES, &[tables.to_vec().into(), MAX_EARLIER_TABLES.into()], table);
        let positions: Map<Oid, usize> =
            schemas.iter().enumerate().map(|(position, schema)| (schema.id.into(), position)).collect();
        let oids = || [positions.keys().copied().collect::<Vec<Oid>>().into()];
        let column = |row: Fields| {
            let value_type = ValueType::new(row.get(4), row.get(5)).filter(ValueType::is_hashable)?;
            let Family(type_oid, collation) = value_type.family();
            let family = u64::from(type_oid.to_u32()) << 32 | u64::from(collation.to_u32());
            let column = ColumnSchema {
                id: row.get(2),
                name: name(&row, 3),
                family,
                is_integer: type_oid == pg_sys::INT8OID,
            };
            Some((row.get::<Oid>(1), column))
        };
        for (table, column) in spi::query(COLUMNS, &oids(), column).into_iter().flatten() {
            schemas[positions[&table]].columns.push(column);
        }
        let index = |row: Fields| {
            (row.get::<Oid>(1), IndexSchema { columns: row.get::<Vec<i16>>(2).into(), is_unique: row.get(3) })
        };
        for (table, index) in spi::query(INDEXES, &oids(), index) {
            schemas[positions[&table]].indexes.push(index);
        }
        schemas
    })
}
