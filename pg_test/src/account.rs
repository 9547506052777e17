//! The operating system account that servers run as: ours, or `nobody` if we are root, which they refuse.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;

use tempfile::TempDir;

use crate::output_of;

static UNPRIVILEGED_IDS: LazyLock<Option<(u32, u32)>> = LazyLock::new(|| {
    let id =
        |flag| output_of(Command::new("id").args([flag, "nobody"])).trim().parse().expect("a numeric id");
    rustix::process::geteuid().is_root().then(|| (id("-u"), id("-g")))
});

pub fn switch_to(command: &mut Command) {
    if let Some((user, group)) = *UNPRIVILEGED_IDS {
        command.uid(user).gid(group);
    }
}

pub fn hand_over(path: &Path) {
    if let Some((user, group)) = *UNPRIVILEGED_IDS {
        std::os::unix::fs::chown(path, Some(user), Some(group))
            .unwrap_or_else(|error| panic!("could not change the owner of {}: {error}", path.display()));
    }
}

/// A directory that only the account can enter. That is what guards a cluster, which trusts its socket.
pub fn private_directory() -> TempDir {
    use std::os::unix::fs::PermissionsExt;
    let directory = tempfile::Builder::new()
        .prefix("cardest-")
        .permissions(std::fs::Permissions::from_mode(0o700))
        .tempdir()
        .expect("could not create a temporary directory");
    hand_over(directory.path());
    directory
}
