//! What a connection pays to get going, in time and in memory.

use pg_test::Session;

use super::Bench;
use crate::data::Dataset;
use crate::memory;
use crate::report::{Report, Table, figure, megabytes};
use crate::statistics::median;
use crate::timing::milliseconds;

/// Names, and the values of `session_preload_libraries` and `shared_preload_libraries`.
const WAYS_TO_LOAD: [(&str, &str, &str); 3] =
    [("stock", "", ""), ("session preload", "cardest", ""), ("shared preload", "", "cardest")];

fn restart_with(dataset: &Dataset, in_session: &str, shared: &str) {
    let cluster = &dataset.testbed.database.cluster;
    cluster.configure(&[("session_preload_libraries", in_session), ("shared_preload_libraries", shared)]);
    cluster.restart();
}

/// The first queries that join tables.
fn join_queries(dataset: &Dataset, count: usize) -> Vec<&String> {
    let mut session = dataset.testbed.stock();
    let queries = dataset.workloads.iter().flat_map(|workload| &workload.queries);
    queries.filter(|query| session.plan(query).get("Join Type").is_some()).take(count).collect()
}

fn explain(session: &mut Session, query: &str) {
    session.run(&format!("EXPLAIN {query}"));
}

pub fn measure(bench: &Bench) -> Report {
    let connections = bench.options.sized(100, 3);
    let memory_header = format!("{connections} connections, MB");
    let mut table = Table::new("", ["connecting, ms", "first join, ms", &memory_header]);
    for dataset in bench.counted_datasets() {
        let database = &dataset.testbed.database;
        let queries = join_queries(dataset, bench.options.sized(30, 3));
        dataset.testbed.analyze("");
        for (name, in_session, shared) in WAYS_TO_LOAD {
            restart_with(dataset, in_session, shared);
            let idle_bytes = memory::total_bytes(&database.cluster);
            let mut sessions: Vec<_> = (0..connections).map(|_| database.connect()).collect();
            for session in &mut sessions {
                queries.iter().for_each(|query| explain(session, query));
            }
            let busy_bytes = memory::total_bytes(&database.cluster);

            let (mut connecting, mut first_join) = (Vec::new(), Vec::new());
            for query in &queries {
                connecting.push(milliseconds(|| sessions.push(database.connect())));
                let mut newest = sessions.pop().expect("the session just opened");
                first_join.push(milliseconds(|| explain(&mut newest, query)));
            }
            let cells = [
                figure(median(&connecting)),
                figure(median(&first_join)),
                megabytes(busy_bytes - idle_bytes),
            ];
            table.row(&format!("{}, {name}", dataset.name), cells);
        }
        restart_with(dataset, "cardest", "");
    }
    let mut report = Report::default();
    report.add("Median times of a new connection, and the memory that open ones add to the server:", &table);
    report
}
