//! Composition, bounds and join sampling, against exact counts.

mod bound;
mod ceg;
#[path = "../coverage/mod.rs"]
mod coverage;
mod drs;
mod fixtures;
mod uniform;
