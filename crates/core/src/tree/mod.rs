//! A query as a tree of logical operators. The database translates its own structures into one, and reads no data for
//! that. `operators` then estimates it.
//!
//! The tree holds the database's expressions, types and tables behind traits, so that all decisions about them are
//! made here, and can be tested without a server.

mod drift;
mod expression;
mod node;
mod statistics;
mod table;

pub use drift::{Drift, Need};
pub use expression::*;
pub use node::*;
pub use statistics::Statistics;
pub use table::*;
