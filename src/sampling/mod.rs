//! Uniform random rows of a join of live tables.
