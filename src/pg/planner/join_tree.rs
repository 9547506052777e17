//! The order and the methods of a plan's joins: finding PostgreSQL's own, and costing them with our counts.

use super::hooks::without_events;
use super::{Rel, Root};
use crate::pg::nodes::handles::{cast, list_of, members};
use crate::pg::paths::list::{Path, PathList};
use pgrx::pg_sys::{self, NodeTag};
use std::ptr::null_mut;

/// Each is a bit of a byte.
pub const MAX_RELATIONS: usize = 8;
const METHODS: [NodeTag; 3] = [NodeTag::T_NestLoop, NodeTag::T_MergeJoin, NodeTag::T_HashJoin];

/// The joins, smaller ones first, and then zeros. Each has its two sides, as positions among the level's base
/// relations, and its position in `METHODS`.
pub type JoinTree = [[u8; 3]; MAX_RELATIONS];

impl<'a> Path<'a> {
    fn join_inputs(self) -> Option<[Self; 2]> {
        // SAFETY: these kinds of path start with a JoinPath, which has two inputs.
        unsafe {
            let join =
                METHODS.contains(&self.pathtype).then(|| &*self.as_ptr().cast::<pg_sys::JoinPath>())?;
            Some([Path::new(join.outerjoinpath)?, Path::new(join.innerjoinpath)?])
        }
    }

    /// Itself if it is a join, and the joins below it.
    fn joins(self) -> Vec<(Self, [Self; 2])> {
        let (mut pending, mut joins) = (vec![self], Vec::new());
        while let Some(path) = pending.pop() {
            if let Some(inputs) = path.join_inputs() {
                joins.push((path, inputs));
                pending.extend(inputs);
            }
            pending.extend(path.passed_on());
        }
        joins
    }

    /// The rows that its hash joins and nested loops return from an inner join with a unique inner side.
    pub fn rows_of_unique_joins(self) -> f64 {
        let is_unique = |path: &Path| {
            // SAFETY: `joins` gives only paths that start with a JoinPath.
            let join = unsafe { &*path.as_ptr().cast::<pg_sys::JoinPath>() };
            join.inner_unique
                && join.jointype == pg_sys::JoinType::JOIN_INNER
                && path.pathtype != NodeTag::T_MergeJoin
        };
        self.joins().into_iter().map(|found| found.0).filter(is_unique).map(|path| path.rows).sum()
    }

    /// The input of a node that only passes rows on.
    fn passed_on(self) -> Option<Self> {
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
            unsafe { (Path::new(self.rel().cheapest_total_path)?, pg_sys::parallel_setup_cost) };
        let serial = (serial, serial.ranked_cost());
        let parallel = self.partial().next().map(|path| (path, path.ranked_cost() + setup_cost));
        Some(parallel.filter(|parallel| parallel.1 < serial.1).unwrap_or(serial))
    }

    /// The joins of `best_path`.
    pub fn join_tree(&self, rels: &[Rel]) -> Option<JoinTree> {
        let set_of = |path: Path| {
            let has = |rel: &Rel| path.rel().relations().any(|index| index == rel.index());
            (0..).zip(rels).filter(|entry| has(entry.1)).fold(0u8, |set, entry| set | 1 << entry.0)
        };
        let mut joins = Vec::new();
        for (path, inputs) in self.best_path()?.0.joins() {
            let ([outer, inner], method) =
                (inputs.map(set_of), METHODS.iter().position(|&method| method == path.pathtype)?);
            joins.push([outer.min(inner), outer.max(inner), method as u8]);
        }
        joins.sort_unstable_by_key(|join| ((join[0] | join[1]).count_ones(), *join));
        (joins.len() + 1 == rels.len())
            .then(|| std::array::from_fn(|position| joins.get(position).copied().unwrap_or_default()))
    }
}

/// While it lives, the planner knows none of the joins that it has made. GEQO searches that way too.
struct Apart {
    root: Root,
    joins: (*mut pg_sys::List, *mut pg_sys::HTAB),
    /// The base relations as they were.
    rels: Vec<(Rel, pg_sys::RelOptInfo)>,
    settings: [bool; 3],
}

fn method_settings() -> [*mut bool; 3] {
    [&raw mut pg_sys::enable_nestloop, &raw mut pg_sys::enable_mergejoin, &raw mut pg_sys::enable_hashjoin]
}

impl Apart {
    fn begin(root: Root, rels: &[Rel]) -> Self {
        // SAFETY: the level's own fields, and settings, all restored on drop.
        unsafe {
            let level = root.as_ptr();
            let joins = (
                (&raw mut (*level).join_rel_list).replace(null_mut()),
                (&raw mut (*level).join_rel_hash).replace(null_mut()),
            );
            Self {
                root,
                joins,
                rels: rels.iter().map(|&rel| (rel, *rel)).collect(),
                settings: method_settings().map(|setting| *setting),
            }
        }
    }
}

impl Drop for Apart {
    fn drop(&mut self) {
        // SAFETY: as in `begin`.
        unsafe {
            let level = self.root.as_ptr();
            ((*level).join_rel_list, (*level).join_rel_hash) = self.joins;
            self.rels.iter().for_each(|(rel, before)| rel.as_ptr().write(*before));
            method_settings().into_iter().zip(self.settings).for_each(|(setting, before)| *setting = before);
        }
    }
}

/// The joins that PostgreSQL would choose for these plain tables, which it expects to have `rows`.
pub fn of_stock(root: Root, rels: &[Rel], rows: &[f64]) -> Option<JoinTree> {
    let _apart = Apart::begin(root, rels);
    // SAFETY: as set_rel_pathlist and make_rel_from_joinlist do. The relations get lists of their own.
    without_events(|| unsafe {
        for (&rel, &rows) in rels.iter().zip(rows) {
            let fields = &mut *rel.as_ptr();
            (fields.rows, fields.cheapest_unique_path) = (rows, null_mut());
            (fields.pathlist, fields.partial_pathlist, fields.ppilist) = (null_mut(), null_mut(), null_mut());
            let mut paths = PathList::new(rel);
            paths.remake_scans(root, Vec::new());
            paths.finish(root, true);
        }
        let all = list_of(rels.iter().map(|rel| rel.as_ptr()));
        PathList::new(Rel::new(pg_sys::standard_join_search(root.as_ptr(), rels.len() as i32, all))?)
            .join_tree(rels)
    })
}

/// Makes just the joins of `tree`, and returns the last if `is_taken` by its best path. Either side may be the outer one.
pub fn follow(
    root: Root,
    rels: &[Rel],
    tree: &JoinTree,
    is_taken: impl FnOnce((Path, f64)) -> bool,
) -> Option<Rel> {
    let mut apart = Apart::begin(root, &[]);
    let mut made: Vec<(u8, Rel)> = (0..).zip(rels).map(|(position, &rel)| (1 << position, rel)).collect();
    for &[first, second, method] in &tree[..rels.len() - 1] {
        let side = |set: u8| Some(made.iter().find(|entry| entry.0 == set)?.1.as_ptr());
        // SAFETY: as standard_join_search does for each join.
        unsafe {
            for ((position, setting), before) in (0..).zip(method_settings()).zip(apart.settings) {
                *setting = before && position == method;
            }
            let join = Rel::new(pg_sys::make_join_rel(root.as_ptr(), side(first)?, side(second)?))?;
            let paths = PathList::new(join);
            paths.iter().next()?;
            paths
                .finish(root, !rels.iter().all(|rel| members(join.relids).any(|index| index == rel.index())));
            made.push((first | second, join));
        }
    }
    let whole = made.last()?.1;
    let is_usable = |(path, cost): (Path, f64)| {
        !path.is_disabled() && path.parameters().is_none() && is_taken((path, cost))
    };
    // SAFETY: a join that was made here, and has all its paths.
    unsafe { PathList::new(whole) }.best_path().is_some_and(is_usable).then(|| {
        apart.joins = (root.join_rel_list, root.join_rel_hash);
        whole
    })
}
