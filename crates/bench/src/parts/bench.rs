//! What the parts share. Data is loaded when a part first asks for it.

use std::cell::OnceCell;

use pg_test::Session;

use crate::Result;
use crate::data::{Dataset, Folder, Workload, reported};
use crate::options::Options;
use crate::pages::checkout;
use crate::report::whole;

/// A larger join takes long under any plan.
const MAX_TIMED_ROWS: f64 = 5e6;

pub struct Bench<'a> {
    pub options: &'a Options,
    folders: Vec<Folder>,
    datasets: OnceCell<Vec<Dataset>>,
    large_shop: OnceCell<Dataset>,
    tpch: OnceCell<Vec<Dataset>>,
}

/// A setting of `cardest.sample_rows`.
pub struct SampleSize {
    pub label: String,
    pub setup: String,
}

impl<'a> Bench<'a> {
    pub fn new(options: &'a Options) -> Result<Self> {
        let cache = checkout().join("target/datasets");
        let folders =
            options.datasets.iter().map(|path| Folder::open(path, &cache)).collect::<Result<_>>()?;
        Ok(Self {
            options,
            folders,
            datasets: OnceCell::new(),
            large_shop: OnceCell::new(),
            tpch: OnceCell::new(),
        })
    }

    fn datasets(&self) -> &[Dataset] {
        self.datasets.get_or_init(|| match self.options.has_shop {
            true => vec![Dataset::generated(self.options.scale, self.options.sized(100, 10))],
            false => self.folders.iter().map(Folder::load).collect(),
        })
    }

    pub fn large_shop(&self) -> &Dataset {
        let options = self.options;
        self.large_shop.get_or_init(|| Dataset::generated_large(options.large_scale, options.sized(60, 5)))
    }

    /// The datasets that have true row counts.
    pub fn counted_datasets(&self) -> impl Iterator<Item = &Dataset> {
        self.datasets().iter().filter(|dataset| dataset.counted_workloads().next().is_some())
    }

    /// The datasets whose time and memory are measured.
    pub fn timed_datasets(&self) -> impl Iterator<Item = &Dataset> {
        let tpch =
            self.tpch.get_or_init(|| self.options.tpch_scales.iter().copied().map(Dataset::tpch).collect());
        self.datasets().iter().chain(self.options.has_shop.then(|| self.large_shop())).chain(tpch)
    }

    /// Timed tables are analyzed with the defaults. Those of a smoke test need help to be sampled.
    pub fn large_setup(&self) -> String {
        self.options.sized(String::new(), self.small_sample().setup)
    }

    /// The default keeps modest tables whole. This stands for tables far larger than their sample.
    pub fn small_sample(&self) -> SampleSize {
        let rows = self.options.small_sample_rows;
        SampleSize {
            label: format!("samples of {} rows", whole(rows.into())),
            setup: format!("SET cardest.sample_rows = {rows}"),
        }
    }

    /// The statements to time. A query with a true count becomes a count, which gives no row if it is wrong.
    pub fn timed_queries(&self, workload: &Workload) -> Vec<String> {
        let stride = self.options.every.map_or(reported::stride(&workload.name), usize::from);
        let statement = |(number, query): (usize, &String)| match workload.true_rows.get(number) {
            None => Some(query.clone()),
            Some(&rows) => (rows <= MAX_TIMED_ROWS)
                .then(|| format!("SELECT count(*) FROM ({query}) AS counted HAVING count(*) = {rows}")),
        };
        workload.queries.iter().enumerate().step_by(stride).filter_map(statement).collect()
    }

    pub fn with_timeout(&self, mut session: Session) -> Session {
        session.run(&format!("SET statement_timeout = '{}s'", self.options.timeout_seconds));
        session
    }
}
