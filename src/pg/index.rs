//! Probes of live B-tree indexes.
