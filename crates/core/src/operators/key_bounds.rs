//! The most rows that one table gives a query, for tier 1, from the cheapest evidence that will do.

use super::Estimation;
use super::source::Source;
use crate::auto::Paths;
use crate::auto::keys::{JoinEdge, KeyBounds};
use crate::estimate::{Estimate, Method};
use crate::heuristics::changes::OUTDATED_FRACTION;
use crate::heuristics::tiers::{
    FEW_ELEMENT_ROWS, FEW_ENTRIES, FIRST_ORDERED_ROWS, LARGE_TABLE_ROWS, LIGHT_KEY_SPREAD,
    MOSTLY_PASSING_FRACTION, ORDERED_SCAN_MATCHES, ORDERED_SCAN_ROWS, RIVAL_INDEX_FACTOR,
    SHUNNED_SCAN_FACTOR, TOLERATED_ROWS,
};
use crate::synopsis::KeyDegrees;
use crate::tree::{Column, Expr, IndexScan, Rights, Scan, Search, Statistics, Synopsis, Var};
use crate::util::relation_set::RelationSet;
use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

/// In the order in which it is tried.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Evidence {
    /// The database's lists of common values, which the planner has read already.
    Statistics,
    /// Each light key's entries lie on a page of their own. A key that no other evidence covers is counted at once.
    Indexes,
    /// A large table's synopsis takes a new connection longer to open than a lookup takes to run.
    Synopses,
}

/// One try at showing that a join is cheap.
pub(super) struct Attempt<'a> {
    estimation: &'a Estimation,
    evidence: Evidence,
    closer: Cell<Option<Evidence>>,
    /// By scan and index, the entries that this or an earlier try has counted.
    counted: RefCell<Vec<((*const Scan, usize), f64)>>,
}

impl<'a> Attempt<'a> {
    pub fn first(estimation: &'a Estimation) -> Self {
        Self { estimation, evidence: Evidence::Statistics, closer: None.into(), counted: RefCell::default() }
    }

    pub fn next(self) -> Option<Self> {
        Some(Self { evidence: self.closer_evidence()?, closer: None.into(), ..self })
    }

    /// The cheapest evidence that could narrow one of the bounds so far.
    pub fn closer_evidence(&self) -> Option<Evidence> {
        self.closer.get()
    }

    /// Whether `evidence` is left to a later attempt.
    fn puts_off(&self, evidence: Evidence) -> bool {
        if self.evidence < evidence {
            self.closer.update(|closer| Some(closer.map_or(evidence, |closer| closer.min(evidence))));
        }
        self.evidence < evidence
    }
}

/// A column that equals one of `others`.
#[derive(Clone)]
pub(super) struct JoinedColumn {
    pub var: Var,
    pub others: RelationSet,
    /// A list of values that one of those is restricted to. The planner passes only a single value on.
    pub list: Option<Expr>,
}

pub(super) struct Table<'a> {
    attempt: &'a Attempt<'a>,
    scan: &'a Scan,
    /// Whether it is an input of the join, and not a part of one. Only then can it get a count.
    is_input: bool,
    /// Most tables of a lookup are reached by a unique key, and are never opened. One with hidden rows cannot be.
    source: OnceCell<Option<Rc<Source>>>,
    /// Unless it is stale.
    synopsis: OnceCell<Option<(Synopsis, Vec<Column>)>>,
}

fn at_most(rows: f64, high: f64) -> Estimate {
    Estimate { rows: rows.min(high), low: 0.0, high, method: Method::Keys }
}

impl<'a> Table<'a> {
    pub fn new(attempt: &'a Attempt, scan: &'a Scan, is_input: bool) -> Self {
        Self { attempt, scan, is_input, source: OnceCell::new(), synopsis: OnceCell::new() }
    }

    fn source(&self) -> Option<&Rc<Source>> {
        let open =
            || Source::open(self.attempt.estimation, self.scan, Rights::Role, &self.scan.conditions).ok();
        self.source.get_or_init(open).as_ref()
    }

    fn synopsis(&self) -> Option<&(Synopsis, Vec<Column>)> {
        let open = || {
            let synopsis =
                self.source()?.synopsis().filter(|synopsis| synopsis.drift.staleness().is_none())?;
            Some((synopsis, self.source()?.sampled_columns()))
        };
        self.synopsis.get_or_init(open).as_ref()
    }

    /// Whether so many rows have changed that only an index knows how many a key has.
    fn has_changed(&self) -> bool {
        let has_changed = |Synopsis { drift, .. }| drift.is_unknown || drift.changed_rows() > TOLERATED_ROWS;
        self.source().is_some_and(|source| {
            source.synopsis().map_or_else(|| source.are_statistics_outdated(), has_changed)
        })
    }

    /// A small table's synopsis knows every key, so it is opened for its counts even if the query is cheap without them.
    fn spares_synopsis(&self) -> bool {
        self.attempt.evidence < Evidence::Synopses
            && (!self.is_input || self.scan.table_rows > LARGE_TABLE_ROWS)
    }

    /// With the scan's count, if that is worth giving to the planner.
    pub fn bounds(&self, joined: &[JoinedColumn]) -> (KeyBounds, Option<Estimate>) {
        let (scan, indexes) = (self.scan, self.scan.table.indexes());
        let all_rows = scan.table_rows.max(scan.stock_rows);
        let mut narrowed: Vec<(f64, usize)> =
            (0..).zip(indexes).filter_map(|(position, index)| Some((index.stock_rows?, position))).collect();
        narrowed.sort_by(|a, b| a.0.total_cmp(&b.0));
        // The planner may take any index that it thinks is about as narrow as the best one truly is. An inverted one
        // stays priced by what it thinks, which is often a mere default.
        let (mut rows, mut rivals, mut counted) = (all_rows, Vec::new(), None);
        let (mut believed_rows, mut inverted_rows) = (all_rows, 0.0);
        for (stock_rows, position) in narrowed {
            if !rivals.is_empty() && stock_rows > RIVAL_INDEX_FACTOR * rows.max(inverted_rows) {
                break;
            }
            let (index, found) = (&indexes[position], self.fetched_rows(position, stock_rows));
            let high = found.map_or(all_rows, |found| found.high);
            rivals.push((position, found.unwrap_or(at_most(stock_rows, all_rows))));
            if high < rows {
                inverted_rows = if index.is_inverted { stock_rows } else { 0.0 };
                // The other conditions keep their selectivity, unless the database's count was rounded up to one.
                let selectivity = (scan.stock_rows / stock_rows.max(1.0)).min(1.0);
                let filtered =
                    found.map(|found| Estimate { rows: found.rows * selectivity, low: 0.0, ..found });
                (rows, counted) = (high, if index.applies_all_conditions { found } else { filtered });
                believed_rows = if self.spares_synopsis() { LIGHT_KEY_SPREAD * stock_rows } else { high };
            }
        }
        // One that is sure to fetch more than another is no rival once the planner is told so, unless a join needs it.
        let is_joined = |column: &(i16, _)| joined.iter().any(|other| other.var.column == column.0);
        let is_heavy = |&mut (position, found): &mut (usize, Estimate)| {
            found.low >= FEW_ENTRIES as f64 && !indexes[position].columns.iter().any(is_joined)
        };
        let has_light = self.is_input && rows < FEW_ENTRIES as f64;
        let heavy_indexes = rivals.extract_if(.., |rival| has_light && is_heavy(rival)).collect();
        // A descent reads about as many pages as a fetched row does, since the upper levels stay cached.
        let fetches = rivals.iter().map(|(position, found)| found.high + indexes[*position].skipped_values);
        let indexed_rows = fetches.reduce(f64::max).unwrap_or(all_rows);
        let paths = Paths { pages: scan.pages, rows: all_rows, indexed_rows };
        let edges = joined.iter().map(|column| self.edge(column, joined)).collect();
        let is_filtering = !scan.conditions.is_empty();
        let news = counted.and_then(|counted| self.news(counted));
        // The planner goes by our count if it gets one.
        let believed_rows = news.map_or(believed_rows, |news| believed_rows.max(news.rows));
        let bounds = KeyBounds { paths, rows, believed_rows, edges, is_filtering, ..KeyBounds::default() };
        (KeyBounds { heavy_indexes, ..bounds }, news)
    }

    fn news(&self, counted: Estimate) -> Option<Estimate> {
        let tolerated = if self.spares_synopsis() { TOLERATED_ROWS } else { 0.0 };
        let differs = (counted.rows.max(1.0).round() - self.scan.stock_rows).abs() > tolerated;
        let rows = if differs || tolerated == 0.0 { counted.rows } else { self.scan.stock_rows };
        // A user is also told of a count that confirms the planner's.
        let is_wanted = differs || counted.high > 1.0 && self.attempt.estimation.is_reported;
        (is_wanted && self.is_input && self.synopsis().is_some()).then_some(Estimate {
            rows,
            high: counted.high.max(rows),
            ..counted
        })
    }

    /// With several such indexes, the count would not tell which one has it.
    fn listed_in_inverted_index(&self) -> Option<Estimate> {
        let inverted = self.scan.table.indexes().iter().filter(|index| index.is_inverted);
        let source = (inverted.count() == 1).then(|| self.source())??;
        let entries = source.entries(Search::Inverted, FEW_ELEMENT_ROWS)?;
        let rows = entries.addresses.len() as f64;
        (!entries.needs_recheck).then_some(Estimate { low: 0.0, ..Estimate::exact(rows, Method::Walk) })
    }

    fn fetched_rows(&self, position: usize, stock_rows: f64) -> Option<Estimate> {
        let IndexScan { columns, is_unique, is_inverted, only_equality, .. } =
            &self.scan.table.indexes()[position];
        if *is_inverted && only_equality.is_none() {
            return self.listed_in_inverted_index();
        }
        if let Some(combinations) =
            columns.iter().try_fold(1usize, |all, key| all.checked_mul(key.1?)).filter(|_| *is_unique)
        {
            return Some(at_most(stock_rows, combinations as f64));
        }
        let believed =
            only_equality.as_ref().map(|_| at_most(stock_rows, LIGHT_KEY_SPREAD * stock_rows.max(1.0)));
        let equality = match only_equality {
            Some((_, false)) => return believed,
            known => known.as_ref().map(|known| &known.0),
        };
        if self.spares_synopsis() {
            let bound = self.bound_by_statistics(position).map(|high| at_most(stock_rows, high));
            let suffices = bound.is_some() && self.attempt.puts_off(Evidence::Indexes);
            let counted = if suffices { None } else { self.count(position, stock_rows) };
            let found = counted.or(bound);
            // Its synopsis may know a key that is too heavy to count, and would correct the planner's rows.
            if found.is_some_and(|found| found.low == 0.0) || equality.is_some() {
                self.attempt.puts_off(Evidence::Synopses);
            }
            return found;
        }
        let named = equality.and_then(|equality| self.named_rows(equality, *equality.columns().first()?));
        let (believed, has_changed) = (named.map(|named| named.0).or(believed), || self.has_changed());
        let is_doubtful = || match named {
            _ if has_changed() => true,
            Some((named, _)) => named.low < named.high && !self.attempt.puts_off(Evidence::Indexes),
            // The list of common values may be too short. A value that it calls nearly unique or common is as it says.
            None => self.synopsis().is_some() && (2.0..FEW_ENTRIES as f64).contains(&stock_rows),
        };
        if equality.is_some() && !is_doubtful() {
            return believed;
        }
        self.count(position, stock_rows).or_else(|| believed.filter(|_| !has_changed()))
    }

    /// `None` if the index is not read. If it has too many entries, it may have all rows.
    fn count(&self, position: usize, stock_rows: f64) -> Option<Estimate> {
        let is_searched = !self.scan.table.indexes()[position].is_read_whole;
        let (key, mut counted) =
            ((std::ptr::from_ref(self.scan), position), self.attempt.counted.borrow_mut());
        let entries = counted.iter().find(|known| known.0 == key).map(|known| known.1).or_else(|| {
            let source = (is_searched && stock_rows < FEW_ENTRIES as f64).then(|| self.source())??;
            let entries = source.entries(Search::In(position), FEW_ENTRIES)?.addresses.len() as f64;
            Some(counted.push_mut((key, entries)).1)
        })?;
        let all_rows = self.scan.table_rows.max(self.scan.stock_rows).max(entries);
        let cut_short = Estimate { low: entries, ..at_most(entries, all_rows) };
        Some(if entries < FEW_ENTRIES as f64 { at_most(entries, entries) } else { cut_short })
    }

    /// The most rows of the values that an index's first column must equal. Their errors add up as independent ones do,
    /// and any changed row may have one of them.
    fn bound_by_statistics(&self, position: usize) -> Option<f64> {
        let index = &self.scan.table.indexes()[position];
        let (listed_rows, (column, values)) = (index.rows_of_first_column?, index.columns[0]);
        let statistics = self.scan.table.statistics(column)?;
        let changed_rows = statistics.changed_rows.filter(|&rows| rows < FEW_ENTRIES as f64)?;
        Some(listed_rows + (values? as f64).sqrt() * statistics.of_unlisted_key() + changed_rows)
    }

    /// The rows that a column has for the keys that an equality or a list names, and the number of those.
    fn named_rows(&self, equality: &Expr, var: Var) -> Option<(Estimate, usize)> {
        let (degrees, column) = self.degrees(var)?;
        let keys = equality.listed_keys(&column.data_type)?;
        Some((
            keys.iter().fold(Estimate::exact(0.0, Method::Keys), |sum, &key| sum.plus(degrees.of_key(key))),
            keys.len(),
        ))
    }

    fn degrees(&self, var: Var) -> Option<(Rc<KeyDegrees>, &Column)> {
        let (synopsis, columns) = self.synopsis()?;
        let column = Column::find(columns, var)?;
        Some((synopsis.table.key_degrees(synopsis.table.manifest.key_number(&[column.id])? as u16)?, column))
    }

    fn edge(
        &self,
        &JoinedColumn { var, others, ref list }: &JoinedColumn,
        joined: &[JoinedColumn],
    ) -> JoinEdge {
        let is_joined =
            |id| joined.iter().any(|column| column.var.column == id && column.others.overlaps(others));
        let (mut is_indexed, mut is_unique) = (false, false);
        for index in self.scan.table.indexes() {
            let given = index.columns.iter().take_while(|key| key.1 == Some(1) || is_joined(key.0)).count();
            let has_column = index.columns[..given].iter().any(|key| key.0 == var.column);
            is_indexed |= has_column;
            is_unique |= has_column && index.is_unique && given == index.columns.len();
        }
        let of_listed_key =
            || self.named_rows(list.as_ref()?, var).map(|(rows, keys)| rows.high / keys.max(1) as f64);
        let degree = || {
            let statistics = self.scan.table.statistics(var.column);
            let are_current = statistics.as_ref().is_some_and(|statistics| self.are_current(statistics));
            if are_current && self.attempt.puts_off(Evidence::Synopses) || self.source().is_none() {
                let of_key =
                    if list.is_some() { Statistics::of_heaviest_key } else { Statistics::of_joined_key };
                return statistics.as_ref().map_or(f64::INFINITY, of_key);
            }
            let of_any_key = self.degrees(var).map_or(f64::INFINITY, |degrees| degrees.0.of_joined_key);
            of_any_key.max(of_listed_key().unwrap_or(0.0))
        };
        let degree = if is_unique { 1.0 } else { degree() };
        JoinEdge { others, degree, is_indexed }
    }

    /// Whether no other index helps, and so many rows pass that a scan in the query's order is about as quick as reading
    /// the whole table, wherever they lie.
    pub fn has_one_sensible_plan(&self) -> bool {
        let (scan, mut rows) = (self.scan, self.scan.table_rows);
        for index in scan.table.indexes().iter().filter(|index| index.stock_rows.is_some()) {
            let Some(fetched) = index.stock_rows.filter(|_| index.is_ordered) else { return false };
            rows = rows.min(fetched);
        }
        let has_statistics = |condition: &Expr| {
            let column = condition.as_comparison().filter(|comparison| comparison.right.columns().is_empty());
            column
                .and_then(|comparison| scan.table.statistics(comparison.left.as_column()?.column))
                .is_some_and(|statistics| self.are_current(&statistics))
        };
        scan.stock_rows > MOSTLY_PASSING_FRACTION * rows && scan.conditions.iter().all(has_statistics)
    }

    fn are_current(&self, statistics: &Statistics) -> bool {
        statistics.changed_rows.is_some_and(|changed| changed < OUTDATED_FRACTION * self.scan.table_rows)
    }

    /// The rows that a scan in the query's order fetches, if its first few pass often enough to tell, and the planner
    /// would take it.
    pub fn rows_before_limit(&self, limit: f64) -> Option<f64> {
        let source = self.source()?;
        if !source.entries(Search::Ordered, 0)?.needs_recheck {
            return Some(limit);
        }
        let wanted = limit.min(ORDERED_SCAN_MATCHES);
        let look = |listed: usize, stride: usize| {
            let entries = source.entries(Search::Ordered, listed)?;
            let (tested, matches) =
                source.test(entries.addresses.iter().copied().step_by(stride), wanted, f64::floor)?;
            Some((entries, tested, matches, tested * stride as f64))
        };
        // Like rows lie together, so if the first few fail, a look further on tells more than their neighbours would.
        let (entries, tested, matches, passed) = match look(FIRST_ORDERED_ROWS, 1)? {
            (entries, _, matches, _) if matches < wanted && entries.addresses.len() == FIRST_ORDERED_ROWS => {
                look(FEW_ENTRIES, FEW_ENTRIES / ORDERED_SCAN_ROWS)?
            }
            found => found,
        };
        if matches < wanted {
            return (entries.addresses.len() < FEW_ENTRIES).then_some(entries.addresses.len() as f64);
        }
        // A planner that expects far fewer matches will fetch them all and sort them instead.
        let (fetched, expected) = (
            passed.max(limit * tested / matches),
            entries.stock_entries * (limit / self.scan.stock_rows).min(1.0),
        );
        (expected <= SHUNNED_SCAN_FACTOR * fetched).then_some(fetched)
    }
}
