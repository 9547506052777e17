//! Datasets on disk. docs/benchmarks.md gives the format.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use pg_test::Session;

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
    pub fn open(path: &Path) -> Result<Self> {
        let base = match path.join("base") {
            file if file.exists() => path.join("..").join(read(&file)?.trim()),
            _ => path.to_owned(),
        };
        let own_or_base = |file| if path.join(file).exists() { path.join(file) } else { base.join(file) };
        let schema = read(&own_or_base("schema.sql"))?;
        let name = stem(&path.canonicalize()?);
        let read_if_there = |file| {
            let path = own_or_base(file);
            if path.exists() { read(&path) } else { Ok(String::new()) }
        };

        let mut workloads = Vec::new();
        for file in files_ending(&path.join("workloads"), ".tsv") {
            let workload = parse_workload(format!("{name} {}", stem(&file)), &read(&file)?);
            workloads.push(workload.map_err(|error| format!("{}: {error}", file.display()))?);
        }
        for file in ["queries.sql", "lookups.sql"] {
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

        let after_loading = read_if_there("fill.sql")? + "\n" + &read_if_there("keys.sql")?;
        let mut table_files = files_ending(path, ".csv.gz");
        let inherited = files_ending(&base, ".csv.gz").into_iter();
        table_files
            .extend(inherited.filter(|file| !path.join(file.file_name().unwrap_or_default()).exists()));
        Ok(Self { name, schema, table_files, after_loading, workloads })
    }

    pub fn load(&self) -> Dataset {
        let testbed = Testbed::new(|database| {
            let mut session = database.connect_unloaded();
            session.run(&self.schema);
            self.table_files.iter().for_each(|file| copy_table(&mut session, file));
            session.run(&self.after_loading);
        });
        Dataset { name: self.name.clone(), testbed, workloads: self.workloads.clone() }
    }
}

fn read(path: &Path) -> Result<String> {
    Ok(fs::read_to_string(path).map_err(|error| format!("could not read {}: {error}", path.display()))?)
}

fn stem(path: &Path) -> String {
    path.file_prefix().unwrap_or_default().to_string_lossy().into_owned()
}

fn files_ending(directory: &Path, ending: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut files: Vec<_> = paths.filter(|path| path.to_string_lossy().ends_with(ending)).collect();
    files.sort();
    files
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
    use super::*;

    #[test]
    fn a_workload_has_true_rows_and_published_estimates() {
        let workload = parse_workload("w".into(), "rows\tsql\tother\n7\tTABLE t;\t3.5\n\n").unwrap();
        assert_eq!((workload.queries, workload.true_rows), (vec!["TABLE t".to_owned()], vec![7.0]));
        assert_eq!(workload.published, [("other".to_owned(), vec![3.5])]);
    }

    #[test]
    fn a_folder_takes_the_files_that_it_lacks_from_its_base() {
        let root = tempfile::tempdir().unwrap();
        for (file, text) in [
            ("small/schema.sql", "CREATE TABLE t ()"),
            ("small/t.csv.gz", ""),
            ("small/u.csv.gz", ""),
            ("large/u.csv.gz", ""),
            ("large/base", "small\n"),
            ("large/lookups.sql", "TABLE t;\n"),
        ] {
            let path = root.path().join(file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        let path = root.path().join("large");
        let folder = Folder::open(&path).unwrap();
        assert_eq!((&*folder.schema, &*folder.workloads[0].name), ("CREATE TABLE t ()", "large lookups"));
        assert_eq!(folder.table_files, [path.join("u.csv.gz"), path.join("../small/t.csv.gz")]);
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
