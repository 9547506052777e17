//! Where a PostgreSQL installation keeps its programs and modules.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use crate::output_of;

#[derive(Clone, Debug)]
pub struct Installation {
    pub major: u32,
    pub bin_dir: PathBuf,
    pub library_dir: PathBuf,
    pub module_dir: PathBuf,
    pub share_dir: PathBuf,
}

impl Installation {
    /// The installation under test: that of `PG_CONFIG`, or else of the `pg_config` on the path.
    pub fn from_env() -> &'static Self {
        static UNDER_TEST: LazyLock<Installation> =
            LazyLock::new(|| Installation::at(std::env::var_os("PG_CONFIG").unwrap_or("pg_config".into())));
        &UNDER_TEST
    }

    pub fn at(pg_config: impl AsRef<OsStr>) -> Self {
        let answers = output_of(Command::new(pg_config).args([
            "--version",
            "--bindir",
            "--libdir",
            "--pkglibdir",
            "--sharedir",
        ]));
        let [version, bin_dir, library_dir, module_dir, share_dir] = answers.lines().collect::<Vec<_>>()[..]
        else {
            panic!("unexpected answer from pg_config: {answers}");
        };
        let major = version.split(|c: char| !c.is_ascii_digit()).find_map(|digits| digits.parse().ok());
        Self {
            major: major.expect("a version number from pg_config"),
            bin_dir: bin_dir.into(),
            library_dir: library_dir.into(),
            module_dir: module_dir.into(),
            share_dir: share_dir.into(),
        }
    }

    pub fn has_module(&self, name: &str) -> bool {
        self.module_dir.join(format!("{name}.so")).exists()
    }

    /// One of the installation's programs, shielded from the caller's `PGHOST`, `PGDATA` and the like,
    /// which could point it at a cluster that matters.
    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(self.bin_dir.join(program));
        for (name, _) in std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"PG")) {
            command.env_remove(name);
        }
        command.env("LC_ALL", "C.UTF-8");
        // In a relocated installation, the WAL receiver and postgres_fdw would find the system's older libpq.
        let inherited = std::env::var_os("LD_LIBRARY_PATH").filter(|path| !path.is_empty());
        let libraries =
            [self.library_dir.clone()].into_iter().chain(inherited.iter().flat_map(std::env::split_paths));
        command.env(
            "LD_LIBRARY_PATH",
            std::env::join_paths(libraries).expect("no colon in the library directory"),
        );
        command
    }
}
