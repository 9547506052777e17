//! Every `sql` example of the README and the docs runs, in its page's order, on the demo's data. A page's `conf`
//! block configures its server.

use std::fs;
use std::path::{Path, PathBuf};

use pg_test::{Cluster, output_of, skip_without};

/// The page with all but its blocks in `language` blanked out, so that psql's line numbers are the page's.
fn examples(page: &str, language: &str) -> String {
    let mut is_example = false;
    let keep_or_blank = |line| match str::trim(line) {
        fence if fence.strip_prefix("```") == Some(language) => {
            is_example = true;
            ""
        }
        // A block's last statement need not end in a semicolon.
        "```" if std::mem::take(&mut is_example) => ";",
        _ if is_example => line,
        _ => "",
    };
    page.lines().map(keep_or_blank).collect::<Vec<_>>().join("\n")
}

fn run(page: &Path, text: &str) {
    let (script, configuration) = (examples(text, "sql"), examples(text, "conf"));
    let settings = configuration.lines().filter_map(|line| line.split_once('='));
    let settings: Vec<_> =
        settings.map(|(name, value)| (name.trim(), value.trim_matches([' ', '\'']))).collect();
    if text.contains("CREATE EXTENSION pg_stat_statements") && skip_without(&["pg_stat_statements"]) {
        return;
    }
    let database = Cluster::start(&settings).create_database("shop", "");
    let mut session = database.connect();
    session.load_shop(0.02);
    if !script.contains("CREATE EXTENSION cardest") {
        session.run("CREATE EXTENSION cardest");
        session.run("SELECT cardest_analyze()");
    }
    let file = database.cluster.directory().join(page.file_name().unwrap());
    fs::write(&file, script).unwrap();
    let mut psql = database.tool("psql");
    output_of(
        psql.args(["--no-psqlrc", "--set=ON_ERROR_STOP=1", "--output=/dev/null", "--quiet", "--file"])
            .arg(file),
    );
}

#[test]
fn every_example_runs() {
    let docs = fs::read_dir("../docs").unwrap().map(|entry| entry.unwrap().path());
    let pages = docs.filter(|path| path.extension().is_some_and(|ending| ending == "md"));
    let mut pages_run = 0;
    for page in pages.chain([PathBuf::from("../README.md")]) {
        let text = fs::read_to_string(&page).unwrap_or_else(|e| panic!("{}: {e}", page.display()));
        if text.contains("```sql") {
            run(&page, &text);
            pages_run += 1;
        }
    }
    assert!(pages_run > 0, "found no example");
}

#[test]
#[should_panic(expected = "page.md:6: ERROR")]
fn a_broken_example_fails_with_its_line() {
    run(Path::new("page.md"), "prose\n```text\nnot SQL\n```\n```sql\nTABLE missing;\n```\n");
}
