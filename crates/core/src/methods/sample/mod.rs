//! The `sample` method.
