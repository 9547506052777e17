//! The planner's view of one query level: its relations, clauses and joins.

use crate::pg::errors::guard::unguarded;
use crate::pg::nodes::expr::{EquivalenceClass, Expr, Shape};
use crate::pg::nodes::handles::{cast, cells, handle, list_of, members, pointers};
use crate::pg::nodes::query::Query;
use crate::pg::storage::index::Index;
use cardest_core::tree::Var;
use pgrx::pg_sys::{self, Oid};

handle!(
    /// One query level.
    Root,
    pg_sys::PlannerInfo
);
handle!(Rel, pg_sys::RelOptInfo);
handle!(Clause, pg_sys::RestrictInfo);
handle!(Order, pg_sys::PathKey);
handle!(SpecialJoin, pg_sys::SpecialJoinInfo);
handle!(
    /// How a partition, or a branch of a UNION ALL, belongs to its parent.
    AppendLink,
    pg_sys::AppendRelInfo
);

/// What a range table entry scans.
#[derive(Clone, Copy)]
pub enum Source {
    Table {
        oid: Oid,
        has_children: bool,
    },
    /// A subquery or a CTE that was planned on its own.
    Subquery(Root),
    /// A UNION ALL whose branches became children.
    Branches,
    /// VALUES, or functions in FROM.
    List,
    /// The rows of a recursive CTE's last step.
    WorkTable,
    Unsupported(&'static str),
}

pub const PLANNED_BY_ANOTHER: &str = "another extension plans a table itself";

// Every pointer that these methods follow is one that the planner set, to the type its field declares.
impl Root {
    pub fn query(self) -> Query {
        // SAFETY: see above.
        unsafe { Query::new(self.parse) }.expect("a query level has a query")
    }

    pub fn parent(self) -> Option<Root> {
        // SAFETY: see above.
        unsafe { Root::new(self.parent_root) }
    }

    pub fn rel(self, index: usize) -> Option<Rel> {
        (index < self.simple_rel_array_size as usize)
            // SAFETY: the index is checked against the array's size.
            .then(|| unsafe { Rel::new(*self.simple_rel_array.add(index)) })?
    }

    /// The relations of the range table that the planner kept, children included.
    pub fn rels(self) -> impl Iterator<Item = Rel> {
        (1..self.simple_rel_array_size as usize).filter_map(move |index| self.rel(index))
    }

    pub fn base_rels(self) -> impl Iterator<Item = Rel> {
        self.rels().filter(|rel| rel.reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL)
    }

    /// Whether `rel` has all of the level's base relations.
    pub fn is_whole_join(self, rel: Rel) -> bool {
        self.base_rels().all(|base| rel.relations().any(|index| index == base.index()))
    }

    /// Those that the latest search has made.
    pub fn joins(self) -> impl Iterator<Item = Rel> {
        // SAFETY: see above.
        unsafe { Rel::list(self.join_rel_list) }
    }

    pub(in crate::pg) fn entry<'a>(self, rel: Rel) -> &'a pg_sys::RangeTblEntry {
        assert!(self.rel(rel.index()) == Some(rel), "a base or child relation of this query level");
        // SAFETY: such a relation has an entry under its own index.
        unsafe { &**self.simple_rte_array.add(rel.index()) }
    }

    /// Identifies a relation's range table entry, also in the finished plan.
    pub fn entry_identity(self, rel: Rel) -> usize {
        self.entry(rel).eref as usize
    }

    pub fn source(self, rel: Rel) -> Source {
        let entry = self.entry(rel);
        let planned = |root: Option<Root>| {
            root.map_or(Source::Unsupported("a subquery without a plan"), Source::Subquery)
        };
        // Such an extension keeps its notes in fields that PostgreSQL leaves empty for a table: Citus numbers the
        // entries of a distributed query, and TimescaleDB describes its hypertables and chunks.
        let is_marked =
            !entry.values_lists.is_null() || !rel.fdw_private.is_null() && rel.fdwroutine.is_null();
        match entry.rtekind {
            pg_sys::RTEKind::RTE_RELATION if is_marked => Source::Unsupported(PLANNED_BY_ANOTHER),
            pg_sys::RTEKind::RTE_SUBQUERY if !entry.inh => planned(rel.subroot()),
            _ if !rel.lateral_relids.is_null() => Source::Unsupported("a lateral reference"),
            pg_sys::RTEKind::RTE_RELATION if !entry.tablesample.is_null() => {
                Source::Unsupported("TABLESAMPLE")
            }
            pg_sys::RTEKind::RTE_RELATION => Source::Table { oid: entry.relid, has_children: entry.inh },
            pg_sys::RTEKind::RTE_SUBQUERY => Source::Branches,
            pg_sys::RTEKind::RTE_CTE if entry.self_reference => Source::WorkTable,
            pg_sys::RTEKind::RTE_CTE => planned(self.cte_root(entry)),
            pg_sys::RTEKind::RTE_VALUES | pg_sys::RTEKind::RTE_FUNCTION => Source::List,
            _ => Source::Unsupported("not a table"),
        }
    }

    /// In the database's encoding.
    pub fn alias(self, rel: Rel) -> Vec<u8> {
        // SAFETY: every entry has a name.
        unsafe { std::ffi::CStr::from_ptr((*self.entry(rel).eref).aliasname) }.to_bytes().to_vec()
    }

    /// Whether row-level security, or the barrier of a view that is written to, restricts the relation.
    pub fn has_policy(self, rel: Rel) -> bool {
        !self.entry(rel).securityQuals.is_null()
    }

    /// Whether the clause may come from such a policy. The query's own have the highest level.
    pub fn is_policy(self, clause: Clause) -> bool {
        clause.security_level < self.qual_security_level
    }

    /// Whether it has no FROM and no WHERE.
    pub fn is_bare_select(self) -> bool {
        let is_bare = |rel| self.entry(rel).rtekind == pg_sys::RTEKind::RTE_RESULT;
        // SAFETY: a query has a join tree.
        self.rels().all(is_bare)
            && unsafe { (*self.query().jointree).quals.is_null() }
            && self.query().keeps_rows()
    }

    /// The level of the subquery that sets a parameter, and whether to an array of all its rows.
    pub fn source_of_parameter(self, parameter: i32) -> Option<(Root, bool)> {
        use pg_sys::SubLinkType::{ARRAY_SUBLINK, EXPR_SUBLINK};
        // SAFETY: see above. `setParam` is a list of integers.
        unsafe {
            let levels = std::iter::successors(Some(self), |level| level.parent());
            let mut plans =
                levels.flat_map(|level| pointers::<pg_sys::SubPlan>(level.init_plans)).map(|plan| &*plan);
            let plan =
                plans.find(|plan| matches!(cells(plan.setParam), [only] if only.int_value == parameter))?;
            let level = self.subplan_root(plan.plan_id as usize)?;
            [EXPR_SUBLINK, ARRAY_SUBLINK]
                .contains(&plan.subLinkType)
                .then_some((level, plan.subLinkType == ARRAY_SUBLINK))
        }
    }

    /// The level and the column whose value a parameter has, while the subquery that reads it is being planned.
    pub fn outer_column(self, parameter: i32) -> Option<(Root, Var)> {
        std::iter::successors(self.parent(), |level| level.parent()).find_map(|level| {
            // SAFETY: the level's own list, whose items are expressions.
            unsafe {
                let item = pointers::<pg_sys::PlannerParamItem>(level.plan_params)
                    .find(|&item| (*item).paramId == parameter)?;
                Some((level, Expr::new((*item).item)?.as_var()?))
            }
        })
    }

    pub fn is_table(self, rel: Rel) -> bool {
        matches!(self.source(rel), Source::Table { .. })
    }

    pub fn is_work_table(self, rel: Rel) -> bool {
        self.entry(rel).self_reference
    }

    /// The groups that PostgreSQL expects `keys` to make of so many rows.
    pub fn stock_groups(self, keys: &[Expr], rows: f64) -> f64 {
        let (keys, none) = (list_of(keys.iter().map(|key| key.as_ptr())), std::ptr::null_mut());
        // SAFETY: expressions of this query.
        unguarded(|| unsafe { pg_sys::estimate_num_groups(self.as_ptr(), keys, rows, none, none.cast()) })
    }

    /// Whether the relation is one table of this database, scanned by the planner's own paths.
    pub fn is_plain_table(self, rel: Rel) -> bool {
        rel.fdwroutine.is_null() && matches!(self.source(rel), Source::Table { has_children: false, .. })
    }

    /// True for a generic plan, and for a statement without parameters.
    pub fn has_unbound_parameters(self) -> bool {
        // SAFETY: see above.
        unsafe { (*self.glob).boundParams.is_null() }
    }

    fn cte_root(self, entry: &pg_sys::RangeTblEntry) -> Option<Root> {
        let owner = (0..entry.ctelevelsup).try_fold(self, |root, _| root.parent())?;
        // SAFETY: see above. `cte_plan_ids` is a list of integers in the order of `cteList`.
        unsafe {
            let is_named =
                |cte: *mut pg_sys::CommonTableExpr| libc::strcmp((*cte).ctename, entry.ctename) == 0;
            let position = pointers(owner.query().cteList).position(is_named)?;
            self.subplan_root(usize::try_from(cells(owner.cte_plan_ids).get(position)?.int_value).ok()?)
        }
    }

    pub fn subplan_root(self, plan: usize) -> Option<Root> {
        // SAFETY: see above. Plans are numbered from 1.
        unsafe { Root::new(pointers((*self.glob).subroots).nth(plan.checked_sub(1)?)?) }
    }

    /// The levels of all CTEs and of all subqueries in expressions.
    pub fn subplan_roots(self) -> impl Iterator<Item = Root> {
        // SAFETY: see above.
        unsafe { Root::list((*self.glob).subroots) }
    }

    pub fn classes(self) -> impl Iterator<Item = EquivalenceClass> {
        // SAFETY: see above.
        unsafe { EquivalenceClass::list(self.eq_classes) }
    }

    pub fn special_joins(self) -> impl Iterator<Item = SpecialJoin> + Clone {
        // SAFETY: see above.
        unsafe { SpecialJoin::list(self.join_info_list) }
    }

    fn append_link(self, child: Rel) -> Option<AppendLink> {
        (!self.append_rel_array.is_null())
            // SAFETY: if the array exists, it has an element for each relation.
            .then(|| unsafe { AppendLink::new(*self.append_rel_array.add(child.index())) })?
    }

    /// The children of an append relation that were not pruned.
    pub fn children(self, parent: Rel) -> Vec<Rel> {
        // SAFETY: see above.
        let links = unsafe { AppendLink::list(self.append_rel_list) }
            .filter(|link| link.parent_relid == parent.relid);
        links
            .filter_map(|link| self.rel(link.child_relid as usize))
            .filter(|child| !child.is_proven_empty())
            .collect()
    }

    /// The same through all levels of partitions.
    pub fn leaves(self, parent: Rel) -> Vec<Rel> {
        let (mut pending, mut leaves) = (vec![parent], Vec::new());
        while let Some(rel) = pending.pop() {
            match self.source(rel) {
                Source::Table { has_children: true, .. } => {
                    pending.extend(self.children(rel).into_iter().rev())
                }
                _ => leaves.push(rel),
            }
        }
        leaves
    }

    pub fn parent_of(self, child: Rel) -> Option<Rel> {
        self.rel(self.append_link(child)?.parent_relid as usize)
    }

    /// The plain column that a descendant has for one of `ancestor`.
    pub fn column_in_child(self, ancestor: Rel, column: i16, child: Rel) -> Option<Expr> {
        let parent = self.parent_of(child)?;
        let column = if parent == ancestor {
            column
        } else {
            self.column_in_child(ancestor, column, parent)?.as_var()?.column
        };
        self.append_link(child)?
            .translate(column)
            .filter(|expr| expr.as_var().is_some_and(|var| var.relation == child.index()))
    }

    /// What PostgreSQL makes of a condition that is no clause of a relation, such as one of HAVING.
    pub fn selectivity_of(self, condition: Expr) -> f64 {
        let (join, none) = (pg_sys::JoinType::JOIN_INNER, std::ptr::null_mut());
        // SAFETY: an expression of this query.
        unguarded(|| unsafe { pg_sys::clause_selectivity(self.as_ptr(), condition.as_ptr(), 0, join, none) })
    }

    /// What PostgreSQL's statistics make of some restrictions of one relation.
    pub fn stock_selectivity(self, clauses: &[Clause]) -> f64 {
        let (list, join) =
            (list_of(clauses.iter().map(|clause| clause.as_ptr())), pg_sys::JoinType::JOIN_INNER);
        // SAFETY: clauses of this query. Without a join's description they are treated as restrictions.
        // Extended statistics are left out, since each clause has its own selectivity cached already.
        unguarded(|| unsafe {
            pg_sys::clauselist_selectivity_ext(self.as_ptr(), list, 0, join, std::ptr::null_mut(), false)
        })
    }

    /// The fraction of its table that PostgreSQL expects an index to fetch for `clauses`.
    pub fn selectivity_of_index(self, index: Index, clauses: &[Clause]) -> f64 {
        let (list, join) =
            (list_of(clauses.iter().map(|clause| clause.as_ptr())), pg_sys::JoinType::JOIN_INNER);
        // SAFETY: as genericcostestimate does.
        unguarded(|| unsafe {
            let list = pg_sys::add_predicate_to_index_quals(index.as_ptr(), list);
            pg_sys::clauselist_selectivity(
                self.as_ptr(),
                list,
                (*index.rel).relid as i32,
                join,
                std::ptr::null_mut(),
            )
        })
    }

    /// The fraction of all pairs of rows that PostgreSQL expects a join clause to leave.
    pub fn stock_join_selectivity(self, clause: Clause) -> f64 {
        use pg_sys::JoinType::{JOIN_FULL, JOIN_INNER as inner, JOIN_LEFT};
        let waits_for = |join: &SpecialJoin| {
            let needs = |relid: usize| clause.required().any(|needed| needed == relid);
            let written = || {
                // SAFETY: the join's own sets.
                unsafe { members(join.syn_lefthand).chain(members(join.syn_righthand)) }.chain(join.index())
            };
            // From version 16 on, a clause names the outer join itself, and not all of its relations.
            let is_named = join.index().is_some_and(needs)
                && clause.required().all(|needed| written().any(|relid| relid == needed));
            [JOIN_LEFT, JOIN_FULL].contains(&join.jointype)
                && (is_named || join.left().chain(join.right()).all(needs))
        };
        // SAFETY: describes the join as make_join_rel does, so that the planner finds the result cached.
        unguarded(|| unsafe {
            if let Some(outer) = self.special_joins().filter(waits_for).last() {
                let clause = clause.as_ptr().cast();
                return pg_sys::clause_selectivity(self.as_ptr(), clause, 0, outer.jointype, outer.as_ptr());
            }
            let first = members(clause.clause_relids).next().unwrap_or(0) as i32;
            let left = if clause.left_relids.is_null() {
                pg_sys::bms_make_singleton(first)
            } else {
                clause.left_relids
            };
            let right = pg_sys::bms_difference(clause.clause_relids, left);
            let mut join = pg_sys::SpecialJoinInfo {
                type_: pg_sys::NodeTag::T_SpecialJoinInfo,
                min_lefthand: left,
                min_righthand: right,
                syn_lefthand: left,
                syn_righthand: right,
                jointype: inner,
                ..Default::default()
            };
            pg_sys::clause_selectivity(self.as_ptr(), clause.as_ptr().cast(), 0, inner, &mut join)
        })
    }

    /// Whether this level may lie within a security-barrier view. Nothing tells which entry of its parent a
    /// subquery is while it is planned, so any barrier that has no plan yet counts.
    pub fn is_behind_barrier(self) -> bool {
        let mut levels = std::iter::successors(Some(self), |level| level.parent());
        levels.any(|level| {
            let is_its_barrier = |parent: Root, rel: Rel| {
                parent.entry(rel).security_barrier && rel.subroot().is_none_or(|planned| planned == level)
            };
            level.parent().is_some_and(|parent| parent.rels().any(|rel| is_its_barrier(parent, rel)))
        })
    }

    /// The cost of one evaluation, in calls of a simple operator.
    pub fn relative_cost(self, expr: Expr) -> f64 {
        /// The default of `cpu_operator_cost`, for when that has been set to zero.
        const OPERATOR_COST: f64 = 0.0025;
        let mut cost = pg_sys::QualCost::default();
        // SAFETY: an expression of this query.
        unsafe {
            pg_sys::cost_qual_eval_node(&mut cost, expr.as_ptr(), self.as_ptr());
            cost.per_tuple
                / if pg_sys::cpu_operator_cost > 0.0 { pg_sys::cpu_operator_cost } else { OPERATOR_COST }
        }
    }

    /// Whether a unique index proves that the relation's restrictions leave one row at most.
    pub fn is_point_lookup(self, rel: Rel) -> bool {
        let none = std::ptr::null_mut();
        // SAFETY: a base relation of this query.
        rel.rows <= 1.0
            && unsafe { pg_sys::relation_has_unique_index_for(self.as_ptr(), rel.as_ptr(), none, none, none) }
    }

    /// The rows of the join after which the query ends, for a LIMIT with its OFFSET, `min`, `max` or EXISTS.
    pub fn limit(self) -> Option<f64> {
        let query = self.query();
        let is_passed_through =
            !query.aggregates() && query.distinctClause.is_null() && !query.hasWindowFuncs;
        [self.limit_tuples, if is_passed_through { self.tuple_fraction } else { 0.0 }]
            .into_iter()
            .find(|&rows| rows >= 1.0)
    }

    /// Whether only the first rows of the join may be read. Groups that are sorted anew need all of them.
    pub fn may_end_early(self) -> bool {
        // SAFETY: the level's own lists.
        let (mut grouped, mut sorted) =
            unsafe { (Order::list(self.group_pathkeys), Order::list(self.sort_pathkeys)) };
        let first = sorted.next();
        self.tuple_fraction > 0.0
            && (!self.query().aggregates() || grouped.any(|key| first.is_none_or(|first| first == key)))
    }

    /// Whether it is a statement that aggregates all its rows into one.
    pub fn returns_only_totals(self) -> bool {
        let query = self.query();
        self.parent().is_none()
            && query.aggregates()
            && query.groupClause.is_null()
            && query.groupingSets.is_null()
    }

    /// The first key of the order that the join is wanted in.
    pub fn order(self) -> Option<Order> {
        // SAFETY: see above.
        unsafe { Order::list(self.query_pathkeys) }.next()
    }

    /// Has a cached plan made again for another role, whose privileges may allow other estimates.
    pub fn depend_on_role(self) {
        // SAFETY: see above.
        unsafe { (*self.glob).dependsOnRole = true }
    }
}

impl Rel {
    /// The range table index of a base or child relation.
    pub fn index(self) -> usize {
        self.relid as usize
    }

    /// From PostgreSQL 16, a join's set also has an index for each outer join in it.
    pub fn relations(self) -> impl Iterator<Item = usize> + Clone {
        // SAFETY: the relation's own set.
        unsafe { members(self.relids) }
    }

    /// For a partition, or a join of partitions, the same of their topmost parents. Otherwise empty.
    pub fn top_parents(self) -> impl Iterator<Item = usize> {
        // SAFETY: the relation's own set.
        unsafe { members(self.top_parent_relids) }
    }

    pub fn is_child(self) -> bool {
        !self.top_parent_relids.is_null()
    }

    pub fn subroot(self) -> Option<Root> {
        // SAFETY: set by the planner.
        unsafe { Root::new(self.subroot) }
    }

    pub fn is_proven_empty(self) -> bool {
        // SAFETY: a valid relation.
        unsafe { pg_sys::is_dummy_rel(self.as_ptr()) }
    }

    pub fn restrictions(self) -> impl Iterator<Item = Clause> {
        // SAFETY: set by the planner.
        unsafe { Clause::list(self.baserestrictinfo) }.filter(|clause| !clause.pseudoconstant)
    }

    /// The expressions that it passes on.
    pub fn outputs(self) -> impl Iterator<Item = Expr> {
        // SAFETY: every relation has a target.
        unsafe { Expr::list((*self.reltarget).exprs) }
    }

    /// The columns of a base or child relation that the query reads.
    pub fn used_columns(self) -> Vec<i16> {
        let used = self.outputs().chain(self.restrictions().map(Clause::expr)).flat_map(Expr::columns);
        used.map(|var| var.column).collect()
    }

    /// Whether it is read with the rights of a view's owner.
    pub fn is_behind_view(self) -> bool {
        self.userid != Oid::INVALID
    }

    /// The join clauses that no equivalence class stands for. From version 16 on, one of an outer join that restrictions
    /// have made redundant is left as a constant true.
    pub fn join_clauses(self) -> impl Iterator<Item = Clause> {
        // SAFETY: set by the planner.
        unsafe { Clause::list(self.joininfo) }
            .filter(|clause| !clause.pseudoconstant && !clause.is_variant() && !clause.is_true())
    }
}

impl Clause {
    pub fn expr(self) -> Expr {
        // SAFETY: set by the planner.
        unsafe { Expr::new(self.clause.cast()) }.expect("a clause has an expression")
    }

    /// The relations that must have been joined before the clause applies.
    pub fn required(self) -> impl Iterator<Item = usize> + Clone {
        // SAFETY: the clause's own set.
        unsafe { members(self.required_relids) }
    }

    /// Whether it reads more than one relation.
    pub fn is_join(self) -> bool {
        // SAFETY: the clause's own set.
        unsafe { members(self.clause_relids) }.nth(1).is_some()
    }

    /// Gives it the selectivity of its copy for a partition, so that its estimator need not be asked.
    pub fn copy_selectivity(self, copy: Clause) {
        // SAFETY: the clause's own cache.
        unsafe { (*self.as_ptr()).norm_selec = copy.norm_selec }
    }

    /// Whether it is an equality of some B-tree operator family. The planner does not mark a partition's copy as one.
    pub fn is_equality(self) -> bool {
        !self.mergeopfamilies.is_null()
            || matches!(self.expr().shape(), Shape::Operator(operator) if operator.is_equality())
    }

    /// The first relation that each operand of a binary operator reads.
    pub fn sides(self) -> Option<(usize, usize)> {
        // SAFETY: the clause's own sets.
        unsafe { members(self.left_relids).next().zip(members(self.right_relids).next()) }
    }

    fn is_true(self) -> bool {
        // SAFETY: the tag names the struct, and a clause is a boolean.
        let constant = unsafe { cast::<pg_sys::Const>(self.clause.cast(), pg_sys::NodeTag::T_Const) };
        constant.is_some_and(|constant| !constant.constisnull && constant.constvalue.value() != 0)
    }

    /// Whether this is a copy of another clause, for use when outer joins are done in another order.
    fn is_variant(self) -> bool {
        #[cfg(feature = "pg15")]
        return false;
        #[cfg(not(feature = "pg15"))]
        return self.is_clone;
    }
}

impl Order {
    /// The columns that are in this order.
    pub fn columns(self) -> impl Iterator<Item = Var> {
        // SAFETY: set by the planner.
        unsafe { EquivalenceClass::new(self.pk_eclass) }
            .into_iter()
            .flat_map(EquivalenceClass::members)
            .filter_map(Expr::as_var)
    }

    pub fn is_descending(self) -> bool {
        #[cfg(not(feature = "pg18"))]
        return self.pk_strategy == pg_sys::BTGreaterStrategyNumber as i32;
        #[cfg(feature = "pg18")]
        return self.pk_cmptype == pg_sys::CompareType::COMPARE_GT;
    }
}

impl SpecialJoin {
    pub fn left(self) -> impl Iterator<Item = usize> + Clone {
        // SAFETY: the join's own set.
        unsafe { members(self.min_lefthand) }
    }

    pub fn right(self) -> impl Iterator<Item = usize> + Clone {
        // SAFETY: the join's own set.
        unsafe { members(self.min_righthand) }
    }

    /// Whether it can return rows that have none of `rel`.
    pub fn makes_nullable(self, rel: Rel) -> bool {
        // SAFETY: the join's own sets.
        let has = |side| unsafe { members(side) }.any(|member| member == rel.index());
        match self.jointype {
            pg_sys::JoinType::JOIN_SEMI => false,
            pg_sys::JoinType::JOIN_FULL => has(self.syn_lefthand) || has(self.syn_righthand),
            _ => has(self.syn_righthand),
        }
    }

    /// The range table index that stands for the join in sets of relations, if it has one.
    pub fn index(self) -> Option<usize> {
        #[cfg(feature = "pg15")]
        return None;
        #[cfg(not(feature = "pg15"))]
        return Some(self.ojrelid as usize).filter(|&index| index > 0);
    }
}

impl AppendLink {
    /// The child's expression for a column of the parent.
    pub fn translate(self, parent_column: i16) -> Option<Expr> {
        // SAFETY: set by the planner, with a null for each dropped column.
        unsafe { Expr::new(pointers(self.translated_vars).nth(usize::try_from(parent_column - 1).ok()?)?) }
    }
}
