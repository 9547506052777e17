//! Trains a learned model.
