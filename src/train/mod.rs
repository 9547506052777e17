//! Trains learned models on the rows of tables and of their joins.

mod host;
mod subject;

use crate::analyze::targets::Targets;
use crate::pg::catalog::relation::{Relation, display_name};
use crate::pg::errors::report::Message;
use crate::store::family::with_partitions;
use crate::store::models;
use cardest_learned::{Evaluation, Schedule};
use host::Host;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;
use std::fmt::Display;
use subject::Subject;

fn refusal(reason: impl Display) -> Message {
    Message::new(
        PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
        format!("cannot train a model: {reason}"),
    )
}

/// Trains and stores one model, of a table or of the join of several.
pub fn train(tables: Vec<Oid>) -> Evaluation {
    let count = tables.len();
    let Targets { mut tables, skipped } = Targets::named(tables);
    tables.sort_unstable_by_key(|table| table.to_u32());
    if let Some((table, reason)) = skipped.first() {
        refusal(format!("{}: {reason}", display_name(*table))).raise();
    }
    if tables.len() < count {
        refusal("a table is given twice").raise();
    }
    let Subject { graph, columns, query } = Subject::new(&tables);
    let names: Vec<String> = tables.iter().copied().map(display_name).collect();
    let mut host = Host::new(names.join(", "), query, columns.len());
    let Some(model) = cardest_learned::train(&graph, columns, Schedule::for_join(&graph), &mut host) else {
        refusal(format!("there are no rows to learn from in {}", names.join(" joined to "))).raise()
    };
    let is_unlogged = tables.iter().flat_map(|&table| with_partitions(table)).any(Relation::is_unlogged);
    models::save(&tables, &model, is_unlogged);
    model.evaluation
}
