//! Cleans up after a process that is interrupted or killed, and so never drops its clusters.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use crate::account;

/// `read` returns when our end of the pipe closes, which the kernel sees to however we end.
const SCRIPT: &str = r#"
read -r _
if read -r postmaster <"$1/data/postmaster.pid"; then
    kill -QUIT "$postmaster" && sleep 1
fi
rm -rf "$1"
"#;

pub struct Janitor(Child);

impl Janitor {
    pub fn watch(cluster_directory: &Path) -> Self {
        let mut shell = Command::new("sh");
        account::switch_to(&mut shell);
        shell.args(["-c", SCRIPT, "janitor"]).arg(cluster_directory).current_dir("/").process_group(0);
        shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        Self(shell.spawn().expect("could not run sh"))
    }
}

impl Drop for Janitor {
    fn drop(&mut self) {
        // Waiting closes the pipe first.
        self.0.wait().ok();
    }
}
