//! Datasets on disk. docs/benchmarks.md gives the format.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use pg_test::{Database, Session, output_of};

use super::{Dataset, Workload};
use crate::Result;
use crate::testbed::Testbed;

/// A dataset that is read and checked, but not loaded yet.
pub struct Folder {
    name: String,
    schema: String,
    table_files: Vec<PathBuf>,
    after_loading: String,
    workloads: Vec<Workload>,
}

impl Folder {
    /// What a `generate` script writes is kept below `cache`.
    pub fn open(path: &Path, cache: &Path) -> Result<Self> {
        let files = dataset_files(path, cache, &[])?;
        let schema = read(files.get("schema.sql").unwrap_or(&path.join("schema.sql")))?;
        let name = stem(&path.canonicalize()?);
        let read_if_there = |file| files.get(file).map_or(Ok(String::new()), |path| read(path));

        let mut workloads = Vec::new();
        for (_, file) in files_in(&path.join("workloads")).filter(|(file, _)| file.ends_with(".tsv")) {
            let workload = parse_workload(format!("{name} {}", stem(&file)), &read(&file)?);
            workloads.push(workload.map_err(|error| format!("{}: {error}", file.display()))?);
        }
        // Beside unseen.sql, queries.sql repeats its statements, and may prepare them.
        let queries = if files.contains_key("unseen.sql") { "unseen.sql" } else { "queries.sql" };
        for file in [queries, "lookups.sql"] {
            let text = read_if_there(file)?;
            let lines = text.lines().map(|line| line.trim().trim_end_matches(';'));
            let queries: Vec<_> = lines.filter(|line| !line.is_empty()).map(str::to_owned).collect();
            if !queries.is_empty() {
                workloads.push(Workload::uncounted(format!("{name} {}", stem(Path::new(file))), queries));
            }
        }
        if workloads.is_empty() {
            return Err(
                format!("{} has no workloads/*.tsv, queries.sql or lookups.sql", path.display()).into()
            );
        }

        let scripts = ["fill.sql", "keys.sql", "indexes.sql"].into_iter().map(read_if_there);
        let after_loading = scripts.collect::<Result<Vec<_>>>()?.join("\n");
        let table_files =
            files.into_iter().filter(|(file, _)| file.ends_with(".csv.gz")).map(|(_, path)| path).collect();
        Ok(Self { name, schema, table_files, after_loading, workloads })
    }

    pub fn load(&self) -> Dataset {
        eprintln!("(loading {})", self.name);
        let testbed = Testbed::new(|database| {
            run_script(database, &self.schema);
            let mut session = database.connect_unloaded();
            self.table_files.iter().for_each(|file| copy_table(&mut session, file));
            run_script(database, &self.after_loading);
        });
        Dataset { name: self.name.clone(), testbed, workloads: self.workloads.clone() }
    }
}

/// By name: the folder's files, then those that it generates, then those of its base. `derived` are the
/// folders whose bases led here.
fn dataset_files(folder: &Path, cache: &Path, derived: &[&Path]) -> Result<BTreeMap<String, PathBuf>> {
    let folder = &*folder.canonicalize().map_err(|error| format!("{}: {error}", folder.display()))?;
    if derived.contains(&folder) {
        return Err(format!("{} is its own base", folder.display()).into());
    }
    let mut files = BTreeMap::new();
    if folder.join("base").exists() {
        let base = folder.join("..").join(read(&folder.join("base"))?.trim());
        files = dataset_files(&base, cache, &[derived, &[folder]].concat())?;
    }
    if folder.join("generate").exists() {
        files.extend(files_in(&generate(folder, cache)?));
    }
    files.extend(files_in(folder));
    Ok(files)
}

/// The directory that the folder's script has filled, now or in an earlier run.
fn generate(folder: &Path, cache: &Path) -> Result<PathBuf> {
    let (script, output) = (folder.join("generate"), cache.join(folder.file_name().unwrap_or_default()));
    if !output.exists() {
        eprintln!("(running {})", script.display());
        fs::create_dir_all(cache)?;
        // An interrupted script must not leave what looks like a whole dataset.
        let staging = tempfile::tempdir_in(cache)?;
        let status = Command::new(&script).arg(staging.path()).status();
        if !status.map_err(|error| format!("could not run {}: {error}", script.display()))?.success() {
            return Err(format!("{} failed", script.display()).into());
        }
        fs::rename(staging.keep(), &output)?;
    }
    Ok(output)
}

fn read(path: &Path) -> Result<String> {
    Ok(fs::read_to_string(path).map_err(|error| format!("could not read {}: {error}", path.display()))?)
}

fn stem(path: &Path) -> String {
    path.file_prefix().unwrap_or_default().to_string_lossy().into_owned()
}

/// Names and paths, in order. A missing directory has none.
fn files_in(directory: &Path) -> impl Iterator<Item = (String, PathBuf)> + use<> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let named = entries.map(|entry| (entry.file_name().to_string_lossy().into_owned(), entry.path()));
    named.collect::<BTreeMap<_, _>>().into_iter()
}

/// Through psql, since a script may use its commands, such as `\gexec`.
fn run_script(database: &Database, script: &str) {
    let file = database.cluster.directory().join("load.sql");
    fs::write(&file, script).expect("could not write the script");
    let mut psql = database.tool("psql");
    psql.env("PGOPTIONS", "-c session_preload_libraries=");
    output_of(psql.args(["--no-psqlrc", "--quiet", "--set=ON_ERROR_STOP=1", "--file"]).arg(file));
}

fn copy_table(session: &mut Session, file: &Path) {
    let copy = format!("COPY \"{}\" FROM STDIN (FORMAT csv, HEADER)", stem(file).replace('"', "\"\""));
    let mut attempt = || -> Result<()> {
        let mut gzip =
            Command::new("gzip").arg("-d").stdin(fs::File::open(file)?).stdout(Stdio::piped()).spawn()?;
        let mut writer = session.client.copy_in(&copy)?;
        std::io::copy(gzip.stdout.as_mut().ok_or("no pipe from gzip")?, &mut writer)?;
        writer.finish()?;
        if gzip.wait()?.success() { Ok(()) } else { Err("gzip failed".into()) }
    };
    attempt().unwrap_or_else(|error| panic!("could not load {}: {error:?}", file.display()));
}

fn parse_workload(name: String, text: &str) -> Result<Workload> {
    let mut lines = text.lines().map(|line| line.split('\t').collect::<Vec<_>>());
    let header = lines.next().unwrap_or_default();
    let ["rows", "sql", systems @ ..] = &header[..] else {
        return Err("the header must begin with the columns rows and sql".into());
    };
    let published = systems.iter().map(|system| (system.to_string(), Vec::new())).collect();
    let mut workload = Workload { name, queries: Vec::new(), true_rows: Vec::new(), published };
    for (fields, line) in lines.zip(2..).filter(|(fields, _)| fields != &[""]) {
        if fields.len() != header.len() {
            return Err(format!("line {line} has {} fields instead of {}", fields.len(), header.len()).into());
        }
        let number =
            |field: &str| field.parse::<f64>().map_err(|_| format!("line {line}: {field:?} is no number"));
        workload.true_rows.push(number(fields[0])?);
        workload.queries.push(fields[1].trim_end_matches(';').to_owned());
        for ((_, estimates), field) in workload.published.iter_mut().zip(&fields[2..]) {
            estimates.push(number(field)?);
        }
    }
    if workload.queries.is_empty() { Err("there is no query".into()) } else { Ok(workload) }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn a_workload_has_true_rows_and_published_estimates() {
        let workload = parse_workload("w".into(), "rows\tsql\tother\n7\tTABLE t;\t3.5\n\n").unwrap();
        assert_eq!((workload.queries, workload.true_rows), (vec!["TABLE t".to_owned()], vec![7.0]));
        assert_eq!(workload.published, [("other".to_owned(), vec![3.5])]);
    }

    fn tree(files: &[(&str, &str)]) -> tempfile::TempDir {
        let root = tempfile::tempdir().unwrap();
        for (file, text) in files {
            let path = root.path().join(file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(&path, text).unwrap();
            fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
        }
        root
    }

    #[test]
    fn a_folder_takes_the_files_that_it_lacks_from_its_base_and_the_bases_script() {
        let tree = tree(&[
            ("small/generate", "#!/bin/sh\ncd $1; echo 'CREATE TABLE t ()' >schema.sql; touch t.csv.gz"),
            ("small/keys.sql", "keys"),
            ("small/u.csv.gz", ""),
            ("large/u.csv.gz", ""),
            ("large/base", "small\n"),
            ("large/indexes.sql", "indexes"),
            ("large/queries.sql", "EXECUTE p;\n"),
            ("large/unseen.sql", "TABLE t;\n"),
        ]);
        let root = tree.path().canonicalize().unwrap();
        let folder = Folder::open(&root.join("large"), &root.join("cache")).unwrap();
        assert_eq!(
            (folder.schema.trim(), folder.after_loading.trim()),
            ("CREATE TABLE t ()", "keys\nindexes")
        );
        assert_eq!(
            folder.workloads.iter().map(|workload| &workload.name).collect::<Vec<_>>(),
            ["large unseen"]
        );
        assert_eq!(folder.table_files, [root.join("cache/small/t.csv.gz"), root.join("large/u.csv.gz")]);
    }

    #[test]
    fn a_bad_folder_is_refused_and_leaves_nothing_in_the_cache() {
        let tree = tree(&[("a/base", "b"), ("b/base", "a"), ("c/generate", "#!/bin/sh\ntouch $1/x; exit 1")]);
        let cache = tree.path().join("cache");
        for (folder, complaint) in [("a", "is its own base"), ("c", "generate failed"), ("d", "No such file")]
        {
            let error = Folder::open(&tree.path().join(folder), &cache).err().expect(folder).to_string();
            assert!(error.contains(complaint), "{error}");
        }
        assert_eq!(files_in(&cache).count(), 0);
    }

    #[test]
    fn a_bad_workload_is_refused_with_its_line() {
        for (text, complaint) in [
            ("", "header"),
            ("rows\tsql\n", "no query"),
            ("rows\tsql\n1\tTABLE t\nTABLE u", "line 3 has 1 fields"),
            ("rows\tsql\nmany\tTABLE t", "line 2: \"many\""),
        ] {
            let error = parse_workload("w".into(), text).err().expect(text).to_string();
            assert!(error.contains(complaint), "{error}");
        }
    }
}
