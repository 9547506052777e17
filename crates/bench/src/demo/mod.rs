//! The demo: a few everyday queries on the generated shop, with and without cardest.

mod plan;

use std::sync::Arc;

use crate::report::{Table, figure, megabytes, whole};
use crate::testbed::Testbed;
use crate::{Result, data, runs};

/// Titles, why PostgreSQL misjudges each query, and what follows its FROM.
const QUERIES: [(&str, &str, &str); 5] = [
    (
        "Correlated columns",
        "Orders are pending because they are recent, and recent ones mostly come from the app.",
        "orders
WHERE status = 'pending' AND placed_on >= '2025-12-25' AND channel = 'app'",
    ),
    (
        "Skew across a join",
        "The few wholesalers signed up first, and account for two order lines in five.",
        "customers c
JOIN orders o ON o.customer_id = c.id
JOIN order_items i ON i.order_id = o.id
JOIN products p ON p.id = i.product_id
WHERE c.segment = 'wholesale' AND c.signed_up_on < '2019-06-01' AND p.category = 'electronics'",
    ),
    (
        "Correlation across joins",
        "City, country, currency and carrier all say the same thing.",
        "customers c
JOIN orders o ON o.customer_id = c.id
JOIN shipments s ON s.order_id = o.id
JOIN order_items i ON i.order_id = o.id
WHERE c.city = 'New York' AND c.country = 'US' AND o.currency = 'USD' AND s.carrier = 'Eagle Post'",
    ),
    (
        "Best sellers",
        "The first suppliers make the products that wholesalers buy.",
        "suppliers s
JOIN products p ON p.supplier_id = s.id
JOIN order_items i ON i.product_id = p.id
JOIN orders o ON o.id = i.order_id
JOIN customers c ON c.id = o.customer_id
WHERE s.tier = 1 AND p.category = 'office' AND p.brand = 'Brand 1' AND c.segment = 'wholesale'",
    ),
    (
        "Where to start",
        "Wholesalers look like the most selective filter, but discontinued products sell far less.",
        "customers c
JOIN orders o ON o.customer_id = c.id
JOIN order_items i ON i.order_id = o.id
JOIN products p ON p.id = i.product_id
WHERE c.segment = 'wholesale' AND o.channel = 'api' AND p.discontinued AND p.category = 'garden'",
    ),
];

fn prepare(scale: f64) -> Testbed {
    println!("Starting a throw-away server and loading a generated web shop...");
    let testbed = data::shop(scale);
    let analysis = testbed.analyze("");
    println!(
        "cardest_analyze() summarized {} MB of tables in {} s, and stored {} MB.\n",
        megabytes(testbed.table_bytes()),
        figure(analysis.seconds),
        megabytes(analysis.stored_bytes),
    );
    testbed
}

pub fn show(scale: f64) {
    let testbed = prepare(scale);
    let (mut stock, mut ours) = (testbed.stock(), testbed.cardest());
    let mut summary =
        Table::new("query", ["true rows", "stock estimate", "cardest estimate", "stock ms", "cardest ms"]);
    for (title, reason, from) in QUERIES {
        let query = format!("SELECT count(*) FROM {from}");
        // The count's input is what had to be estimated. This run also warms the caches.
        let plans = [&mut stock, &mut ours]
            .map(|s| s.explain("ANALYZE, TIMING OFF", &query)["Plan"]["Plans"][0].take());
        assert_eq!(stock.text(&query), ours.text(&query), "the results differ in: {query}");
        let times = runs::in_turns([&mut stock, &mut ours], &query).map(|run| figure(run.total_ms()));
        let rows = |side: usize, field: &str| whole(plans[side][field].as_f64().expect("rows in the plan"));

        println!("{title}. {reason}\n\n  {};\n", query.replace('\n', "\n  "));
        let headings = [format!("stock: {} ms", times[0]), format!("cardest: {} ms", times[1])];
        println!("{}", plan::side_by_side([(&headings[0], &plans[0]), (&headings[1], &plans[1])]));
        let counts = [rows(0, "Actual Rows"), rows(0, "Plan Rows"), rows(1, "Plan Rows")];
        summary.row(title, counts.into_iter().chain(times));
    }
    println!("{summary}");
    println!(
        "Times include planning. These queries were picked for stock's mistakes; make bench measures whole workloads."
    );
    println!("To try your own queries on this data: make demo-psql");
}

pub fn open_psql(scale: f64) -> Result<()> {
    let testbed = prepare(scale);
    println!("Tables: {}.", testbed.tables().join(", "));
    println!(
        "Try EXPLAIN on a query, before and after SET cardest.enabled = off. Quitting removes the server."
    );
    println!("From another terminal: psql '{}'\n", testbed.database.connection_string());
    // Ctrl-C is for psql, which cancels its query; it must not end us, and the server with us.
    signal_hook::flag::register(signal_hook::consts::SIGINT, Arc::default())?;
    let status = testbed.database.tool("psql").status()?;
    if status.success() { Ok(()) } else { Err(format!("psql failed ({status})").into()) }
}
