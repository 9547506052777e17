//! Tier 1: a join as its indexes and the degrees of its keys show it. No sample is read.

use super::Estimation;
use super::source::Source;
use crate::auto::Paths;
use crate::auto::keys::{self, JoinEdge, KeyBounds};
use crate::estimate::{Estimate, Method};
use crate::heuristics::sizes::MAX_OPENED_PARTITIONS;
use crate::heuristics::tiers::{
    FEW_ELEMENT_ROWS, FEW_ENTRIES, FIRST_ORDERED_ROWS, LIGHT_KEY_SPREAD, MAX_CHEAP_RELATIONS,
    ORDERED_SCAN_MATCHES, ORDERED_SCAN_ROWS, RIVAL_INDEX_FACTOR, SHUNNED_SCAN_FACTOR, TOLERATED_CHANGED_ROWS,
};
use crate::synopsis::KeyDegrees;
use crate::tree::{
    Column, Expr, IndexScan, Join, JoinInput, Node, Rights, Scan, Search, Synopsis, Tree, Var,
};
use crate::util::relation_set::RelationSet;
use crate::watch::SizeClass;
use std::cell::OnceCell;
use std::rc::Rc;

/// A join that is cheap under any plausible plan.
pub struct Cheap {
    /// By input: its rows, if its keys tell them better than the database's statistics do.
    pub scans: Vec<Option<Estimate>>,
    most_rows: f64,
}

/// A column that equals one of `others`.
#[derive(Clone)]
struct JoinedColumn {
    var: Var,
    others: RelationSet,
    /// A list of values that one of those is restricted to. The planner passes only a single value on.
    list: Option<Expr>,
}

impl Estimation {
    /// A `Node::Join`, if it is cheap.
    pub fn cheap(&self, tree: &Tree) -> Option<Rc<Cheap>> {
        let Node::Join(join) = &**tree else { return None };
        let attempt = |counts_light_keys| self.bounds(join, counts_light_keys).map(Rc::new);
        // A light key is counted in its index where that is little beside the planning, or could spare it tier 2.
        self.once(&self.all_bounds, tree, (), || match join.inputs.len() {
            inputs if !self.policy.is_tiered() || inputs > MAX_CHEAP_RELATIONS => None,
            inputs if inputs <= 1 || !self.policy.may_probe() => attempt(false),
            2 => attempt(false).or_else(|| attempt(true)),
            _ => attempt(true),
        })
    }

    /// The most rows that go into any node of a tree whose joins are all cheap.
    pub fn cheap_rows(&self, tree: &Tree) -> Option<f64> {
        match &**tree {
            Node::Join(_) => Some(self.cheap(tree)?.most_rows),
            Node::Scan(scan) => Some(scan.stock_rows).filter(|&rows| rows <= 1.0),
            node => node
                .inputs()
                .into_iter()
                .try_fold(0.0, |most: f64, input| Some(most.max(self.cheap_rows(input)?))),
        }
    }

    fn bounds(&self, join: &Join, counts_light_keys: bool) -> Option<Cheap> {
        let (mut all_bounds, mut scans) = (Vec::new(), Vec::new());
        for (input, joined) in join.inputs.iter().zip(joined_columns(join)) {
            let (bounds, scan) = match scans_of(&input.node, joined) {
                Some(tables) if tables.len() > MAX_OPENED_PARTITIONS => return None,
                Some(tables) => {
                    let bounds = |(scan, joined): &(&Scan, Vec<JoinedColumn>)| {
                        let table = Table::new(self, scan, counts_light_keys);
                        let (bounds, counted) = table.bounds(joined);
                        let is_input = matches!(*input.node, Node::Scan(_));
                        (bounds, counted.filter(|_| is_input && table.has_synopsis()))
                    };
                    tables.iter().map(bounds).reduce(|sum, next| (sum.0.plus(&next.0), None))?
                }
                None => (self.of_result(input)?, None),
            };
            all_bounds.push(KeyBounds { is_nullable: input.is_nullable, ..bounds });
            scans.push(scan);
        }
        let cheap =
            Cheap { scans, most_rows: all_bounds.iter().map(|bounds| bounds.rows).fold(0.0, f64::max) };
        // A scan in the query's order looks cheaper to the planner the more rows pass, but they may lie at its end.
        let indexed = all_bounds.iter().filter(|bounds| bounds.paths.indexed_rows < bounds.paths.rows);
        let (most_rows, ordered) =
            (indexed.map(|bounds| bounds.rows).fold(0.0, f64::max), join.ordered_input.zip(join.limit));
        let may_be_ordered = ordered.is_some_and(|(input, limit)| {
            keys::is_ordered_scan_plausible(most_rows, all_bounds[input].paths.rows, limit)
        });
        if !may_be_ordered && keys::is_cheap(&all_bounds, &self.policy) {
            return Some(cheap);
        }
        let (input, limit) = ordered?;
        all_bounds.iter_mut().for_each(|bounds| bounds.paths.indexed_rows = bounds.paths.rows);
        // A small partial index is cheap even if it is read to its end.
        all_bounds[input].limited_rows = Some(join.ordered_entries);
        if keys::is_cheap(&all_bounds, &self.policy) {
            return Some(cheap);
        }
        all_bounds[input].limited_rows = Some(limit);
        // The scan is tried only if the query would be cheap after it.
        let (Node::Scan(scan), true) = (&*join.inputs[input].node, keys::is_cheap(&all_bounds, &self.policy))
        else {
            return None;
        };
        all_bounds[input].limited_rows = Table::new(self, scan, false).rows_before_limit(limit);
        keys::is_cheap(&all_bounds, &self.policy).then_some(cheap)
    }

    /// An input of which only the database's count is known.
    fn of_result(&self, input: &JoinInput) -> Option<KeyBounds> {
        let (most_rows, is_unknown) =
            (self.cheap_rows(&input.node)?, matches!(*input.node, Node::Unknown(_)));
        let rows = if has_guessed_filter(&input.node, false) {
            most_rows.max(input.stock_rows)
        } else {
            input.stock_rows
        };
        let table_rows = input.table_rows.max(input.stock_rows);
        let (all, indexed_rows) =
            if is_unknown { (table_rows, table_rows) } else { (f64::INFINITY, input.stock_rows) };
        Some(KeyBounds {
            paths: Paths { rows: all, indexed_rows, ..Paths::default() },
            rows,
            is_filtering: true,
            ..KeyBounds::default()
        })
    }
}

/// What a condition on aggregates or windows keeps is a mere default to the database, so all rows may pass.
fn has_guessed_filter(node: &Node, is_filtered: bool) -> bool {
    match node {
        Node::Filter(filter) => has_guessed_filter(&filter.input, true),
        Node::Project(project) => has_guessed_filter(&project.input, is_filtered),
        Node::Aggregate(aggregate) => is_filtered && aggregate.sets.iter().any(|keys| !keys.is_empty()),
        Node::TopN(top) => !top.partition.is_empty() && (is_filtered || top.rank.is_some()),
        _ => false,
    }
}

/// The scans whose rows are those of `node`, each with its own names for the `joined` columns.
fn scans_of(node: &Node, joined: Vec<JoinedColumn>) -> Option<Vec<(&Scan, Vec<JoinedColumn>)>> {
    match node {
        Node::Scan(scan) => Some(vec![(scan, joined)]),
        Node::Barrier(barrier) => scans_of(&barrier.input, joined),
        Node::Append(append) => {
            let branches = append.branches.iter().take(MAX_OPENED_PARTITIONS + 1);
            Some(
                branches
                    .map(|branch| scans_of(branch, joined.clone()))
                    .collect::<Option<Vec<_>>>()?
                    .into_iter()
                    .flatten()
                    .collect(),
            )
        }
        Node::Project(project) => {
            let rename = |column: JoinedColumn| {
                Some(JoinedColumn {
                    var: project.outputs.iter().find(|output| output.0 == column.var)?.1.as_column()?,
                    ..column
                })
            };
            scans_of(&project.input, joined.into_iter().map(rename).collect::<Option<_>>()?)
        }
        _ => None,
    }
}

fn joined_columns(join: &Join) -> Vec<Vec<JoinedColumn>> {
    let mut joined = vec![Vec::new(); join.inputs.len()];
    for vars in join.equal_columns() {
        let all: RelationSet = vars.iter().filter_map(|&var| join.input_of(var)).collect();
        let list = vars.iter().find_map(|&var| {
            let Node::Scan(scan) = &*join.inputs[join.input_of(var)?].node else { return None };
            let is_list = |condition: &&Expr| {
                condition
                    .as_comparison()
                    .is_some_and(|list| list.is_list && list.left.as_column() == Some(var))
            };
            scan.conditions.iter().find(is_list)
        });
        for (var, input) in
            vars.iter().filter_map(|&var| Some((var, join.input_of(var)?))).filter(|_| all.len() > 1)
        {
            joined[input].push(JoinedColumn { var, others: all.without(input), list: list.cloned() });
        }
    }
    joined
}

/// For each input, those that it shares a key with.
pub fn neighbours(join: &Join) -> Vec<RelationSet> {
    joined_columns(join)
        .iter()
        .map(|joined| joined.iter().fold(RelationSet::EMPTY, |all, column| all | column.others))
        .collect()
}

/// Whether every input outside `inputs` is joined by a unique key of its own, and so adds no row to their join.
pub fn lacks_only_lookups(join: &Join, mut inputs: RelationSet) -> bool {
    let joined = joined_columns(join);
    let is_lookup = |input: usize, from: RelationSet| {
        let Node::Scan(scan) = &*join.inputs[input].node else { return false };
        let is_given =
            |id| joined[input].iter().any(|column| column.var.column == id && column.others.overlaps(from));
        scan.table.indexes().iter().any(|index| {
            index.is_unique && index.columns.iter().all(|key| key.1 == Some(1) || is_given(key.0))
        })
    };
    while let Some(next) = (join.all() - inputs).iter().find(|&input| is_lookup(input, inputs)) {
        inputs = inputs.with(next);
    }
    inputs == join.all()
}

/// By the rows that the database expects the join's indexes to fetch, or else its filters to leave. Both planners know
/// those, and no refresh moves them.
pub fn size_class(join: &Join) -> SizeClass {
    let scans = join.inputs.iter().filter_map(|input| scans_of(&input.node, Vec::new())).flatten();
    let (mut fetched, mut filtered) = (None, 0.0);
    for (scan, _) in scans.filter(|scan| !scan.0.conditions.is_empty()) {
        let narrowest = scan.table.indexes().iter().filter_map(|index| index.stock_rows).reduce(f64::min);
        fetched = narrowest.map(|rows| rows + fetched.unwrap_or(0.0)).or(fetched);
        filtered += scan.stock_rows;
    }
    let largest = || join.inputs.iter().map(|input| input.stock_rows).fold(0.0, f64::max);
    SizeClass::of_rows(fetched.unwrap_or_else(|| if filtered > 0.0 { filtered } else { largest() }))
}

/// The pages and the rows of an input's tables.
pub(super) fn size(input: &JoinInput) -> Paths {
    let scans = scans_of(&input.node, Vec::new()).unwrap_or_default();
    let sum = |of: fn(&Scan) -> f64| scans.iter().map(|scan| of(scan.0)).sum::<f64>();
    Paths {
        pages: sum(|scan| scan.pages),
        rows: sum(|scan| scan.table_rows).max(input.stock_rows),
        ..Paths::default()
    }
}

/// The ways to read an input, by the database's own numbers.
pub(super) fn paths(input: &JoinInput) -> Paths {
    let rows = input.table_rows.max(input.stock_rows);
    let Node::Scan(scan) = &*input.node else {
        return Paths { rows, indexed_rows: rows, ..Paths::default() };
    };
    let indexes = scan.table.indexes();
    let indexed_rows = indexes.iter().filter_map(|index| index.stock_rows).fold(rows, f64::min);
    Paths { pages: scan.pages, rows, indexed_rows }
}

struct Table<'a> {
    estimation: &'a Estimation,
    scan: &'a Scan,
    /// Most tables of a lookup are reached by a unique key, and are never opened. One with hidden rows cannot be.
    opened: OnceCell<Option<Opened>>,
    /// Whether a key that is only known to be light is counted in its index too.
    counts_light_keys: bool,
}

struct Opened {
    source: Rc<Source>,
    /// Unless it is stale.
    synopsis: Option<(Synopsis, Vec<Column>)>,
    /// Whether so many rows have changed that only an index knows how many a key has.
    has_changed: bool,
}

impl<'a> Table<'a> {
    fn new(estimation: &'a Estimation, scan: &'a Scan, counts_light_keys: bool) -> Self {
        Self { estimation, scan, opened: OnceCell::new(), counts_light_keys }
    }

    fn opened(&self) -> Option<&Opened> {
        let open = || {
            let source =
                Source::open(self.estimation, self.scan, Rights::Role, &self.scan.conditions).ok()?;
            let synopsis = source.synopsis();
            let has_changed = |Synopsis { drift, .. }: &Synopsis| {
                drift.is_unknown || drift.changed_rows() > TOLERATED_CHANGED_ROWS
            };
            let has_changed = synopsis.as_ref().map_or_else(|| source.are_statistics_outdated(), has_changed);
            let synopsis = synopsis.filter(|synopsis| synopsis.drift.staleness().is_none());
            Some(Opened {
                synopsis: synopsis.map(|synopsis| (synopsis, source.sampled_columns())),
                source,
                has_changed,
            })
        };
        self.opened.get_or_init(open).as_ref()
    }

    fn has_synopsis(&self) -> bool {
        self.opened().is_some_and(|opened| opened.synopsis.is_some())
    }

    fn bounds(&self, joined: &[JoinedColumn]) -> (KeyBounds, Option<Estimate>) {
        let (scan, indexes) = (self.scan, self.scan.table.indexes());
        let all_rows = scan.table_rows.max(scan.stock_rows);
        let mut narrowed: Vec<(f64, usize)> =
            (0..).zip(indexes).filter_map(|(position, index)| Some((index.stock_rows?, position))).collect();
        narrowed.sort_by(|a, b| a.0.total_cmp(&b.0));
        // The planner may take any index that it thinks is about as narrow as the best one truly is.
        let (mut rows, mut fetched, mut counted) = (all_rows, None::<f64>, None);
        for (stock_rows, position) in narrowed {
            if fetched.is_some() && stock_rows > RIVAL_INDEX_FACTOR * rows {
                break;
            }
            let (index, found) = (&indexes[position], self.fetched_rows(position, stock_rows));
            let high = found.map_or(all_rows, |found| found.high);
            // A descent reads about as many pages as a fetched row does, since the upper levels stay cached.
            fetched = Some((high + index.skipped_values).max(fetched.unwrap_or(0.0)));
            if high < rows {
                // The other conditions keep their selectivity, unless the database's count was rounded up to one.
                let selectivity = (scan.stock_rows / stock_rows.max(1.0)).min(1.0);
                let filtered =
                    found.map(|found| Estimate { rows: found.rows * selectivity, low: 0.0, ..found });
                (rows, counted) = (high, if index.applies_all_conditions { found } else { filtered });
            }
        }
        if rows == all_rows
            && scan.conditions.len() == 1
            && let Some(found) = self.listed_in_inverted_index()
        {
            (rows, fetched, counted) = (found.high, Some(found.high), Some(found));
        }
        let paths = Paths { pages: scan.pages, rows: all_rows, indexed_rows: fetched.unwrap_or(all_rows) };
        let edges = joined.iter().map(|column| self.edge(column, joined)).collect();
        let bounds = KeyBounds {
            paths,
            rows,
            edges,
            is_filtering: !scan.conditions.is_empty(),
            ..KeyBounds::default()
        };
        let is_news =
            |counted: &Estimate| counted.high > 1.0 || counted.rows.max(1.0).round() != scan.stock_rows;
        (bounds, counted.filter(is_news))
    }

    fn listed_in_inverted_index(&self) -> Option<Estimate> {
        let source =
            &self.scan.table.indexes().iter().any(|index| index.is_inverted).then(|| self.opened())??.source;
        let entries = source.entries(Search::Inverted, FEW_ELEMENT_ROWS)?;
        let rows = entries.addresses.len() as f64;
        (!entries.needs_recheck).then_some(Estimate { low: 0.0, ..Estimate::exact(rows, Method::Walk) })
    }

    fn fetched_rows(&self, position: usize, stock_rows: f64) -> Option<Estimate> {
        let IndexScan { columns, is_unique, only_equality, .. } = &self.scan.table.indexes()[position];
        let at_most =
            |rows: f64, high: f64| Estimate { rows: rows.min(high), low: 0.0, high, method: Method::Keys };
        if let Some(combinations) =
            columns.iter().try_fold(1usize, |all, key| all.checked_mul(key.1?)).filter(|_| *is_unique)
        {
            return Some(at_most(stock_rows, combinations as f64));
        }
        let named = only_equality
            .as_ref()
            .filter(|&&(_, is_known)| is_known)
            .and_then(|(equality, _)| self.named_rows(equality, *equality.columns().first()?));
        // The database's list of common values has the heaviest keys, so it can take the place of the degrees.
        let believed = only_equality.as_ref().map(|_| {
            named.map_or(at_most(stock_rows, LIGHT_KEY_SPREAD * stock_rows.max(1.0)), |named| named.0)
        });
        let has_changed = || self.opened().is_some_and(|opened| opened.has_changed);
        let is_doubtful = || match named {
            _ if has_changed() => true,
            Some((named, _)) => self.counts_light_keys && named.low < named.high,
            // That list may be missing or too short. A value that it calls nearly unique or common is as it says.
            None => self.has_synopsis() && (2.0..FEW_ENTRIES as f64).contains(&stock_rows),
        };
        if only_equality.as_ref().is_some_and(|&(_, is_known)| !is_known || !is_doubtful()) {
            return believed;
        }
        let count =
            || Some(self.opened()?.source.entries(Search::In(position), FEW_ENTRIES)?.addresses.len());
        match (stock_rows < FEW_ENTRIES as f64).then(count).flatten() {
            Some(entries) => (entries < FEW_ENTRIES).then(|| at_most(entries as f64, entries as f64)),
            None if has_changed() => None,
            None => believed,
        }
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
        let (synopsis, columns) = self.opened()?.synopsis.as_ref()?;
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
        let of_any_key = || match self.opened() {
            None => LIGHT_KEY_SPREAD * self.scan.table_rows / self.scan.table.stock_values(var),
            Some(_) => self.degrees(var).map_or(f64::INFINITY, |degrees| degrees.0.of_joined_key),
        };
        let degree = if is_unique { 1.0 } else { of_any_key().max(of_listed_key().unwrap_or(0.0)) };
        JoinEdge { others, degree, is_indexed }
    }

    /// The rows that a scan in the query's order fetches, if its first few pass often enough to tell, and the planner
    /// would take it.
    fn rows_before_limit(&self, limit: f64) -> Option<f64> {
        let source = &self.opened()?.source;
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
