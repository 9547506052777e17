//! The shop's short joins by key, as a pgbench script and as a workload.

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::Workload;
use crate::testbed::Testbed;

pub const SCRIPT: &str = include_str!("lookups.sql");

/// The tables that the script draws keys of, each with its greatest. `:order` is a key of `orders`.
pub fn greatest_keys(shop: &Testbed) -> [(&'static str, i32); 3] {
    ["customers", "orders", "products"]
        .map(|table| (table, shop.stock().value(&format!("SELECT max(id) FROM {table}"))))
}

pub fn workload(shop: &Testbed, name: &str, queries: usize) -> Workload {
    let (greatest_keys, mut rng) = (greatest_keys(shop), SmallRng::seed_from_u64(1));
    let with_keys = |statement: &str| {
        let mut query = statement.trim_end_matches(';').to_owned();
        for (table, greatest) in greatest_keys {
            let variable = format!(":{}", table.trim_end_matches('s'));
            query = query.replace(&variable, &rng.random_range(1..=greatest).to_string());
        }
        query
    };
    let statements = SCRIPT.lines().filter(|line| line.starts_with("SELECT"));
    Workload::uncounted(name.to_owned(), statements.cycle().take(queries).map(with_keys).collect())
}
