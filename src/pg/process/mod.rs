//! The state of a server process, and what it shares with others.

pub mod background;
pub mod configuration;
pub mod memory;
pub mod parallel;
pub mod shared;
pub mod shared_map;
pub mod usage;
pub mod waiters;
