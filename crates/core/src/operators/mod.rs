//! Estimates a `tree`. `Estimation::rows` has one function for each node, and each gives `WeightedRows`.
//!
//! Rows stay in their synopsis for as long as they are some of one table's, since that has degrees and sketches. An
//! operator that makes other rows draws a sample of its input, works on that, and makes a small table of the result.

mod aggregate;
mod append;
mod barrier;
pub mod cheap;
mod computed;
mod draw;
mod filter;
mod join;
mod join_graph;
mod key_bounds;
mod parameter;
mod partitions;
mod probed_rows;
mod project;
mod recursion;
mod scan;
mod source;
mod top_n;
mod weighted;

pub use join::JoinCounts;
pub use weighted::WeightedRows;

use crate::auto::Policy;
use crate::estimate::{Estimate, Estimator, NO_ANSWER, Reason, Verdict};
use crate::graph::JoinGraph;
use crate::heuristics::changes::{MIN_BLOCKS, READ_STEPS};
use crate::heuristics::sizes::MAX_DEPTH;
use crate::tree::{Node, Rights, Tree, Var};
use crate::util::hash::Map;
use crate::watch::Pace;
use std::cell::{Cell, RefCell};
use std::hash::Hash;
use std::rc::Rc;

/// The rows of a node. A union has a part for each branch, and a changed table may have one of its new rows.
pub type Parts = Vec<WeightedRows>;
type Outcome<T> = Result<T, Reason>;

const UNSAMPLED: Reason = "a subquery whose rows cannot be sampled";

/// What estimates need from the database besides the tree.
pub trait Host {
    /// Ends the work if the statement has been cancelled.
    fn check_for_interrupts(&self);

    /// The trained models of a graph's tables.
    fn models(&self, graph: &Rc<JoinGraph>) -> Option<Box<dyn Estimator>>;
}

/// What a node's parent asks of it.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Request {
    /// The columns that it needs. It may get more.
    columns: Vec<Var>,
    /// Anything but the role's own comes from a barrier, and then no row that passes may be a guess.
    rights: Rights,
    /// The most blocks that a sample of a table may read, and whether the query repays one of a whole table.
    blocks: u32,
    is_costly: bool,
    /// The most tuples that are worth drawing.
    tuples: usize,
    /// Whether it is an input of a join or of a subquery.
    is_joined: bool,
    /// Whether appended rows are always a part of their own.
    separates_appended: bool,
}

impl Request {
    fn new(columns: Vec<Var>, rights: Rights) -> Self {
        Self {
            columns,
            rights,
            blocks: MIN_BLOCKS as u32,
            is_costly: true,
            tuples: usize::MAX,
            is_joined: false,
            separates_appended: false,
        }
    }

    fn of(&self, columns: impl IntoIterator<Item = Var>) -> Self {
        let mut columns: Vec<Var> = columns.into_iter().collect();
        columns.sort_unstable();
        columns.dedup();
        Self { columns, ..*self }
    }
}

/// A node, and the step of a recursion if it reads a work table. It keeps the node, so that no other takes its address.
type Answers<Q, A> = RefCell<Map<(*const Node, usize, Q), (Tree, A)>>;

/// The estimates of one statement.
pub struct Estimation {
    pub policy: Policy,
    /// What the query's earlier calls have shown that its joins repay.
    pub pace: Cell<Pace>,
    /// Whether a user is shown the counts, and not only the plan.
    pub is_reported: bool,
    host: Box<dyn Host>,
    /// The one budget for reading live tables and indexes, in steps.
    budget: Rc<Cell<usize>>,
    depth: Cell<usize>,
    /// By recursion: the number of its step, and the rows that this reads.
    work_tables: RefCell<Map<usize, (usize, Option<WeightedRows>)>>,
    outputs: Answers<Request, Outcome<Parts>>,
    joins: Answers<Rights, Rc<JoinCounts>>,
    groups: Answers<(), Verdict>,
    all_bounds: Answers<(), Option<Rc<cheap::Cheap>>>,
    /// What each `Append` has found of its branches.
    branches: RefCell<Map<*const Node, Verdict>>,
}

impl Estimation {
    pub fn new(policy: Policy, host: Box<dyn Host>) -> Self {
        let budget = Rc::new(Cell::new(policy.effort.scale(READ_STEPS)));
        let (pace, depth, work_tables, outputs, joins, groups, all_bounds, branches) = Default::default();
        Self {
            policy,
            pace,
            is_reported: false,
            host,
            budget,
            depth,
            work_tables,
            outputs,
            joins,
            groups,
            all_bounds,
            branches,
        }
    }

    fn rows(&self, tree: &Tree, request: &Request) -> Outcome<Parts> {
        self.host.check_for_interrupts();
        if self.depth.get() >= MAX_DEPTH {
            return Err("subqueries nested too deeply");
        }
        self.depth.update(|depth| depth + 1);
        let rows = self.once(&self.outputs, tree, request.clone(), || match &**tree {
            Node::Scan(scan) => scan::rows(self, scan, request),
            Node::Values(constants) => weighted::of_constants(&**constants),
            Node::Append(append) => append::rows(self, append, request),
            Node::Filter(filter) => filter::rows(self, filter, request),
            Node::Project(project) => project::rows(self, project, request),
            Node::Join(join) => join::rows(self, tree, join, request),
            Node::Aggregate(aggregate) => aggregate::rows(self, tree, aggregate, request),
            Node::TopN(top_n) => top_n::rows(self, top_n, request),
            Node::Intersection(intersection) => append::intersection(self, intersection, request),
            Node::Recursion(recursion) => recursion::rows(self, tree, recursion, request),
            Node::WorkTable(id) => recursion::work_table(self, *id),
            Node::Barrier(barrier) => barrier::rows(self, barrier, request),
            Node::Unknown(reason) => Err(*reason),
        });
        self.depth.update(|depth| depth - 1);
        rows
    }

    /// The rows of any node, of which the estimates of `columns` are wanted later.
    pub fn count(&self, tree: &Tree, columns: &[Var]) -> Verdict {
        self.total(&self.rows(tree, &Request::new(Vec::new(), Rights::Role).of(columns.iter().copied()))?)
    }

    /// The rows of a branch of an `Append` that has been estimated.
    pub fn branch(&self, tree: &Tree) -> Option<Verdict> {
        self.branches.borrow().get(&Rc::as_ptr(tree)).copied()
    }

    fn total(&self, parts: &[WeightedRows]) -> Outcome<Estimate> {
        crate::auto::scan_all(parts.iter().map(|part| &part.input), &self.policy).ok_or(NO_ANSWER)
    }

    fn once<Q: Hash + Eq, A: Clone>(
        &self,
        answers: &Answers<Q, A>,
        tree: &Tree,
        question: Q,
        answer: impl FnOnce() -> A,
    ) -> A {
        let key = (Rc::as_ptr(tree), recursion::step_read_by(self, tree), question);
        if let Some(known) = answers.borrow().get(&key) {
            return known.1.clone();
        }
        let found = answer();
        answers.borrow_mut().insert(key, (tree.clone(), found.clone()));
        found
    }
}
