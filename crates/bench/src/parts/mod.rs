//! The parts of the benchmark. Each fills one marked section of a page in docs.

mod accuracy;
mod analysis;
mod connections;
mod intervals;
mod large_tables;
mod learned;
mod pgbench;
mod planning;
mod runtime;
mod thesis;
mod tpch;

use std::cell::OnceCell;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use pg_test::{Installation, output_of};

use crate::Result;
use crate::data::{Dataset, Folder};
use crate::options::Options;
use crate::report::{Report, replace_section, whole};

pub struct Part {
    pub name: &'static str,
    pub summary: &'static str,
    measure: fn(&Bench) -> Report,
}

const fn part(name: &'static str, measure: fn(&Bench) -> Report, summary: &'static str) -> Part {
    Part { name, summary, measure }
}

pub static PARTS: [Part; 15] = [
    part("accuracy", accuracy::by_workload, "q-error at the default settings, beside stock"),
    part("methods", accuracy::by_method, "q-error and planning time of each cardest.method"),
    part("ablation", accuracy::without_each_method, "what auto loses without each method"),
    part("large-joins", accuracy::large_joins, "q-error on generated joins of 8 to 17 tables"),
    part("learned", learned::measure, "q-error and cost of learned models"),
    part("intervals", intervals::measure, "how often intervals and upper bounds hold the true count"),
    part("planning", planning::measure, "planning time against stock"),
    part("runtime", runtime::measure, "run time against stock, and against true row counts"),
    part("large-tables", large_tables::measure, "run time of lookups and joins on sampled tables"),
    part("analysis", analysis::measure, "time, memory and stored size of cardest_analyze"),
    part("connections", connections::measure, "a new connection's first join; memory of 100 connections"),
    part("pgbench", pgbench::measure, "throughput of point queries, and of short joins on sampled tables"),
    part("thesis", thesis::measure, "published experiments on the sketches, repeated"),
    part("tpch-analysis", tpch::analysis, "how analysis and planning grow with TPC-H's scale"),
    part("tpch-queries", tpch::queries, "run time of TPC-H and of ORDER BY with LIMIT, serial and parallel"),
];

impl Part {
    fn page(&self) -> PathBuf {
        checkout().join(if self.name == "thesis" { "docs/experiments.md" } else { "docs/benchmarks.md" })
    }

    pub fn is_long(&self) -> bool {
        self.name.starts_with("tpch")
    }
}

/// What the parts share. Data is loaded when a part first asks for it.
struct Bench<'a> {
    options: &'a Options,
    folders: Vec<Folder>,
    datasets: OnceCell<Vec<Dataset>>,
    large_shop: OnceCell<Dataset>,
    tpch: OnceCell<Vec<tpch::Scaled>>,
}

/// A setting of `cardest.sample_rows`.
struct SampleSize {
    label: String,
    setup: String,
}

impl Bench<'_> {
    fn datasets(&self) -> &[Dataset] {
        self.datasets.get_or_init(|| match &self.folders[..] {
            [] => vec![Dataset::generated(self.options.scale, self.options.sized(100, 10))],
            folders => folders.iter().map(Folder::load).collect(),
        })
    }

    fn large_shop(&self) -> &Dataset {
        let options = self.options;
        self.large_shop.get_or_init(|| Dataset::generated_large(options.large_scale, options.sized(60, 5)))
    }

    fn large_datasets(&self) -> &[Dataset] {
        if self.folders.is_empty() { std::slice::from_ref(self.large_shop()) } else { self.datasets() }
    }

    /// Large tables are analyzed with the defaults. Those of a smoke test need help to be sampled.
    fn large_setup(&self) -> String {
        let [default, small] = self.sample_sizes();
        self.options.sized(default, small).setup
    }

    /// The datasets that have true row counts.
    fn counted_datasets(&self) -> impl Iterator<Item = &Dataset> {
        self.datasets().iter().filter(|dataset| dataset.counted_workloads().next().is_some())
    }

    /// The default, which keeps modest tables whole, and a small one, which stands for far larger tables.
    fn sample_sizes(&self) -> [SampleSize; 2] {
        let rows = self.options.small_sample_rows;
        [
            SampleSize { label: "default sample".to_owned(), setup: String::new() },
            SampleSize {
                label: format!("{} rows a table", whole(rows.into())),
                setup: format!("SET cardest.sample_rows = {rows}"),
            },
        ]
    }
}

fn checkout() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../.."))
}

pub fn run(options: &Options) -> Result<()> {
    let folders = options.datasets.iter().map(|path| Folder::open(path)).collect::<Result<_>>()?;
    let bench = Bench {
        options,
        folders,
        datasets: OnceCell::new(),
        large_shop: OnceCell::new(),
        tpch: OnceCell::new(),
    };
    let machine = describe_machine();
    println!("{machine}\n");
    for part in &options.parts {
        println!("## {}: {}\n", part.name, part.summary);
        let start = Instant::now();
        let report = (part.measure)(&bench);
        print!("{}", report.markdown);
        eprintln!("({} took {} s)\n", part.name, start.elapsed().as_secs());

        let plots = checkout().join(if options.write { "docs/plots" } else { "target/plots" });
        for (name, svg) in &report.plots {
            fs::create_dir_all(&plots)?;
            fs::write(plots.join(name), svg)?;
            eprintln!("(drew {})\n", plots.join(name).canonicalize()?.display());
        }
        if options.write {
            let path = part.page();
            let page = replace_section(&fs::read_to_string(&path)?, part.name, &report.markdown)?;
            fs::write(&path, replace_section(&page, "machine", &machine)?)?;
        }
    }
    Ok(())
}

fn describe_machine() -> String {
    let field = |file: &str, name: &str| {
        let text = fs::read_to_string(file).ok()?;
        Some(text.lines().find(|line| line.starts_with(name))?.split_once(':')?.1.trim().to_owned())
    };
    let processor = field("/proc/cpuinfo", "model name").unwrap_or(std::env::consts::ARCH.to_owned());
    let kilobytes =
        field("/proc/meminfo", "MemTotal").and_then(|size| size.strip_suffix(" kB")?.parse().ok());
    let gigabytes = kilobytes.unwrap_or(f64::NAN) / 1024.0 / 1024.0;
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let version =
        output_of(Command::new(Installation::from_env().bin_dir.join("pg_config")).arg("--version"));
    format!("{}, on {cores} cores ({processor}) with {gigabytes:.0} GiB of memory.", version.trim())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_docs_have_a_place_for_every_part() {
        for part in &PARTS {
            let page = fs::read_to_string(part.page()).unwrap();
            replace_section(&page, part.name, "").unwrap();
            replace_section(&page, "machine", "").unwrap();
        }
    }
}
