//! Plans and runs a user's query, and lists the nodes of its plan.

use super::parsing::{Parsed, parse};
use super::timing::duration;
use crate::pg::nodes::handles::{cells, pointers};
use crate::pg::nodes::query::Query;
use pgrx::pg_guard;
use pgrx::pg_sys::{self, NodeTag};
use std::ffi::{CStr, CString, c_void};
use std::ptr::null_mut;
use std::time::Duration;

/// One analyzed and rewritten statement.
pub struct Statement(Parsed);

pub struct Plan<'a> {
    statement: &'a Parsed,
    planned: *mut pg_sys::PlannedStmt,
}

/// What an execution has used besides time.
#[derive(Clone, Copy)]
pub struct Resources {
    /// In this process, while any parallel workers compile their own copies.
    pub compilation: Duration,
    pub workers: i32,
}

pub struct PlanNode {
    /// `None` for a node that is neither a scan nor a join.
    pub name: Option<&'static str>,
    /// For a scan: the identity of its range table entry, and its alias.
    pub scanned: Option<(usize, Vec<u8>)>,
    pub rows: f64,
    /// The mean rows of one execution, if the node was run.
    pub actual_rows: Option<f64>,
    /// The parallel workers that it has started.
    workers: i32,
    pub children: Vec<PlanNode>,
    /// Subqueries that expressions of this node run.
    pub subplans: Vec<PlanNode>,
}

impl Statement {
    /// `values` are those of `$1`, `$2` and so on.
    pub fn parse(text: CString, values: &[Option<CString>]) -> Self {
        Self(parse(text, values))
    }

    pub fn writes(&self) -> bool {
        !self.0.query.is_select() || self.0.query.hasModifyingCTE
    }

    /// A copy of the query to plan, since planning changes it.
    pub fn fresh_query(&self) -> Query {
        // SAFETY: a deep copy of a valid node.
        unsafe { Query::new(pg_sys::copyObjectImpl(self.0.query.as_ptr().cast()).cast()) }
            .expect("a copy of a query")
    }

    /// Without parallel workers, each node's rows are totals.
    pub fn plan(&self, query: Query, may_be_parallel: bool) -> Plan<'_> {
        let options = if may_be_parallel { pg_sys::CURSOR_OPT_PARALLEL_OK as i32 } else { 0 };
        Plan {
            statement: &self.0,
            // SAFETY: a rewritten query of this statement.
            planned: unsafe {
                pg_sys::pg_plan_query(query.as_ptr(), self.0.text.as_ptr(), options, self.0.parameters)
            },
        }
    }
}

impl Plan<'_> {
    /// The plan's nodes. Like EXPLAIN, it checks the caller's privileges even if it does not `execute`.
    pub fn nodes(&self, execute: bool) -> PlanNode {
        let instrument = if execute { pg_sys::InstrumentOption::INSTRUMENT_ROWS as i32 } else { 0 };
        // SAFETY: the running executor's top node.
        self.with_executor(execute, instrument, |query| unsafe { PlanNode::of((*query).planstate) })
    }

    /// Runs it, and discards its rows.
    pub fn execute(&self) -> Resources {
        // SAFETY: the running executor's own state.
        self.with_executor(true, 0, |query| unsafe {
            let phases = (*(*query).estate).es_jit.as_ref().into_iter().flat_map(
                |pg_sys::JitContext { instr, .. }| {
                    [
                        instr.generation_counter,
                        instr.inlining_counter,
                        instr.optimization_counter,
                        instr.emission_counter,
                    ]
                },
            );
            Resources {
                compilation: phases.map(duration).sum(),
                workers: PlanNode::of((*query).planstate).most_workers(),
            }
        })
    }

    /// What `EXPLAIN (COSTS OFF)` prints.
    pub fn shape(&self) -> Vec<u8> {
        // SAFETY: the sequence of auto_explain.
        self.with_executor(false, 0, |query| unsafe {
            let state = pg_sys::NewExplainState();
            (*state).costs = false;
            pg_sys::ExplainPrintPlan(state, query);
            CStr::from_ptr((*(*state).str_).data).to_bytes().trim_ascii_end().to_vec()
        })
    }

    fn with_executor<T>(
        &self,
        execute: bool,
        instrument: i32,
        inspect: impl FnOnce(*mut pg_sys::QueryDesc) -> T,
    ) -> T {
        // SAFETY: the sequence of ExplainOnePlan.
        unsafe {
            pg_sys::PushCopiedSnapshot(pg_sys::GetActiveSnapshot());
            pg_sys::UpdateActiveSnapshotCommandId();
            let (snapshot, nowhere) = (pg_sys::GetActiveSnapshot(), pg_sys::None_Receiver);
            let query = pg_sys::CreateQueryDesc(
                self.planned,
                self.statement.text.as_ptr(),
                snapshot,
                null_mut(),
                nowhere,
                self.statement.parameters,
                null_mut(),
                instrument,
            );
            pg_sys::ExecutorStart(query, if execute { 0 } else { pg_sys::EXEC_FLAG_EXPLAIN_ONLY as i32 });
            if execute {
                #[cfg(not(feature = "pg18"))]
                pg_sys::ExecutorRun(query, pg_sys::ScanDirection::ForwardScanDirection, 0, true);
                #[cfg(feature = "pg18")]
                pg_sys::ExecutorRun(query, pg_sys::ScanDirection::ForwardScanDirection, 0);
                pg_sys::ExecutorFinish(query);
            }
            let result = inspect(query);
            pg_sys::ExecutorEnd(query);
            pg_sys::FreeQueryDesc(query);
            pg_sys::PopActiveSnapshot();
            result
        }
    }
}

impl PlanNode {
    fn most_workers(&self) -> i32 {
        self.children.iter().chain(&self.subplans).map(Self::most_workers).fold(self.workers, i32::max)
    }

    /// # Safety
    /// `state` is a node of a running executor.
    pub(in crate::pg) unsafe fn of(state: *mut pg_sys::PlanState) -> PlanNode {
        // SAFETY: the caller's promise. Every plan node that `scan_name` knows starts with a Scan.
        unsafe {
            pg_sys::check_stack_depth();
            let plan = (*state).plan;
            let scan = scan_name((*plan).type_);
            let entry = scan.and_then(|_| {
                let index = ((*plan.cast::<pg_sys::Scan>()).scanrelid as usize).checked_sub(1)?;
                Some(
                    (*cells((*(*(*state).state).es_plannedstmt).rtable)
                        .get(index)?
                        .ptr_value
                        .cast::<pg_sys::RangeTblEntry>())
                    .eref,
                )
            });
            let actual_rows = (*state).instrument.as_mut().and_then(|counts| {
                pg_sys::InstrEndLoop(counts);
                (counts.nloops > 0.0).then(|| counts.ntuples / counts.nloops)
            });
            let mut below: Vec<*mut pg_sys::PlanState> = Vec::new();
            pg_sys::planstate_tree_walker(state, Some(collect_child), (&raw mut below).cast());
            let subplans =
                pointers::<pg_sys::SubPlanState>((*state).initPlan).chain(pointers((*state).subPlan));
            let is_subplan = |child: &*mut pg_sys::PlanState| {
                subplans.clone().any(|subplan| (*subplan).planstate == *child)
            };
            let describe_all = |states: Vec<_>| states.into_iter().map(|child| Self::of(child)).collect();
            let (subplans, children) = below.into_iter().partition(is_subplan);
            PlanNode {
                name: scan.or(join_name((*plan).type_)),
                scanned: entry
                    .map(|alias| (alias as usize, CStr::from_ptr((*alias).aliasname).to_bytes().to_vec())),
                rows: (*plan).plan_rows,
                actual_rows,
                workers: match (*plan).type_ {
                    NodeTag::T_Gather => (*state.cast::<pg_sys::GatherState>()).nworkers_launched,
                    NodeTag::T_GatherMerge => (*state.cast::<pg_sys::GatherMergeState>()).nworkers_launched,
                    _ => 0,
                },
                children: describe_all(children),
                subplans: describe_all(subplans),
            }
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn collect_child(child: *mut pg_sys::PlanState, children: *mut c_void) -> bool {
    // SAFETY: `PlanNode::of` passes such a vector.
    unsafe { (*children.cast::<Vec<*mut pg_sys::PlanState>>()).push(child) };
    false
}

fn scan_name(tag: NodeTag) -> Option<&'static str> {
    Some(match tag {
        NodeTag::T_SeqScan => "Seq Scan",
        NodeTag::T_SampleScan => "Sample Scan",
        NodeTag::T_IndexScan => "Index Scan",
        NodeTag::T_IndexOnlyScan => "Index Only Scan",
        NodeTag::T_BitmapHeapScan => "Bitmap Heap Scan",
        NodeTag::T_TidScan | NodeTag::T_TidRangeScan => "Tid Scan",
        NodeTag::T_SubqueryScan => "Subquery Scan",
        NodeTag::T_FunctionScan | NodeTag::T_TableFuncScan => "Function Scan",
        NodeTag::T_ValuesScan => "Values Scan",
        NodeTag::T_CteScan => "CTE Scan",
        NodeTag::T_WorkTableScan => "WorkTable Scan",
        NodeTag::T_ForeignScan => "Foreign Scan",
        NodeTag::T_CustomScan => "Custom Scan",
        _ => return None,
    })
}

fn join_name(tag: NodeTag) -> Option<&'static str> {
    Some(match tag {
        NodeTag::T_NestLoop => "Nested Loop",
        NodeTag::T_MergeJoin => "Merge Join",
        NodeTag::T_HashJoin => "Hash Join",
        _ => return None,
    })
}
