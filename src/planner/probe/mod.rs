//! Probe: gives the core's pipeline the tables' present rows, through their B-tree indexes.

mod access;
pub mod few_rows;
pub mod glance;
mod source;
mod table;
mod values;
mod wide_values;

use super::translate::indexed;
use super::translate::relations::Relations;
use crate::pg::planner::Root;
use cardest_core::auto::{Change, Findings, Indexes, Paths};
use cardest_core::estimate::Effort;
use cardest_core::graph::JoinGraph;
use cardest_core::heuristics::tiers::PROBE_START_ROWS;
use cardest_core::methods::walk::{RowSource, SampledRows, needing_sampled_rows};
use cardest_core::value::ColumnId;
use source::{ProbedRows, Shared};
use std::rc::Rc;
use table::LiveTable;

/// The probes of one query level. What one has read, the next gets for nothing.
pub struct LiveIndexes {
    root: Root,
    relations: Rc<Relations>,
    graph: Rc<JoinGraph>,
    effort: Effort,
    sources: Vec<Option<Rc<ProbedRows>>>,
    shared: Rc<Shared>,
}

impl LiveIndexes {
    pub fn new(root: Root, relations: Rc<Relations>, graph: Rc<JoinGraph>, effort: Effort) -> Self {
        Self {
            sources: vec![None; graph.relations.len()],
            root,
            relations,
            graph,
            effort,
            shared: Rc::default(),
        }
    }

    fn source(&mut self, relation: usize) -> Option<Rc<ProbedRows>> {
        if self.sources[relation].is_none() {
            self.sources[relation] = Some(self.open(relation)?.into());
        }
        self.sources[relation].clone()
    }

    fn open(&self, relation: usize) -> Option<ProbedRows> {
        let (graph, fragments) = (&self.graph, &self.relations.fragments[relation]);
        let (first, rel) = (&fragments[0], self.relations.numbering.rels[relation]);
        let sampled =
            SampledRows::new(graph, relation, &[])?.starting_from(self.effort.scale(PROBE_START_ROWS));
        let searchable = sampled.columns().filter_map(|id| {
            let (_, column) = first.columns.iter().find(|column| column.1.id == id)?;
            let values = graph.table(relation).column(id).filter(|values| values.omitted_rows == 0)?;
            Some((id, values, column.value_type.family()))
        });
        let searchable = searchable.collect();
        let change = Change::of(&fragments.iter().map(|fragment| fragment.input.clone()).collect::<Vec<_>>());
        let lacks_rows = change != Change::None || !first.relation.table.is_whole();
        let mut live = None;
        if lacks_rows
            && access::usable_indexes(rel).next().is_some()
            && !first.is_private
            && !needing_sampled_rows(graph).contains(relation)
        {
            live = LiveTable::new(self.root, rel, &first.columns, sampled.columns(), self.effort)
                .map(Into::into);
        }
        // On an inner side, the graph's filter has been thinned by what could not be evaluated.
        let is_thinned = graph.inner_sides(graph.all()).contains(relation);
        let scale = if is_thinned { first.assumed.growth } else { first.assumed.scale() };
        Some(ProbedRows { sampled, scale, change, searchable, live, shared: self.shared.clone() })
    }
}

impl Indexes for LiveIndexes {
    fn is_point_lookup(&self, relation: usize) -> bool {
        self.root.is_point_lookup(self.relations.numbering.rels[relation])
    }

    fn paths(&self, relation: usize) -> Paths {
        let fragments = &self.relations.fragments[relation];
        let mut paths = indexed::paths(self.root, self.relations.numbering.rels[relation]);
        if paths.pages == 0.0 {
            // Partitions and subqueries have their sizes elsewhere, but their synopses know them.
            paths.rows = fragments.iter().map(|fragment| fragment.relation.table.rows()).sum();
            paths.indexed_rows = paths.indexed_rows.min(paths.rows);
        }
        paths
    }

    fn rows(&mut self, relation: usize) -> Option<Rc<dyn RowSource>> {
        Some(self.source(relation)?)
    }

    fn can_look_up(&mut self, relation: usize, columns: &[ColumnId]) -> bool {
        self.source(relation).is_some_and(|source| source.access(columns).is_some())
    }

    fn take_findings(&mut self) -> Findings {
        Findings {
            has_probed: self.shared.has_probed.take(),
            has_missed_rows: self.shared.has_missed_rows.take(),
        }
    }
}
