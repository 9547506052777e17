//! Fresh data directories, copied from one cached run of initdb, which is several times faster.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use crate::{Installation, account, output_of};

const INITDB_OPTIONS: [&str; 7] = [
    "--username=postgres",
    "--auth=trust",
    "--encoding=UTF8",
    "--locale=C.UTF-8",
    "--data-checksums",
    "--wal-segsize=1",
    "--no-sync",
];

pub fn create_data_directory(installation: &Installation, path: &Path) {
    cached_template(installation)
        .and_then(|template| copy_tree(&template, path, account::hand_over))
        .unwrap_or_else(|error| panic!("could not create the data directory {}: {error}", path.display()));
}

/// The cache is beside the running program, so in cargo's target directory.
fn cached_template(installation: &Installation) -> io::Result<PathBuf> {
    static CREATING: Mutex<()> = Mutex::new(());
    let _guard = CREATING.lock();

    let server = fs::metadata(installation.bin_dir.join("postgres"))?;
    let mut hasher = DefaultHasher::new();
    (server.len(), server.modified()?, INITDB_OPTIONS).hash(&mut hasher);
    let cache = std::env::current_exe()?.with_file_name("initdb-templates");
    let template = cache.join(format!("{}-{:x}", installation.major, hasher.finish()));
    if template.exists() {
        return Ok(template);
    }

    let scratch = account::private_directory();
    let mut initdb = installation.command("initdb");
    account::switch_to(&mut initdb);
    output_of(initdb.args(INITDB_OPTIONS).arg("data").current_dir(&scratch));

    fs::create_dir_all(&cache)?;
    let staging = tempfile::tempdir_in(&cache)?;
    copy_tree(&scratch.path().join("data"), &staging.path().join("data"), |_| {})?;
    match fs::rename(staging.path().join("data"), &template) {
        // Another process may have been faster, which is as good.
        Err(error) if !template.exists() => Err(error),
        _ => Ok(template),
    }
}

fn copy_tree(from: &Path, to: &Path, on_created: fn(&Path)) -> io::Result<()> {
    if from.is_dir() {
        fs::DirBuilder::new().mode(0o700).create(to)?;
        for entry in fs::read_dir(from)? {
            let entry = entry?;
            copy_tree(&entry.path(), &to.join(entry.file_name()), on_created)?;
        }
    } else {
        fs::copy(from, to)?;
    }
    on_created(to);
    Ok(())
}
