//! Tier 1: a join as its indexes and the degrees of its keys show it. No sample is read.

use super::Estimation;
use super::key_bounds::{Attempt, JoinedColumn, Table};
use crate::auto::Paths;
use crate::auto::keys::{self, KeyBounds};
use crate::estimate::Estimate;
use crate::heuristics::sizes::MAX_OPENED_PARTITIONS;
use crate::heuristics::tiers::MAX_CHEAP_RELATIONS;
use crate::tree::{Comparison, Join, JoinInput, Node, Scan, Tree};
use crate::util::relation_set::RelationSet;
use crate::watch::SizeClass;
use std::rc::Rc;

/// A join that is cheap under any plausible plan.
pub struct Cheap {
    /// By input: its rows, if its keys tell them better than the database's statistics do.
    pub scans: Vec<Option<Estimate>>,
    /// By input: see `KeyBounds::heavy_indexes`.
    pub heavy_indexes: Vec<Vec<(usize, Estimate)>>,
    most_rows: f64,
}

impl Estimation {
    /// A `Node::Join`, if it is cheap.
    pub fn cheap(&self, tree: &Tree) -> Option<Rc<Cheap>> {
        let Node::Join(join) = &**tree else { return None };
        self.once(&self.all_bounds, tree, (), || {
            let is_tried =
                self.policy.is_tiered() && join.inputs.len() <= MAX_CHEAP_RELATIONS && has_start(join);
            let (mut attempt, joined) = (is_tried.then(|| Attempt::first(self))?, joined_columns(join));
            loop {
                if let Some(cheap) = self.bounds(join, &joined, &attempt) {
                    return Some(Rc::new(cheap));
                }
                attempt = attempt.next()?;
            }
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

    fn bounds(&self, join: &Join, joined: &[Vec<JoinedColumn>], attempt: &Attempt) -> Option<Cheap> {
        let (mut all_bounds, mut scans) = (Vec::new(), Vec::new());
        for (input, joined) in join.inputs.iter().zip(joined) {
            let (bounds, scan) = match scans_of(&input.node, joined.clone()) {
                Some(tables) if tables.len() > MAX_OPENED_PARTITIONS => return None,
                Some(tables) => {
                    let is_input = matches!(*input.node, Node::Scan(_));
                    let bounds = |(scan, joined): &(&Scan, Vec<JoinedColumn>)| {
                        Table::new(attempt, scan, is_input).bounds(joined)
                    };
                    tables.iter().map(bounds).reduce(|sum, next| (sum.0.plus(&next.0), None))?
                }
                None => (self.of_result(input)?, None),
            };
            all_bounds.push(KeyBounds { is_nullable: input.is_nullable, ..bounds });
            scans.push(scan);
        }
        let most_rows = all_bounds.iter().map(|bounds| bounds.rows).fold(0.0, f64::max);
        let cheap = Cheap { scans, heavy_indexes: Vec::new(), most_rows };
        // A scan in the query's order looks cheaper to the planner the more rows pass, but they may lie at its end.
        let indexed = all_bounds.iter().filter(|bounds| bounds.paths.indexed_rows < bounds.paths.rows);
        let (most_rows, ordered) = (
            indexed.map(|bounds| bounds.believed_rows).fold(0.0, f64::max),
            join.ordered_input.zip(join.limit),
        );
        let may_be_ordered = ordered.is_some_and(|(input, limit)| {
            keys::is_ordered_scan_plausible(most_rows, all_bounds[input].paths.rows, limit)
        });
        if !may_be_ordered && keys::is_cheap(&all_bounds, &self.policy) {
            let heavy_indexes = all_bounds.into_iter().map(|bounds| bounds.heavy_indexes).collect();
            return Some(Cheap { heavy_indexes, ..cheap });
        }
        let (input, limit) = ordered?;
        all_bounds.iter_mut().for_each(|bounds| bounds.paths.indexed_rows = bounds.paths.rows);
        // A small partial index is cheap even if it is read to its end.
        all_bounds[input].limited_rows = Some(join.ordered_entries);
        if keys::is_cheap(&all_bounds, &self.policy) {
            return Some(cheap);
        }
        all_bounds[input].limited_rows = Some(limit);
        let (Node::Scan(scan), true) = (&*join.inputs[input].node, keys::is_cheap(&all_bounds, &self.policy))
        else {
            return None;
        };
        let table = Table::new(attempt, scan, true);
        if table.has_one_sensible_plan() {
            return Some(cheap);
        }
        // The scan is tried last, and only since the query would be cheap after it.
        all_bounds[input].limited_rows =
            attempt.closer_evidence().is_none().then(|| table.rows_before_limit(limit))?;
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
            believed_rows: rows,
            is_filtering: true,
            ..KeyBounds::default()
        })
    }
}

/// Whether some input could be found without reading all of it.
fn has_start(join: &Join) -> bool {
    let is_narrowed =
        |(scan, _): &(&Scan, _)| scan.table.indexes().iter().any(|index| index.stock_rows.is_some());
    let is_start = |input: &JoinInput| {
        scans_of(&input.node, Vec::new()).is_none_or(|scans| scans.iter().any(is_narrowed))
    };
    join.ordered_input.is_some() || join.inputs.iter().any(is_start)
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
    for (vars, all) in join.equal_columns() {
        let list = vars.iter().find_map(|&var| {
            let Node::Scan(scan) = &*join.inputs[join.input_of(var)?].node else { return None };
            let is_list = |list: Comparison| list.is_list && list.left.as_column() == Some(var);
            let mut on_var = scan.conditions.iter().filter(|condition| condition.columns() == [var]);
            on_var.find(|condition| condition.as_comparison().is_some_and(is_list))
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
