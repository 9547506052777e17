//! What a model is to cover: the tables' synopses, the joins between them, and their columns.

use super::refusal;
use crate::pg::catalog::access::ReadAccess;
use crate::pg::catalog::relation::{self, Column, column_name, display_name};
use crate::pg::executor::cursor::{JoinQuery, TableColumn};
use crate::store::models::MAX_CHANGED_FRACTION;
use crate::store::synopsis::Synopsis;
use crate::store::{cache, joins};
use cardest_core::discovery::Key;
use cardest_core::graph::{Attribute, JoinGraph, Relation};
use cardest_learned::{ModelColumn, trainable_columns};
use pgrx::pg_sys::Oid;
use std::rc::Rc;

/// Beyond this, few columns of each table would fit in a model.
const MAX_TABLES: usize = 8;
const ANALYZE_FIRST: &str = "Run cardest_analyze on the table first.";

pub struct Subject {
    pub graph: JoinGraph,
    pub columns: Vec<ModelColumn>,
    /// Returns `columns` for each row of the join.
    pub query: JoinQuery,
}

impl Subject {
    /// `tables` are locked, and distinct. Raises an error if no model can cover them.
    pub fn new(tables: &[Oid]) -> Self {
        if tables.len() > MAX_TABLES {
            refusal(format!("a model covers at most {MAX_TABLES} tables")).raise();
        }
        let synopses: Vec<Rc<Synopsis>> = tables.iter().copied().map(fresh_synopsis).collect();
        let relations =
            synopses.iter().map(|synopsis| Relation::unfiltered(synopsis.table.clone())).collect();
        let mut graph = JoinGraph { relations, ..JoinGraph::default() };
        let (on, mut columns) = (equalities(&synopses), trainable_columns(&graph));
        for pair in &on {
            let pair = pair.map(|(relation, column)| Attribute { relation, column });
            let overlapping =
                graph.classes.extract_if(.., |class| pair.iter().any(|member| class.contains(member)));
            let mut class: Vec<Attribute> = overlapping.flatten().chain(pair).collect();
            class.sort_unstable();
            class.dedup();
            graph.classes.push(class);
        }

        let typed = |&(table, number): &ModelColumn| {
            Some((table, Column { number, value_type: synopses[table].columns.get(number)?.value_type }))
        };
        columns.retain(|column| typed(column).is_some());
        let query = JoinQuery::new(tables, &columns.iter().filter_map(typed).collect::<Vec<_>>(), &on);
        let query = query
            .filter(|_| !columns.is_empty())
            .unwrap_or_else(|| refusal("no column can be encoded").raise());
        Self { graph, columns, query }
    }
}

fn fresh_synopsis(table: Oid) -> Rc<Synopsis> {
    let refuse = |reason: &str| refusal(format!("{} {reason}", display_name(table)));
    if relation::Relation::open(table).is_some_and(|relation| relation.is_temporary()) {
        refuse("is a temporary table").raise();
    }
    if ReadAccess::of(table).is_none() {
        refuse("hides rows from you by row-level security").raise();
    }
    let synopsis =
        cache::synopsis(table).unwrap_or_else(|| refuse("has no synopsis").hint(ANALYZE_FIRST).raise());
    if synopsis.drift(None).changed_fraction() > MAX_CHANGED_FRACTION {
        refuse("has changed since it was analyzed").hint(ANALYZE_FIRST).raise();
    }
    synopsis
}

/// The equal columns of a tree of known joins that spans the tables, the most trusted joins first.
fn equalities(synopses: &[Rc<Synopsis>]) -> Vec<[TableColumn; 2]> {
    let position = |key: &Key| {
        let position = synopses.iter().position(|synopsis| synopsis.oid.to_u32() == key.table)?;
        let is_sampled = |&id: &i16| {
            synopses[position].columns.get(id).is_some() && synopses[position].table.codebook(id).is_some()
        };
        key.columns.iter().all(is_sampled).then_some(position)
    };
    let name = |(table, number): TableColumn| {
        let column = column_name(synopses[table].oid, number).unwrap_or_default();
        format!("{}.{}", display_name(synopses[table].oid), column.to_string_lossy())
    };
    let mut trees: Vec<usize> = (0..synopses.len()).collect();
    let mut equalities = Vec::new();
    for join in if synopses.len() > 1 { joins::all() } else { Vec::new() } {
        let Some((a, b)) = position(&join.a).zip(position(&join.b)).filter(|&(a, b)| trees[a] != trees[b])
        else {
            continue;
        };
        let (kept, merged) = (trees[a], trees[b]);
        trees.iter_mut().filter(|tree| **tree == merged).for_each(|tree| *tree = kept);
        equalities.extend(
            join.a.columns.iter().zip(&join.b.columns).map(|(&left, &right)| [(a, left), (b, right)]),
        );
    }
    if let Some(apart) = trees.iter().position(|&tree| tree != trees[0]) {
        let [first, other] = [0, apart].map(|table| display_name(synopses[table].oid));
        refusal(format!("no known join leads from {first} to {other}"))
            .hint("Declare the join with cardest_add_join.")
            .raise();
    }
    for &[left, right] in &equalities {
        pgrx::notice!("cardest: joining on {} = {}", name(left), name(right));
    }
    equalities
}
