//! A scan: the table's synopsis under its conditions, and what must be read because the table has changed.

use super::source::Source;
use super::{Estimation, Outcome, Parts, Request, WeightedRows, barrier, filter, parameter};
use crate::auto::changes::{self, Changes, IndexCount, LiveCounts};
use crate::auto::{Assumed, Input};
use crate::estimate::{Estimate, Reason};
use crate::heuristics::changes::{APPENDED_MAJORITY, NOTICED_APPENDED_FRACTION};
use crate::heuristics::widening::BLIND_ROWS;
use crate::tree::{Expr, Rights, Scan, Synopsis};
use std::rc::Rc;

pub const NO_SYNOPSIS: Reason = "no synopsis";

pub(super) fn rows(estimation: &Estimation, scan: &Scan, request: &Request) -> Outcome<Parts> {
    let table = OpenScan::new(estimation, scan, request)?;
    let synopsis = table.source.synopsis();
    if request.rights != Rights::Role {
        return Ok(vec![barrier::hidden_rows(&table, scan, &synopsis.ok_or(NO_SYNOPSIS)?)?]);
    }
    let reason = match synopsis.map(|synopsis| (synopsis.drift.staleness(), synopsis)) {
        Some((None, synopsis)) => return Ok(table.of_synopsis(&synopsis)),
        Some((Some(staleness), _)) => staleness,
        None => NO_SYNOPSIS,
    };
    // Statistics of the present rows are better than a few blocks of them.
    let sampled = table.source.are_statistics_outdated().then(|| table.all_over()).flatten().ok_or(reason)?;
    let checked = changes::check_blocks(&sampled, scan.stock_rows, || table.source.count_rows());
    Ok(vec![WeightedRows { input: checked.unwrap_or(sampled.input), ..sampled }])
}

pub(super) struct OpenScan<'a> {
    pub estimation: &'a Estimation,
    pub request: &'a Request,
    pub source: Rc<Source>,
    /// With their parameters bound.
    pub conditions: Vec<Expr>,
}

impl<'a> OpenScan<'a> {
    pub fn new(estimation: &'a Estimation, scan: &Scan, request: &'a Request) -> Outcome<Self> {
        let conditions = parameter::bind_all(estimation, &scan.conditions, request.rights);
        Ok(Self {
            source: Source::open(estimation, scan, request.rights, &conditions)?,
            estimation,
            request,
            conditions,
        })
    }

    pub fn filtered(&self, rows: &WeightedRows) -> WeightedRows {
        filter::apply(self.estimation, rows, &self.conditions)
    }

    /// All sampled rows, before the changes since are allowed for.
    pub fn unfiltered(&self, synopsis: &Synopsis, growth: f64) -> WeightedRows {
        let added_blocks = synopsis.blocks.saturating_sub(synopsis.analyzed_blocks);
        let assumed = Assumed {
            growth,
            added_fraction: f64::from(added_blocks) / f64::from(synopsis.analyzed_blocks.max(1)),
            is_provable: !synopsis.table.manifest.extrapolated,
            ..Assumed::NOTHING
        };
        let rows = WeightedRows::new(synopsis.table.clone(), self.source.sampled_columns(), assumed);
        WeightedRows { source: Some(self.source.clone()), ..rows }
    }

    /// The filtered rows of some blocks from all over the table, unless the query is cheap.
    fn all_over(&self) -> Option<WeightedRows> {
        let read = || self.source.sample_blocks(0, self.request.blocks, f64::INFINITY);
        Some(self.filtered(&self.request.is_costly.then(read)??))
    }

    fn of_synopsis(&self, synopsis: &Synopsis) -> Parts {
        let (drift, mut unfiltered) = (synopsis.drift, self.unfiltered(synopsis, synopsis.drift.growth));
        unfiltered.assumed.allow_for(&drift);
        let analyzed = self.filtered(&unfiltered);
        if let Some(input) = self.of_rare_elements(&analyzed) {
            return vec![WeightedRows { input, ..analyzed }];
        }
        if analyzed.assumed.changed_rows == 0.0 {
            return vec![analyzed];
        }
        let has_expressions = analyzed.columns.iter().any(|column| column.holds.is_some());
        if let Some(present) =
            (synopsis.blocks <= self.request.blocks && !has_expressions).then(|| self.all_over()).flatten()
        {
            // Counts of changes come late and include rollbacks, and the synopsis has keys that the blocks lack.
            let counts = |rows: &WeightedRows| (rows.relation.table.rows(), rows.relation.passing_weight());
            let is_same = drift.modified_fraction == 0.0 && counts(&present) == counts(&analyzed);
            return vec![if is_same { analyzed } else { present }];
        }
        let (parts, mut unseen_rows) = self.with_appended(synopsis, &analyzed);
        // Where changes go uncounted, any row may have changed before the newer ANALYZE.
        if drift.is_unknown && drift.is_analyze_newer {
            unseen_rows = unseen_rows.max(synopsis.table.rows());
        }
        let changes = Changes { unseen_rows, is_analyze_newer: drift.is_analyze_newer };
        let believed = self.estimation.total(&parts).ok();
        let Some(input) = believed.and_then(|believed| changes::check(&analyzed, believed, changes, self))
        else {
            return parts;
        };
        if drift.is_analyze_newer {
            self.source.note_contradiction();
        }
        vec![WeightedRows { input, ..analyzed }]
    }

    /// A word or an element that the sample all but lacks is counted in an inverted index.
    fn of_rare_elements(&self, analyzed: &WeightedRows) -> Option<Input> {
        let filter = &analyzed.relation.filter;
        let may_hide_rows = !analyzed.relation.is_exact() || analyzed.assumed.changed_rows > 0.0;
        if !may_hide_rows || filter.predicates().iter().all(|predicate| predicate.values.is_some()) {
            return None;
        }
        let hits = filter.passing()?.ones().take_while(|&row| row < filter.evaluated_rows()).count();
        let listed = (hits <= BLIND_ROWS).then(|| self.source.count_elements())??;
        let believed = analyzed.scan(&self.estimation.policy)?;
        let count = match self.conditions.len() {
            1 => Estimate { low: 0.0, ..listed },
            _ => Some(believed.at_most(listed.rows)).filter(|_| listed.rows < believed.high)?,
        };
        Some(changes::with_count(analyzed, count))
    }

    /// New rows often differ from all old ones, as today's timestamps and a new tenant do, so scaling the synopsis
    /// would estimate them as absent. Also returns the changed rows that are still unseen.
    fn with_appended(&self, synopsis: &Synopsis, analyzed: &WeightedRows) -> (Parts, f64) {
        let (drift, &Request { blocks, separates_appended, .. }) = (synopsis.drift, self.request);
        let could_matter = separates_appended
            || !analyzed.relation.filter.predicates().is_empty()
                && drift.appended_rows > NOTICED_APPENDED_FRACTION * analyzed.rough_rows();
        let read = || self.source.sample_blocks(synopsis.analyzed_blocks, blocks, 2.0 * drift.appended_rows);
        let Some(added) = (could_matter && drift.appended_rows > 0.0).then(read).flatten() else {
            return (vec![analyzed.clone()], analyzed.assumed.changed_rows);
        };
        let mut added = self.filtered(&added);
        let in_place =
            (analyzed.assumed.changed_rows - added.relation.table.rows()).max(analyzed.assumed.lost_rows);
        let unseen_rows = in_place + added.assumed.changed_rows;
        let growth = (drift.growth - drift.appended_rows / synopsis.table.rows()).min(1.0);
        let mut analyzed = analyzed.clone().with_growth(growth);
        let (old, new) = (analyzed.rough_rows(), added.rough_rows());
        added.assumed.is_mostly_appended = new > APPENDED_MAJORITY * (old + new);
        let is_negligible = |old: &WeightedRows| {
            old.rough_rows() == 0.0 && old.scan(&self.estimation.policy).is_some_and(|scan| scan.high <= 1.0)
        };
        let parts = if new == 0.0 {
            vec![analyzed]
        } else if analyzed.is_certainly_empty() || is_negligible(&analyzed) {
            added.assumed.changed_rows = unseen_rows;
            vec![added]
        } else if added.assumed.is_mostly_appended || separates_appended {
            analyzed.assumed.changed_rows = in_place;
            vec![analyzed, added]
        } else {
            vec![analyzed.with_growth(growth * (old + new) / old)]
        };
        (parts, unseen_rows)
    }
}

impl LiveCounts for OpenScan<'_> {
    fn count_in_index(&self) -> Option<IndexCount> {
        self.source.count_rows()
    }

    fn sample_blocks(&self) -> Option<Input> {
        Some(self.all_over()?.input)
    }
}
