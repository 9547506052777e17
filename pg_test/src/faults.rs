//! The lines of a server's log that tell of a bug, even though the client may have noticed nothing.

/// The planner survives a panic, and leaves only this line. The colon and spaces end the line's
/// severity, which tells the message from a statement that quotes it.
const PLANNER_PANIC: &str = ":  cardest stepped aside after an internal error";

/// The postmaster's answer to any crash of a child, be it a signal, a PANIC or a bad exit code.
const CRASH: &str = "LOG:  terminating any other active server processes";

/// Parts of PostgreSQL's warnings about pins, references, snapshots, files and locks that were mislaid.
const LEAKS: [&str; 7] = [
    " leak",
    "resource was not closed",
    "not closed at end-of-transaction",
    "still active",
    "snapshots seem to remain",
    "left non-empty SPI stack",
    "you don't own a lock",
];

pub fn is_fault(line: &str) -> bool {
    let is_leak = line.contains("WARNING:  ") && LEAKS.iter().any(|leak| line.contains(leak));
    is_leak || line.contains(PLANNER_PANIC) || line.contains(CRASH)
}
