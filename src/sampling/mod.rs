//! Uniform rows of a join, from the live tables.
//!
//! Each table is read once, by a query of its own that has the caller's rights. The core draws rows
//! whose key hashes match, and the join's real conditions then decide on each, so a collision of
//! hashes costs an attempt and never skews the sample.

mod parts;

use crate::pg::errors::report::Message;
use crate::pg::sampling::{Evaluator, ResultSet, Select, Spill, Spool, random_seed};
use cardest_join_sample::{Array, Consumer, JoinSampler, KeyedRows, Outcome};
use parts::{Parts, Source};
use pgrx::PgSqlErrorCode;
use std::ffi::CStr;

/// Adds `wanted` rows of `query` to `result` as jsonb, or none if it has no rows.
pub fn sample(query: &CStr, wanted: usize, result: &mut ResultSet) {
    let select = Select::parse(query).unwrap_or_else(|construct| unsupported(construct));
    let parts = Parts::of(&select);
    // Drawn before any user code runs, which might call `random` too.
    let seed = random_seed();
    if wanted == 0 {
        return;
    }
    let workspace = Spill::new();
    let (spools, inputs): (Vec<_>, Vec<_>) =
        parts.sources.iter().map(|source| read(&select, source, &workspace)).unzip();
    let evaluator = Evaluator::new(spools, &parts.join_conditions, &select.outputs());
    let sampler = JoinSampler::new(&workspace, &inputs);
    match sampler.map_or(Outcome::TooLarge, |mut sampler| {
        sampler.sample(wanted, seed, &mut Sink { evaluator, result })
    }) {
        Outcome::Complete | Outcome::Empty => {}
        Outcome::Refused => fail(
            PgSqlErrorCode::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
            "join conditions reject too many rows to sample",
            "Conditions between tables that are not equalities are tested on random rows, and hardly any passed.",
        ),
        Outcome::TooLarge => too_large("The number of its rows is beyond the range of double precision."),
    }
}

/// Keeps the rows of one table that pass its filters and have all their keys.
fn read<'a>(select: &'a Select, source: &Source<'a>, workspace: &Spill) -> (Spool<'a>, KeyedRows) {
    let mut keys: Vec<(usize, Array<u32>)> = Vec::new();
    // For each hashed expression, the position of its class in `keys`.
    let mut positions = Vec::new();
    for &(class, _) in &source.keys {
        positions.push(keys.iter().position(|key| key.0 == class).unwrap_or_else(|| {
            keys.push((class, Array::new(workspace)));
            keys.len() - 1
        }));
    }
    let (mut rows, mut row_keys) = (0, vec![None; keys.len()]);
    let hashes: Vec<_> = source.keys.iter().map(|key| key.1).collect();
    let scan = select.scan(source.relation, &source.filters, &hashes, &source.columns);
    let spool = Spool::fill(scan, workspace, |hashes| {
        row_keys.fill(None);
        let mut agrees = |(hash, &position): (&Option<u32>, &usize)| {
            hash.is_some_and(|hash| *row_keys[position].get_or_insert(hash) == hash)
        };
        if !hashes.iter().zip(&positions).all(&mut agrees) {
            return false;
        }
        if rows == u32::MAX {
            too_large("One of its tables has more than 2^32 rows that pass the filters.");
        }
        keys.iter_mut().zip(&row_keys).for_each(|(key, hash)| key.1.extend(workspace, hash.as_slice()));
        rows += 1;
        true
    });
    (spool, KeyedRows { rows: rows as usize, keys })
}

struct Sink<'a, 'b> {
    evaluator: Evaluator<'a>,
    result: &'b mut ResultSet,
}

impl Consumer for Sink<'_, '_> {
    fn accepts(&mut self, rows: &[u32]) -> bool {
        self.evaluator.passes(rows)
    }

    fn emit(&mut self, rows: &[u32]) {
        self.evaluator.put_jsonb(rows, self.result);
    }
}

fn unsupported(construct: &str) -> ! {
    fail(
        PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED,
        &format!("cardest_sample does not support {construct}"),
        "The query must be one SELECT over inner joins, with a select list and a WHERE clause.",
    )
}

fn too_large(detail: &str) -> ! {
    fail(PgSqlErrorCode::ERRCODE_PROGRAM_LIMIT_EXCEEDED, "join is too large to sample", detail)
}

fn fail(code: PgSqlErrorCode, message: &str, detail: &str) -> ! {
    Message::new(code, message).detail(detail).raise()
}
