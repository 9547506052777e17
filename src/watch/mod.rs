//! Which statements cardest plans, and the counts by which a DBA watches it.

pub mod asides;
pub mod backoff;
pub mod choice;
pub mod trial;
pub mod worker;

use crate::pg::{background, shared, statement_hooks};

pub fn install() {
    statement_hooks::install::<choice::Chooser>();
    if background::is_preloading() {
        shared::install(vec![&asides::COUNTS, &trial::QUERIES, &worker::DATABASES, &backoff::FAILURES]);
    }
}
