//! Stores learned models.
