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
    } else {
        reasons::COUNTS.make_private();
        trial::QUERIES.make_private();
    }
}

/// The start of a text, padded with zeros.
#[derive(Clone, Copy)]
pub struct Label([u8; Self::BYTES]);

impl Label {
    const BYTES: usize = 216;

    fn new(text: &str) -> Self {
        let start = &text.as_bytes()[..text.floor_char_boundary(Self::BYTES)];
        Self(std::array::from_fn(|position| start.get(position).copied().unwrap_or(0)))
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.0).unwrap_or_default().trim_end_matches('\0')
    }
}
