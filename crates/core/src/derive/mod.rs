//! Weighted samples of what a subquery returns, so that it can be filtered and joined like a table.
//!
//! The `Tuples` of its join are copied into `Rows`. Each later clause of the subquery then maps rows to rows:
//! `groups` for GROUP BY and DISTINCT, `ranks` for a window, and `Rows::limit`.

mod groups;
mod ranks;
mod rows;
pub mod visible;

pub use crate::methods::sample::{Order, Tuples};
pub use groups::Groups;
pub use ranks::Ties;
pub use rows::{Rows, Values};
