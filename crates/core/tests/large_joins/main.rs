//! Composition, bounds and join sampling, against exact counts.

mod bound;
mod ceg;
mod drs;
mod fixtures;
mod uniform;
