//! The memory of a server's processes, as Linux accounts for it.

use std::fs;
use std::time::Duration;

use pg_test::Cluster;

/// A process's anonymous memory, which leaves out shared buffers and mapped files. 0 if it has gone.
pub fn private_bytes(pid: &str) -> f64 {
    let text = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    let value =
        text.lines().find_map(|line| line.strip_prefix("RssAnon:")?.trim().strip_suffix(" kB")?.parse().ok());
    value.map_or(0.0, |kilobytes: f64| kilobytes * 1024.0)
}

/// The postmaster and its children.
fn processes(cluster: &Cluster) -> Vec<String> {
    let pid_file =
        fs::read_to_string(cluster.data_directory().join("postmaster.pid")).expect("a running server");
    let postmaster = pid_file.lines().next().expect("a process id").to_owned();
    let parent_line = format!("\nPPid:\t{postmaster}\n");
    let is_child = |pid: &String| {
        fs::read_to_string(format!("/proc/{pid}/status")).is_ok_and(|s| s.contains(&parent_line))
    };
    let entries = fs::read_dir("/proc").expect("Linux's /proc").flatten();
    entries
        .filter_map(|entry| entry.file_name().into_string().ok())
        .filter(is_child)
        .chain([postmaster])
        .collect()
}

/// By how much the server's private memory rises at most during `work`. Polling slows the work down.
pub fn peak_private_growth(cluster: &Cluster, work: impl FnOnce() + Send) -> f64 {
    let in_use = || processes(cluster).iter().map(|pid| private_bytes(pid)).sum::<f64>();
    let before = in_use();
    let mut peak = before;
    std::thread::scope(|scope| {
        let worker = scope.spawn(work);
        while !worker.is_finished() {
            peak = peak.max(in_use());
            std::thread::sleep(Duration::from_millis(5));
        }
    });
    peak - before
}
