//! A connection, with the questions that tests keep asking.

use std::sync::mpsc::{Receiver, channel};

use postgres::error::DbError;
use postgres::types::FromSqlOwned;
use postgres::{Client, NoTls, SimpleQueryMessage};
use serde_json::Value;

use crate::{Cluster, q_error};

pub struct Session {
    /// For what the helpers do not cover: parameters, COPY, cancelling.
    pub client: Client,
    notices: Receiver<Notice>,
    _keep_alive: Cluster,
}

/// A message short of an error.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notice {
    /// NOTICE, WARNING and so on.
    pub severity: String,
    /// As psql would print it, with DETAIL and HINT.
    pub text: String,
}

/// An error as psql would print it, with DETAIL and HINT.
pub fn error_text(error: &postgres::Error) -> String {
    error.as_db_error().map_or_else(|| format!("{error:?}"), DbError::to_string)
}

#[track_caller]
fn succeeded<T>(result: Result<T, postgres::Error>, sql: &str) -> T {
    match result {
        Ok(value) => value,
        Err(error) => panic!("{}\nin: {sql}", error_text(&error)),
    }
}

impl Session {
    pub(crate) fn open(mut config: postgres::Config, cluster: Cluster) -> Result<Self, postgres::Error> {
        let (sender, notices) = channel();
        config.notice_callback(move |notice| {
            sender.send(Notice { severity: notice.severity().to_owned(), text: notice.to_string() }).ok();
        });
        Ok(Self { client: config.connect(NoTls)?, notices, _keep_alive: cluster })
    }

    /// Runs one or more statements. Several make one transaction, so VACUUM needs a call of its own.
    #[track_caller]
    pub fn run(&mut self, sql: &str) {
        succeeded(self.client.batch_execute(sql), sql);
    }

    /// Creates and fills the demo's tables (shop.sql). At scale 0.02 they have 26,000 rows.
    pub fn load_shop(&mut self, scale: f64) {
        succeeded(
            self.client.batch_execute(&include_str!("../shop.sql").replace(":scale", &scale.to_string())),
            "shop.sql",
        );
    }

    /// The error that `sql` must raise, as `error_text` gives it.
    #[track_caller]
    pub fn error(&mut self, sql: &str) -> String {
        match self.client.batch_execute(sql) {
            Ok(()) => panic!("expected an error from: {sql}"),
            Err(error) if error.as_db_error().is_some() => error_text(&error),
            Err(error) => panic!("lost the connection ({error}) in: {sql}"),
        }
    }

    /// The first column of the only row.
    #[track_caller]
    pub fn value<T: FromSqlOwned>(&mut self, sql: &str) -> T {
        succeeded(self.client.query_one(sql, &[]).and_then(|row| row.try_get(0)), sql)
    }

    /// Typed rows.
    #[track_caller]
    pub fn query(&mut self, sql: &str) -> Vec<postgres::Row> {
        succeeded(self.client.query(sql, &[]), sql)
    }

    /// Every row as text, with NULL spelled `NULL`.
    #[track_caller]
    pub fn rows(&mut self, sql: &str) -> Vec<Vec<String>> {
        succeeded(self.try_rows(sql), sql)
    }

    pub fn try_rows(&mut self, sql: &str) -> Result<Vec<Vec<String>>, postgres::Error> {
        let rows = self.client.simple_query(sql)?.into_iter().filter_map(|message| match message {
            SimpleQueryMessage::Row(row) => {
                Some((0..row.len()).map(|column| row.get(column).unwrap_or("NULL").to_owned()).collect())
            }
            _ => None,
        });
        Ok(rows.collect())
    }

    /// The result as `psql -At` prints it: a line for each row, and `|` between columns.
    #[track_caller]
    pub fn text(&mut self, sql: &str) -> String {
        self.rows(sql).iter().map(|row| row.join("|")).collect::<Vec<_>>().join("\n")
    }

    /// The notices and warnings since the last call.
    pub fn take_notices(&mut self) -> Vec<Notice> {
        self.notices.try_iter().collect()
    }

    /// The warnings since the last call. Other notices are dropped.
    pub fn take_warnings(&mut self) -> Vec<String> {
        self.notices
            .try_iter()
            .filter(|notice| notice.severity == "WARNING")
            .map(|notice| notice.text)
            .collect()
    }

    #[track_caller]
    pub fn backend_pid(&mut self) -> i32 {
        self.value("SELECT pg_backend_pid()")
    }

    /// The document of `EXPLAIN (options, FORMAT JSON)`, which has "Plan", "Planning Time" and so on.
    #[track_caller]
    pub fn explain(&mut self, options: &str, query: &str) -> Value {
        let text = self.text(&format!("EXPLAIN ({options}, FORMAT JSON) {query}"));
        serde_json::from_str::<Value>(&text).expect("JSON from EXPLAIN")[0].take()
    }

    /// The top node of the plan.
    #[track_caller]
    pub fn plan(&mut self, query: &str) -> Value {
        self.explain("COSTS", query)["Plan"].take()
    }

    /// The rows that the planner expects `query` to return.
    #[track_caller]
    pub fn estimate(&mut self, query: &str) -> f64 {
        self.plan(query)["Plan Rows"].as_f64().expect("rows in the plan")
    }

    /// What planning `query` adds to `counter`, a query of the transaction's own statistics.
    #[track_caller]
    pub fn counted_while_planning(&mut self, counter: &str, query: &str) -> i64 {
        self.run("BEGIN");
        let before: i64 = self.value(counter);
        self.estimate(query);
        let after: i64 = self.value(counter);
        self.run("COMMIT");
        after - before
    }

    /// The planner's rows with cardest turned off for the moment.
    #[track_caller]
    pub fn stock_estimate(&mut self, query: &str) -> f64 {
        let before = self.text("SELECT coalesce(current_setting('cardest.enabled', true), 'on')");
        self.run("SET cardest.enabled = off");
        let estimate = self.estimate(query);
        self.run(&format!("SET cardest.enabled = {before}"));
        estimate
    }

    /// The rows that `query` does return.
    #[track_caller]
    pub fn count(&mut self, query: &str) -> f64 {
        self.value(&format!("SELECT count(*)::float8 FROM ({query}) AS counted"))
    }

    #[track_caller]
    pub fn q_error(&mut self, query: &str) -> f64 {
        q_error(self.estimate(query), self.count(query))
    }

    #[track_caller]
    pub fn assert_estimate_near(&mut self, query: &str, max_q_error: f64) {
        let (estimate, truth) = (self.estimate(query), self.count(query));
        assert!(
            q_error(estimate, truth) <= max_q_error,
            "estimated {estimate} rows but there are {truth}, beyond a factor of {max_q_error}, in: {query}"
        );
    }

    /// Asserts that cardest steps aside.
    #[track_caller]
    pub fn assert_estimate_is_stock(&mut self, query: &str) {
        assert_eq!(self.estimate(query), self.stock_estimate(query), "not the stock estimate, in: {query}");
    }
}
