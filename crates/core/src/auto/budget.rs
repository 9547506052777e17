//! Decides how many pages an estimate is worth, by what the query is going to cost.

use super::PAGE_STEPS;
use crate::estimate::Effort;
use crate::util::hash::Map;
use crate::util::relation_set::RelationSet;

/// The most pages, at the default effort, for a query level's whole join and for all its parts together.
const WHOLE_JOIN_PAGES: usize = 6000;
const SUB_PLAN_PAGES: usize = 1000;
/// One part may take this fraction of what is left for parts.
const SUB_PLAN_SHARES: usize = 3;
/// Probes read at most this many pages for each that the query may read.
const SHARE_OF_QUERY: f64 = 0.5;
/// A lone scan has few plans to choose from, and probing it is much like running it.
const LONE_SCAN_JOINS: f64 = 1.0 / 16.0;
/// With fewer pages than this to spend, the query is too cheap for its plan to matter.
const MIN_PAGES: f64 = 32.0;
/// Scanning this many rows costs as much as reading one page.
const ROWS_PER_PAGE: f64 = 100.0;

/// All base relations of a query level together, with or without a synopsis.
pub struct QuerySize {
    pub relations: usize,
    pub pages: f64,
    pub rows: f64,
}

pub struct Budget {
    effort: Effort,
    joins: f64,
    /// The pages that scanning every relation would cost.
    scan_pages: f64,
    sub_plan_steps: usize,
    /// For each set so far, the most rows that its best left-deep plan may handle.
    handled_rows: Map<RelationSet, f64>,
}

impl Budget {
    pub fn new(size: QuerySize, effort: Effort) -> Self {
        Self {
            effort,
            joins: (size.relations as f64 - 1.0).max(LONE_SCAN_JOINS),
            scan_pages: size.pages + size.rows / ROWS_PER_PAGE,
            sub_plan_steps: effort.scale(SUB_PLAN_PAGES) * PAGE_STEPS,
            handled_rows: Map::default(),
        }
    }

    /// Records that `relations` may have as many as `rows` rows. Smaller sets come first.
    pub fn note(&mut self, relations: RelationSet, rows: f64) {
        let inputs =
            relations.iter().filter_map(|last| self.handled_rows.get(&relations.without(last)).copied());
        self.handled_rows.insert(relations, rows + inputs.reduce(f64::min).unwrap_or(0.0));
    }

    /// The steps for a set that has been noted. Its rows cost a page in each join, or else all is scanned.
    pub fn allowance(&self, relations: RelationSet, is_whole_join: bool) -> Option<usize> {
        let rows = self.handled_rows.get(&relations)?;
        let query_pages = (rows * self.joins).min(self.scan_pages + rows / ROWS_PER_PAGE);
        let steps = (query_pages * SHARE_OF_QUERY * self.effort.0 * PAGE_STEPS as f64) as usize;
        let limit = match is_whole_join {
            true => self.effort.scale(WHOLE_JOIN_PAGES) * PAGE_STEPS,
            false => self.sub_plan_steps / SUB_PLAN_SHARES,
        };
        Some(steps.min(limit)).filter(|&steps| steps as f64 >= MIN_PAGES * PAGE_STEPS as f64)
    }

    pub fn charge(&mut self, steps: usize) {
        self.sub_plan_steps = self.sub_plan_steps.saturating_sub(steps);
    }
}
