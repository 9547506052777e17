//! The parts of the benchmark. Each fills one marked block of a page in docs.

mod ablation;
mod accuracy;
mod bench;
mod learned;
mod memory;
mod methods;
mod pgbench;
mod runtime;
mod thesis;

use std::fs;
use std::process::Command;
use std::time::Instant;

use pg_test::{Installation, output_of};

use crate::Result;
use crate::options::Options;
use crate::pages::{self, checkout};
use crate::report::Report;
use bench::Bench;

pub struct Part {
    pub name: &'static str,
    pub summary: &'static str,
    measure: fn(&Bench) -> Report,
}

const fn part(name: &'static str, measure: fn(&Bench) -> Report, summary: &'static str) -> Part {
    Part { name, summary, measure }
}

pub static PARTS: [Part; 8] = [
    part(
        "runtime",
        runtime::measure,
        "first planning plus execution, against stock and a raised statistics target",
    ),
    part("pgbench", pgbench::measure, "throughput of point queries, and of short joins on sampled tables"),
    part("memory", memory::measure, "what the analysis, the scratch files and a connection take"),
    part("accuracy", accuracy::measure, "q-error of each workload, beside stock"),
    part("methods", methods::measure, "q-error, planning time and intervals of each cardest.method"),
    part("ablation", ablation::measure, "what auto loses without each method, and without the join sketches"),
    part("learned", learned::measure, "q-error and cost of learned models"),
    part("thesis", thesis::measure, "published experiments on the sketches, repeated"),
];

impl Part {
    fn page(&self) -> &'static str {
        if self.name == "thesis" { "docs/experiments.md" } else { "docs/benchmarks.md" }
    }
}

pub fn run(options: &Options) -> Result<()> {
    if options.write {
        // A missing block must not come to light only after the measuring.
        for part in &options.parts {
            pages::filled(part.page(), part.name, "")?;
            if part.name == "runtime" {
                pages::filled("README.md", "headline", "")?;
            }
        }
    }
    let bench = Bench::new(options)?;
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
            pages::write(part.page(), part.name, &report.markdown)?;
            pages::write(part.page(), "machine", &machine)?;
            if let Some(headline) = &report.headline {
                pages::write("README.md", "headline", headline)?;
            }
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
    format!(
        "The figures measure cardest {} with {}, on {cores} cores ({processor}) and {gigabytes:.0} GiB of memory.",
        env!("CARGO_PKG_VERSION"),
        version.trim()
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_docs_have_a_place_for_every_part() {
        for part in &PARTS {
            for block in [part.name, "machine"] {
                assert!(pages::filled(part.page(), block, "new figures").unwrap().contains("new figures"));
            }
        }
    }
}
