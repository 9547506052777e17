//! Probe: walks over the tables' live indexes, where the synopses have too few matching rows.

use super::Paths;
use crate::estimate::Estimate;
use crate::graph::JoinGraph;
use crate::methods::walk::{RowSource, Steps, walk};
use crate::util::relation_set::RelationSet;
use crate::value::ColumnId;
use std::cell::Cell;
use std::rc::Rc;

/// What only the database can do. Relations are numbered as in the join graph.
pub trait Indexes {
    /// Whether a unique index limits the relation to one row.
    fn is_point_lookup(&self, relation: usize) -> bool;
    fn paths(&self, relation: usize) -> Paths;
    /// The steps that the statement may still spend on reads.
    fn budget(&self) -> &Cell<usize>;

    /// The relation's present rows: from its synopsis where that has them, and otherwise through an index.
    fn rows(&mut self, relation: usize) -> Option<Rc<dyn RowSource>>;
    /// Whether `rows` would use an index, given values for `columns`.
    fn can_look_up(&mut self, relation: usize, columns: &[ColumnId]) -> bool;
    /// What the sources have met since the last call.
    fn take_findings(&mut self) -> Findings;
}

#[derive(Clone, Copy, Default)]
pub struct Findings {
    pub has_probed: bool,
    /// Whether a lookup left rows out, so that the walks count too few.
    pub has_missed_rows: bool,
}

/// A better estimate than `estimate`, if walks within `steps` find one.
pub fn probe(
    indexes: &mut dyn Indexes,
    graph: &JoinGraph,
    relations: RelationSet,
    estimate: Estimate,
    is_sampled_cycle: bool,
    steps: &mut Steps,
) -> Option<Estimate> {
    let mut sources = vec![None; graph.relations.len()];
    for relation in relations.iter() {
        sources[relation] = Some(indexes.rows(relation)?);
    }
    if !relations
        .iter()
        .any(|relation| indexes.can_look_up(relation, &graph.joined_columns(relation, relations)))
    {
        return None;
    }
    let walked = walk(graph, &sources, relations, steps);
    let findings = indexes.take_findings();
    let (walked, found) = (walked?, walked?.estimate);
    if !findings.has_probed {
        None
    } else if findings.has_missed_rows {
        (found.low > estimate.rows).then_some(Estimate { high: found.high.max(estimate.high), ..found })
    } else if walked.found {
        Some(found.blended(estimate))
    } else if walked.is_exact {
        Some(found)
    } else {
        // Skew can hide many rows from walks, so finding none outweighs only a sample's count of cycles.
        let rows = found.high.max(1.0);
        (is_sampled_cycle && found.high < estimate.rows).then_some(Estimate { rows, ..found })
    }
}
