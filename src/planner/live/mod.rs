//! Walks over the tables' live B-tree indexes, where the synopses have too few matching rows.

use super::part::Part;
use crate::pg::planner::{Rel, Root};
use cardest_core::estimate::Estimate;
use cardest_core::graph::JoinGraph;
use cardest_core::policy::Policy;
use cardest_core::util::relation_set::RelationSet;

/// A query level. `rels`, `slots` and the graph's relations are numbered alike.
#[allow(dead_code)]
pub struct Request<'a> {
    pub root: Root,
    pub rels: &'a [Rel],
    pub slots: &'a [Vec<Part>],
    pub graph: &'a JoinGraph,
    pub policy: &'a Policy,
}

/// A better estimate of the present rows of `relations`, if `estimate` is loose and probes would pay.
pub fn refine(_request: &Request, _relations: RelationSet, _estimate: Estimate) -> Option<Estimate> {
    None
}
