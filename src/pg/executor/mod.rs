//! Running SQL: the extension's own, and the queries that users pass to it.

pub mod cursor;
pub mod parsing;
pub mod spi;
pub mod statement;
pub mod time_limit;
pub mod timing;
