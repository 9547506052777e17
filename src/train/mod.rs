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
use subject::Subject;

/// Why no model can be trained, and what to do about it.
struct Refusal {
    reason: String,
    hint: Option<&'static str>,
}

impl Refusal {
    fn new(reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), hint: None }
    }

    fn hint(self, hint: &'static str) -> Self {
        Self { hint: Some(hint), ..self }
    }

    fn message(self) -> Message {
        let text = format!("cannot train a model: {}", self.reason);
        let message = Message::new(PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, text);
        self.hint.into_iter().fold(message, Message::hint)
    }
}

/// Trains and stores one model, of a table or of the join of several.
pub fn train(tables: Vec<Oid>) -> Evaluation {
    let count = tables.len();
    let Targets { mut tables, skipped } = Targets::named(tables);
    tables.sort_unstable_by_key(|table| table.to_u32());
    let trained = match skipped.first() {
        Some((table, reason)) => Err(Refusal::new(format!("{}: {reason}", display_name(*table)))),
        None if tables.len() < count => Err(Refusal::new("a table is given twice")),
        None => fit(&tables),
    };
    trained.unwrap_or_else(|refusal| refusal.message().raise())
}

fn fit(tables: &[Oid]) -> Result<Evaluation, Refusal> {
    let Subject { graph, columns, query } = Subject::new(tables)?;
    let names: Vec<String> = tables.iter().copied().map(display_name).collect();
    let mut host = Host::new(names.join(", "), query, columns.len());
    let model =
        cardest_learned::train(&graph, columns, Schedule::for_join(&graph), &mut host).ok_or_else(|| {
            Refusal::new(format!("there are no rows to learn from in {}", names.join(" joined to ")))
        })?;
    models::save(
        tables,
        &model,
        tables.iter().flat_map(|&table| with_partitions(table)).any(Relation::is_unlogged),
    );
    Ok(model.evaluation)
}
