//! The `learned` method.
