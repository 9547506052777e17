//! The data and queries that are measured.

mod folder;
pub mod generator;
pub mod lookups;
pub mod reported;
pub mod tpch;

pub use folder::Folder;

use crate::testbed::Testbed;
use generator::Generator;

pub struct Dataset {
    pub name: String,
    pub testbed: Testbed,
    pub workloads: Vec<Workload>,
}

#[derive(Clone)]
pub struct Workload {
    /// Includes the dataset's name.
    pub name: String,
    pub queries: Vec<String>,
    /// One for each query; none at all in a workload that is only timed.
    pub true_rows: Vec<f64>,
    /// Other systems' names, each with its estimate for every query.
    pub published: Vec<(String, Vec<f64>)>,
}

impl Workload {
    fn uncounted(name: String, queries: Vec<String>) -> Self {
        Self { name, queries, true_rows: Vec::new(), published: Vec::new() }
    }

    /// The first query and every `stride`th after it, without the published estimates.
    pub fn every(&self, stride: usize) -> Self {
        Self {
            name: self.name.clone(),
            queries: self.queries.iter().step_by(stride).cloned().collect(),
            true_rows: self.true_rows.iter().step_by(stride).copied().collect(),
            published: Vec::new(),
        }
    }
}

impl Dataset {
    /// The workloads whose true row counts are known.
    pub fn counted_workloads(&self) -> impl Iterator<Item = &Workload> {
        self.workloads.iter().filter(|workload| !workload.true_rows.is_empty())
    }

    /// Those that are run: of the counted ones `mixed` or else the first, and all others.
    pub fn timed_workloads(&self) -> impl Iterator<Item = &Workload> {
        let mixed = self.counted_workloads().find(|workload| workload.name.ends_with(" mixed"));
        let uncounted = self.workloads.iter().filter(|workload| workload.true_rows.is_empty());
        mixed.or(self.counted_workloads().next()).into_iter().chain(uncounted)
    }

    pub fn generated(scale: f64, queries: usize) -> Self {
        let testbed = shop(scale);
        let mut generator = Generator::new(&testbed);
        let workloads = vec![
            generator.workload("shop scans", 1..=1, queries),
            generator.workload("shop mixed", 2..=6, queries),
        ];
        Self { name: "shop".to_owned(), testbed, workloads }
    }

    /// The shop with the workloads that are timed on large tables.
    pub fn generated_large(scale: f64, joins: usize) -> Self {
        let testbed = shop(scale);
        // Lookups take no time, and are the noisier for it.
        let lookups = lookups::workload(&testbed, "large shop lookups", 4 * joins);
        let workloads = vec![lookups, Generator::new(&testbed).workload("large shop mixed", 2..=6, joins)];
        Self { name: "large shop".to_owned(), testbed, workloads }
    }

    /// The shop with joins that are too large to run.
    pub fn generated_long_joins(scale: f64, joins: usize) -> Self {
        let testbed = shop(scale);
        let workloads = vec![Generator::new(&testbed).workload("shop long joins", 8..=17, joins)];
        Self { name: "shop".to_owned(), testbed, workloads }
    }

    pub fn tpch(scale: f64) -> Self {
        let name = format!("TPC-H {scale}");
        let workloads = vec![
            Workload::uncounted(format!("{name} queries"), tpch::queries(scale)),
            Workload::uncounted(format!("{name} limits"), tpch::LIMIT_QUERIES.map(str::to_owned).into()),
        ];
        Self { name, testbed: tpch::load(scale), workloads }
    }
}

pub fn shop(scale: f64) -> Testbed {
    Testbed::new(|database| database.connect_unloaded().load_shop(scale))
}
