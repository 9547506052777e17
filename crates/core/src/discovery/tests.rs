use super::*;
use crate::build::DegreeCounter;
use crate::synopsis::KeySummary;
use crate::util::hash::hash_integer;
use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

/// A table, and the values of each column. The first is the primary key, and one that ends in `*` has an index.
fn table(id: u32, name: &str, columns: &[(&str, Range<i64>)]) -> (TableSchema, Vec<Range<i64>>) {
    let numbered = || (0..).zip(columns.iter().map(|column| column.0));
    let column = |(id, name): (ColumnId, &str)| ColumnSchema {
        id,
        name: name.trim_end_matches('*').into(),
        family: 0,
        is_integer: true,
    };
    let index = |(id, name): (ColumnId, &str)| {
        (id == 0 || name.ends_with('*')).then(|| IndexSchema { columns: [id][..].into(), is_unique: id == 0 })
    };
    let (described, indexes) = (numbered().map(column).collect(), numbered().filter_map(index).collect());
    let schema = TableSchema { id, name: name.into(), columns: described, indexes, ..TableSchema::default() };
    (schema, columns.iter().map(|column| column.1.clone()).collect())
}

/// Each join as `column>table id:evidence`, and how many summaries were read.
fn discover(tables: Vec<(TableSchema, Vec<Range<i64>>)>) -> (Vec<String>, usize) {
    let (schemas, values): (Vec<_>, Vec<_>) = tables.into_iter().unzip();
    let (candidates, mut keys, mut summaries) = (Candidates::new(&schemas), Vec::new(), Vec::new());
    for (schema, values) in schemas.iter().zip(values) {
        for columns in candidates.keys(schema, []) {
            let mut counter = DegreeCounter::new(10_000);
            values[columns[0] as usize]
                .clone()
                .for_each(|value| counter.add(hash_integer(value), 1 + u64::from(columns[0] > 0)));
            let summary = KeySummary::new(&counter.finish(), 1024);
            keys.push(CountedKey {
                schema,
                columns,
                distinct: summary.distinct,
                is_unique: summary.is_unique(),
                is_settled: false,
            });
            summaries.push(Rc::new(summary));
        }
    }
    let reads = Cell::new(0);
    let found = find_partners(&keys, 0..keys.len(), |key| {
        reads.set(reads.get() + 1);
        Some(summaries[key].clone())
    });
    let describe = |(child, parent, evidence): (usize, usize, Evidence)| {
        let name = &keys[child].schema.column(keys[child].columns[0]).unwrap().name;
        format!("{name}>{}:{evidence:?}", keys[parent].schema.id)
    };
    (found.into_iter().map(describe).collect(), reads.get())
}

#[test]
fn names_and_contents_find_parents_and_serial_ids_find_none() {
    let posts = [("id", 0..9000), ("OwnerUserId*", 0..100), ("movie*", 0..2900), ("post_type_id*", 0..20)];
    let tables = vec![
        table(1, "users", &[("id", 0..500)]),
        table(2, "title", &[("id", 0..3000)]),
        table(3, "posts", &posts),
    ];
    assert_eq!(discover(tables).0, ["OwnerUserId>1:Names", "movie>2:Contents"]);
}

#[test]
fn a_column_named_like_another_tables_key_is_a_candidate() {
    let sales = table(2, "sales", &["id", "quantity", "sku", "shop_id"].map(|name| (name, 0..1)));
    let tables = [table(1, "products", &[("sku", 0..1)]).0, sales.0];
    let keys = Candidates::new(&tables).keys(&tables[1], []);
    assert_eq!(keys.iter().map(|key| key[0]).collect::<Vec<_>>(), [0, 2, 3]);
}

#[test]
fn keys_named_for_their_role_are_found_without_an_index() {
    let trips = [
        ("t_number", 100_000..101_000),
        ("t_start_day_ref", 700_100..700_400),
        ("t_pickup_ref", 1..900),
        ("t_billed_ref", 700_500..701_400),
        ("t_rating_ref", 1..6),
        ("t_miles", 1..900),
    ];
    let tables = vec![
        table(1, "calendar", &[("c_day_ref", 700_000..740_000)]),
        table(2, "places", &[("p_place_ref", 1..1000)]),
        table(3, "trips", &trips),
    ];
    assert_eq!(
        discover(tables).0,
        ["t_start_day_ref>1:Names", "t_pickup_ref>2:Contents", "t_billed_ref>1:Contents"]
    );
}

#[test]
fn each_tenant_joins_its_own_tables_and_the_shared_ones_in_linear_time() {
    let reads = [100, 400].map(|tenants| {
        let mut tables = vec![table(9999, "plans", &[("id", 0..5)])];
        for tenant in 1..=tenants {
            let users = table(2 * tenant, "users", &[("id", 0..20 + i64::from(tenant))]);
            let orders =
                table(2 * tenant + 1, "orders", &[("id", 0..99), ("user_id", 0..20), ("plan_id", 0..5)]);
            tables
                .extend([users, orders].map(|table| {
                    (TableSchema { namespace: tenant, has_namesake: true, ..table.0 }, table.1)
                }));
        }
        let (found, reads) = discover(tables);
        let expected = (1..=tenants)
            .flat_map(|tenant| [format!("user_id>{}:Names", 2 * tenant), "plan_id>9999:Names".into()]);
        assert_eq!(found, expected.collect::<Vec<_>>());
        reads
    });
    assert!(reads[1] <= 4 * reads[0], "{reads:?}");
}
