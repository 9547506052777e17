//! SQL values as the core has them.

pub mod numeric;
pub mod text;
pub mod types;
