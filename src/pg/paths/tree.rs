//! The tree of joins below a path.

use super::list::{Path, PathList};
use crate::pg::nodes::handles::cast;
use pgrx::pg_sys::{self, NodeTag};

const METHODS: [NodeTag; 3] = [NodeTag::T_NestLoop, NodeTag::T_MergeJoin, NodeTag::T_HashJoin];

impl<'a> Path<'a> {
    pub fn join_inputs(self) -> Option<[Self; 2]> {
        let join = self.as_join()?;
        // SAFETY: a join has two inputs.
        unsafe { Some([Path::new(join.outerjoinpath)?, Path::new(join.innerjoinpath)?]) }
    }

    fn as_join(self) -> Option<&'a pg_sys::JoinPath> {
        // SAFETY: these kinds of path start with a JoinPath.
        METHODS.contains(&self.pathtype).then(|| unsafe { &*self.as_ptr().cast() })
    }

    /// Whether it is a join that returns each outer row once at most.
    pub fn adds_no_rows(self) -> bool {
        use pg_sys::JoinType::{JOIN_ANTI, JOIN_INNER, JOIN_LEFT, JOIN_SEMI};
        self.as_join().is_some_and(|join| {
            [JOIN_SEMI, JOIN_ANTI].contains(&join.jointype)
                || join.inner_unique && [JOIN_INNER, JOIN_LEFT].contains(&join.jointype)
        })
    }

    /// Whether it is an inner join whose probes of one table apply all its clauses.
    pub fn returns_all_probed_rows(self) -> bool {
        self.as_join().zip(self.join_inputs()).is_some_and(|(join, [_, inner])| {
            let is_probe = inner.parameters().is_some() && inner.below_wrappers().index_scan().is_some();
            is_probe && join.jointype == pg_sys::JoinType::JOIN_INNER && join.joinrestrictinfo.is_null()
        })
    }

    /// The last step of a subquery, which takes the place of its scan in the plan if that has no condition.
    pub fn subquery_result(self) -> Option<Self> {
        // SAFETY: the tag names the struct.
        unsafe {
            Path::new(
                cast::<pg_sys::SubqueryScanPath>(self.as_ptr().cast(), NodeTag::T_SubqueryScanPath)?.subpath,
            )
        }
    }

    pub fn below_wrappers(self) -> Self {
        self.passed_on().map_or(self, Self::below_wrappers)
    }

    /// The input of a node that only passes rows on.
    pub fn passed_on(self) -> Option<Self> {
        let node = self.as_ptr().cast();
        // SAFETY: each tag names the struct.
        unsafe {
            let input = (cast::<pg_sys::MaterialPath>(node, NodeTag::T_MaterialPath)
                .map(|node| node.subpath))
            .or(cast::<pg_sys::MemoizePath>(node, NodeTag::T_MemoizePath).map(|node| node.subpath))
            .or(cast::<pg_sys::UniquePath>(node, NodeTag::T_UniquePath).map(|node| node.subpath))
            .or(cast::<pg_sys::SortPath>(node, NodeTag::T_SortPath).map(|node| node.subpath))
            .or(cast::<pg_sys::GatherPath>(node, NodeTag::T_GatherPath).map(|node| node.subpath))
            .or(cast::<pg_sys::GatherMergePath>(node, NodeTag::T_GatherMergePath).map(|node| node.subpath));
            Path::new(input?)
        }
    }
}

impl PathList {
    /// The path that the join of all relations will be planned with, and its cost. That may be a parallel one.
    pub fn best_path(&self) -> Option<(Path<'_>, f64)> {
        // SAFETY: one of the relation's own paths, and a setting.
        let (serial, setup_cost) =
            unsafe { (Path::new(self.rel().cheapest_total_path), pg_sys::parallel_setup_cost) };
        // At its hook, a scan has not been given its cheapest path yet.
        let serial = serial.or_else(|| self.cheapest())?;
        let serial = (serial, serial.ranked_cost());
        let parallel = self.partial().next().map(|path| (path, path.ranked_cost() + setup_cost));
        Some(parallel.filter(|parallel| parallel.1 < serial.1).unwrap_or(serial))
    }
}
