//! Learned models, each of which covers one table or join, on the queries that they cover.

use std::collections::BTreeMap;

use pg_test::{Session, error_text, q_error};
use serde_json::Value;

use super::Bench;
use crate::data::Dataset;
use crate::report::{Report, Table, figure, megabytes, three_percentiles};
use crate::timing::milliseconds;

/// Texts and true rows.
type Queries<'a> = Vec<(&'a str, f64)>;

fn scanned_tables(node: &Value) -> Vec<String> {
    let below = node["Plans"].as_array().into_iter().flatten().flat_map(scanned_tables);
    below.chain(node["Relation Name"].as_str().map(str::to_owned)).collect()
}

/// The set of distinct tables that most queries are about, with those queries.
fn commonest_table_set(dataset: &Dataset) -> Option<(Vec<String>, Queries<'_>)> {
    let mut session = dataset.testbed.stock();
    let mut sets = BTreeMap::<_, Queries>::new();
    for workload in dataset.counted_workloads() {
        for (query, &truth) in workload.queries.iter().zip(&workload.true_rows) {
            let mut tables = scanned_tables(&session.plan(query));
            tables.sort();
            if !tables.is_empty() && tables.is_sorted_by(|a, b| a < b) {
                sets.entry(tables).or_default().push((query, truth));
            }
        }
    }
    sets.into_iter().max_by_key(|(_, queries)| queries.len())
}

fn errors(mut session: Session, queries: &Queries) -> String {
    let errors: Vec<_> =
        queries.iter().map(|(query, truth)| q_error(session.estimate(query), *truth)).collect();
    three_percentiles(&errors)
}

pub fn measure(bench: &Bench) -> Report {
    let small = bench.small_sample();
    let mut table = Table::new("tables", ["auto", "learned", "auto with model", "training s", "model MB"]);
    for dataset in bench.counted_datasets() {
        let (testbed, Some((tables, queries))) = (&dataset.testbed, commonest_table_set(dataset)) else {
            continue;
        };
        testbed.analyze(&small.setup);
        let name = format!("{}: {}", dataset.name, tables.join(", "));
        let untrained = errors(testbed.cardest(), &queries);

        let mut session = testbed.cardest();
        let train = "SELECT cardest_train(VARIADIC ARRAY(SELECT quote_ident(unnest($1::text[]))::regclass))";
        let training_ms = milliseconds(|| {
            if let Err(error) = session.client.execute(train, &[&tables]) {
                panic!("could not train {name}: {}", error_text(&error));
            }
        });
        let cells = [
            untrained,
            errors(testbed.cardest_after("SET cardest.method = learned"), &queries),
            errors(testbed.cardest(), &queries),
            figure(training_ms / 1e3),
            megabytes(session.value("SELECT coalesce(sum(length(data)), 0)::float8 FROM cardest.models")),
        ];
        table.row(&name, cells);
    }
    let mut report = Report::default();
    report.add(&format!("Q-error with {}:", small.label), &table);
    report
}
