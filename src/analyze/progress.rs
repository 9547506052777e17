//! Tells the user how a long analysis is getting on.

use crate::pg::relation::display_name;
use pgrx::pg_sys::Oid;
use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_secs(5);

pub struct Progress {
    passes: usize,
    pass: usize,
    last_notice: Instant,
}

impl Progress {
    pub fn new(tables: usize) -> Self {
        Self { passes: 2 * tables, pass: 0, last_notice: Instant::now() }
    }

    /// The blocks of the next pass. Notices go out as they are taken.
    pub fn blocks(&mut self, table: Oid, blocks: u32) -> impl Iterator<Item = u32> {
        self.pass += 1;
        (0..blocks).inspect(move |&block| {
            if block % 256 == 0 && self.last_notice.elapsed() >= INTERVAL {
                self.last_notice = Instant::now();
                let percent = u64::from(block) * 100 / u64::from(blocks);
                pgrx::notice!(
                    "cardest: scan {} of {}, {percent}% through {}",
                    self.pass,
                    self.passes,
                    display_name(table)
                );
            }
        })
    }
}
