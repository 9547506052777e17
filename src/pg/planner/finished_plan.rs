//! A plan as the planner returns it.

use crate::pg::catalog::relation::Relation;
use crate::pg::nodes::handles::{cast, cells, pointers};
use cardest_core::util::cache::key_of;
use pgrx::pg_sys::{self, NodeTag};

/// The flags of `jit.h`.
pub const JIT_OPTIMIZING: i32 = 1 << 1 | 1 << 2;
pub const JIT_ANY: i32 = !0;

#[derive(Clone, Copy)]
pub struct FinishedPlan(pub(super) *mut pg_sys::PlannedStmt);

pub struct PlanStep {
    /// The rows that it looks at, in all of its loops.
    pub input_rows: f64,
    pub expressions: usize,
}

impl FinishedPlan {
    /// Parents come before their inputs.
    pub fn steps(&self) -> Vec<PlanStep> {
        // SAFETY: the planner's result. Each tag names the struct.
        unsafe {
            let top = (*self.0).planTree;
            let subqueries = || pointers::<pg_sys::Plan>((*self.0).subplans).filter(|plan| !plan.is_null());
            let is_correlated = |plan: &*mut pg_sys::Plan| !(**plan).extParam.is_null();
            // How often the correlated subqueries run shows only in the cost of the whole, which they share.
            let cost_of_one_run: f64 =
                subqueries().filter(is_correlated).map(|plan| (*plan).total_cost).sum();
            let runs = ((*top).total_cost / cost_of_one_run.max(1.0)).max(1.0);
            let subqueries = subqueries().map(|plan| (plan, if is_correlated(&plan) { runs } else { 1.0 }));
            let (mut pending, mut steps) = (subqueries.chain([(top, 1.0)]).collect::<Vec<_>>(), Vec::new());
            while let Some((pointer, loops)) = pending.pop() {
                let (node, Some(plan)) = (pointer.cast(), pointer.as_ref()) else { continue };
                let mut inputs: Vec<_> = inputs_of(pointer).map(|input| (input, loops)).collect();
                if plan.type_ == NodeTag::T_NestLoop {
                    inputs[1].1 *= (*plan.lefttree).plan_rows;
                }
                let read = inputs
                    .iter()
                    .filter_map(|(input, loops)| Some(input.as_ref()?.plan_rows * loops))
                    .sum::<f64>();
                let scanned = cast::<pg_sys::Scan>(node, NodeTag::T_SeqScan)
                    .and_then(|scan| self.table_rows(scan))
                    .unwrap_or(0.0);

                steps.push(PlanStep {
                    input_rows: read.max(scanned.max(plan.plan_rows) * loops),
                    expressions: cells(plan.qual).len() + cells(plan.targetlist).len(),
                });
                // What a Materialize or a Hash keeps is made only once.
                let is_kept = matches!(plan.type_, NodeTag::T_Material | NodeTag::T_Hash);
                pending.extend(
                    inputs.into_iter().map(|(input, loops)| (input, if is_kept { 1.0 } else { loops })),
                );
            }
            steps
        }
    }

    /// A hash of all that tells two plans of one statement apart, except for their estimates.
    pub fn shape(&self) -> u64 {
        use NodeTag::*;
        // SAFETY: the planner's result. Each tag names the struct.
        unsafe {
            let mut pending: Vec<_> =
                pointers::<pg_sys::Plan>((*self.0).subplans).chain([(*self.0).planTree]).collect();
            let mut hash = (*self.0).jitFlags as u64;
            while let Some(node) = pending.pop() {
                let Some(plan) = node.as_ref() else { continue };
                let table = || (*node.cast::<pg_sys::Scan>()).scanrelid;
                let details = match plan.type_ {
                    T_IndexScan => (table(), (*node.cast::<pg_sys::IndexScan>()).indexid.to_u32()),
                    T_IndexOnlyScan => (table(), (*node.cast::<pg_sys::IndexOnlyScan>()).indexid.to_u32()),
                    T_BitmapIndexScan => {
                        (table(), (*node.cast::<pg_sys::BitmapIndexScan>()).indexid.to_u32())
                    }
                    T_SeqScan | T_ForeignScan | T_FunctionScan | T_CteScan => (table(), 0),
                    T_Agg => (0, (*node.cast::<pg_sys::Agg>()).aggstrategy),
                    _ => (0, 0),
                };
                hash =
                    key_of(&(hash, plan.type_ as u32, plan.parallel_aware, cells(plan.qual).len(), details));
                pending.extend(inputs_of(node));
            }
            hash
        }
    }

    fn table_rows(&self, scan: &pg_sys::Scan) -> Option<f64> {
        // SAFETY: the plan's own range table, whose tables the planner has locked.
        let table = unsafe {
            pointers::<pg_sys::RangeTblEntry>((*self.0).rtable)
                .nth(scan.scanrelid as usize - 1)?
                .as_ref()?
                .relid
        };
        Some(Relation::open(table)?.recorded_rows().into())
    }

    /// Whether it is compiled for its cost, and not because the settings ask for that always.
    pub fn is_compiled_for_cost(&self) -> bool {
        // SAFETY: the planner's result, and a setting.
        unsafe { (*self.0).jitFlags != 0 && jit_above_cost > 0.0 }
    }

    pub fn clear_jit_flags(&mut self, flags: i32) {
        // SAFETY: the planner's result.
        unsafe { (*self.0).jitFlags &= !flags }
    }

    /// Changes the cost that the plan cache sees.
    pub fn multiply_cost(&mut self, factor: f64) {
        // SAFETY: the planner's result.
        unsafe { (*(*self.0).planTree).total_cost *= factor }
    }
}

/// The outer input and the inner one, either of which may be null, and then any others.
///
/// # Safety
/// `plan` is a node of a finished plan.
unsafe fn inputs_of(plan: *mut pg_sys::Plan) -> impl Iterator<Item = *mut pg_sys::Plan> {
    let node = plan.cast();
    // SAFETY: the caller's promise. Each tag names the struct.
    unsafe {
        let list = (cast::<pg_sys::Append>(node, NodeTag::T_Append).map(|append| append.appendplans))
            .or(cast::<pg_sys::MergeAppend>(node, NodeTag::T_MergeAppend).map(|append| append.mergeplans))
            .or(cast::<pg_sys::BitmapAnd>(node, NodeTag::T_BitmapAnd).map(|all| all.bitmapplans))
            .or(cast::<pg_sys::BitmapOr>(node, NodeTag::T_BitmapOr).map(|any| any.bitmapplans));
        let subquery = cast::<pg_sys::SubqueryScan>(node, NodeTag::T_SubqueryScan).map(|scan| scan.subplan);
        [(*plan).lefttree, (*plan).righttree]
            .into_iter()
            .chain(pointers(list.unwrap_or_default()))
            .chain(subquery)
    }
}

unsafe extern "C" {
    static jit_above_cost: f64;
}
