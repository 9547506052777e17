//! The data and queries that are measured.

mod folder;
pub mod generator;
pub mod lookups;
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
    /// One for each query; none at all in a workload that is only for planning time.
    pub true_rows: Vec<f64>,
    /// Other systems' names, each with its estimate for every query.
    pub published: Vec<(String, Vec<f64>)>,
}

impl Workload {
    fn uncounted(name: String, queries: Vec<String>) -> Self {
        Self { name, queries, true_rows: Vec::new(), published: Vec::new() }
    }
}

impl Dataset {
    /// The workloads whose true row counts are known.
    pub fn counted_workloads(&self) -> impl Iterator<Item = &Workload> {
        self.workloads.iter().filter(|workload| !workload.true_rows.is_empty())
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
        let lookups = lookups::workload(&testbed, 4 * joins);
        let workloads = vec![lookups, Generator::new(&testbed).workload("shop mixed", 2..=6, joins)];
        Self { name: "shop".to_owned(), testbed, workloads }
    }
}

pub fn shop(scale: f64) -> Testbed {
    Testbed::new(|database| database.connect_unloaded().load_shop(scale))
}
