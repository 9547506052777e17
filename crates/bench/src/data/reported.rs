//! The workloads whose run times the README reports.

/// Each one's name, its title there, and the stride at which its queries are timed. The strides keep a run
/// short, and share no factor with the cycles of 3 and 5 in which `mixed` varies its queries.
const REPORTED: [(&str, &str, usize); 5] = [
    ("tpcds_indexed queries", "star schema (TPC-DS)", 2),
    ("helpdesk unseen", "application (a help desk)", 1),
    ("stats20 mixed", "skewed joins, large tables", 4),
    ("stats20 lookups", "short joins by key", 1),
    ("stats mixed", "skewed joins, small tables", 2),
];

pub fn title(workload: &str) -> &str {
    REPORTED.iter().find(|(name, ..)| *name == workload).map_or(workload, |(_, title, _)| title)
}

pub fn stride(workload: &str) -> usize {
    REPORTED.iter().find(|(name, ..)| *name == workload).map_or(1, |(.., stride)| *stride)
}
