//! Which statements cardest plans, and the counts by which a DBA watches it.

pub mod backoff;
pub mod choice;
pub mod decisions;
pub mod mark;
pub mod reasons;
pub mod trial;
pub mod wanted;
pub mod watched;
pub mod worker;

use crate::pg::executor::timing;
use crate::pg::planner::statement_hooks;
use crate::pg::process::background;
use crate::pg::process::shared;

pub fn install() {
    statement_hooks::install::<choice::Chooser>();
    timing::install::<mark::Mark>();
    if background::is_preloading() {
        shared::install(vec![
            &reasons::COUNTS,
            &trial::QUERIES,
            &decisions::QUERIES,
            &worker::DATABASES,
            &backoff::FAILURES,
            &wanted::FRAMES,
        ]);
    }
}
