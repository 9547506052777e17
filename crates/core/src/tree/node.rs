//! The nodes. Any may stand under any other.

use super::{BaseTable, Binding, Column, Expr, Var};
use crate::derive::{Order, Rows, Ties};
use crate::estimate::Reason;
use crate::graph::JoinKind;
use crate::util::relation_set::RelationSet;
use std::rc::Rc;

pub type Tree = Rc<Node>;

pub enum Node {
    Scan(Scan),
    Values(Box<dyn Constants>),
    Append(Append),
    Filter(Filter),
    Project(Project),
    Join(Join),
    Aggregate(Aggregate),
    TopN(TopN),
    Intersection(Intersection),
    Recursion(Recursion),
    /// The rows of the last step of the recursion with this id.
    WorkTable(usize),
    Barrier(Barrier),
    /// Rows that only the database can estimate.
    Unknown(Reason),
}

/// The rows of a table that pass all `conditions`.
pub struct Scan {
    pub table: Box<dyn BaseTable>,
    pub conditions: Vec<Expr>,
    /// The table's size, and the rows that pass, by the database's statistics.
    pub pages: f64,
    pub table_rows: f64,
    pub stock_rows: f64,
}

/// A list that is written in the query. It is unpacked only when its rows are wanted.
pub trait Constants {
    /// The columns are those of the rows, in order.
    fn rows(&self) -> Option<(Vec<Column>, Rows)>;
}

/// The rows of all branches, which have the same columns.
pub struct Append {
    pub branches: Vec<Tree>,
    /// If the branches are partitions, the scan of their parent, whose synopsis may describe many of them.
    pub parent: Option<Scan>,
}

pub struct Filter {
    pub input: Tree,
    pub conditions: Vec<Expr>,
}

/// One row for each of the input's, with just these columns.
pub struct Project {
    pub input: Tree,
    pub outputs: Vec<(Var, Expr)>,
}

/// The join of any number of inputs. The planner asks for the rows of any set of them.
#[derive(Clone)]
pub struct Join {
    pub inputs: Vec<JoinInput>,
    pub classes: Vec<EquivalenceClass>,
    /// The outer, semi and anti joins, each with its left and its right side.
    pub special_joins: Vec<(JoinKind, RelationSet, RelationSet)>,
    pub conditions: Vec<JoinCondition>,
    /// The rows after which the query ends, if some plan can stop there.
    pub limit: Option<f64>,
    /// The input that an index reads in the query's order, if there is a limit.
    pub ordered_input: Option<usize>,
    /// The entries of the largest such index.
    pub ordered_entries: f64,
    /// A subquery does not know what it will be joined to, and so what its estimates are worth.
    pub is_subquery: bool,
    /// False if a condition that reads no input may hide all rows.
    pub has_all_conditions: bool,
}

#[derive(Clone)]
pub struct JoinInput {
    pub node: Tree,
    /// The `relation` of its columns.
    pub relation: usize,
    /// Those on which estimates can depend.
    pub columns: Vec<Var>,
    /// The rows of its table, if it has one, and those that pass, by the database's statistics.
    pub table_rows: f64,
    pub stock_rows: f64,
    /// Whether an outer or anti join keeps the other side's rows without it.
    pub is_nullable: bool,
}

/// Expressions that are all equal, each with the inputs that it reads.
#[derive(Clone)]
pub struct EquivalenceClass {
    pub members: Vec<(Expr, RelationSet)>,
    /// False if the planner could not derive all of its equalities.
    pub is_sound: bool,
}

#[derive(Clone)]
pub struct JoinCondition {
    pub expr: Expr,
    /// The inputs that must have been joined before it applies.
    pub inputs: RelationSet,
    /// Whether it decides which rows of an outer join match, and not which ones are kept.
    pub is_outer: bool,
    /// Whether it is an operator with one side of the join in each operand.
    pub compares_sides: bool,
}

/// One row for each group of each set of keys. It has the input's columns, the keys and the calls.
pub struct Aggregate {
    pub input: Tree,
    pub sets: Vec<Vec<(Var, Expr)>>,
    pub calls: Vec<Call>,
    /// Whether every row is kept, with the results of its group, as under a window.
    pub keeps_rows: bool,
}

pub struct Call {
    pub output: Column,
    pub function: Function,
    /// Rows in which it is NULL are left out. `count(*)` has none.
    pub argument: Option<Expr>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Function {
    Count,
    CountDistinct,
    Sum,
    Mean,
    Least,
    Greatest,
}

/// The first rows of each partition: LIMIT, DISTINCT ON, or a window that ranks.
pub struct TopN {
    pub input: Tree,
    pub partition: Vec<Expr>,
    pub order: Vec<Order<Expr>>,
    pub offset: f64,
    pub limit: f64,
    pub rank: Option<(Column, Ties)>,
}

/// The distinct rows of `left` that `right` has too, or that it lacks.
pub struct Intersection {
    pub left: Tree,
    pub right: Tree,
    pub columns: Vec<Var>,
    pub is_difference: bool,
}

/// The rows of `start`, and those that `step` makes of its last ones, until it makes none.
pub struct Recursion {
    pub id: usize,
    pub start: Tree,
    pub step: Tree,
    pub columns: Vec<Var>,
    /// The rows of the largest table that a step reads.
    pub table_rows: f64,
}

/// Its input reads rows that the role may not see. Only those that come out of it may have an effect on an estimate.
pub struct Barrier {
    pub input: Tree,
    /// Those that the role may read.
    pub columns: Vec<Var>,
    /// The role's own conditions, which apply to the rows that come out.
    pub conditions: Vec<Expr>,
}

/// A value in an expression that comes from other rows.
#[derive(Clone)]
pub struct Parameter {
    pub source: Tree,
    pub column: Var,
    pub binding: Binding,
}

impl Node {
    pub fn inputs(&self) -> Vec<&Tree> {
        match self {
            Self::Scan(_) | Self::Values(_) | Self::WorkTable(_) | Self::Unknown(_) => Vec::new(),
            Self::Append(append) => append.branches.iter().collect(),
            Self::Join(join) => join.inputs.iter().map(|input| &input.node).collect(),
            Self::Intersection(Intersection { left, right, .. }) => vec![left, right],
            Self::Recursion(Recursion { start, step, .. }) => vec![start, step],
            Self::Filter(Filter { input, .. })
            | Self::Project(Project { input, .. })
            | Self::Aggregate(Aggregate { input, .. })
            | Self::TopN(TopN { input, .. })
            | Self::Barrier(Barrier { input, .. }) => vec![input],
        }
    }
}

impl Join {
    /// The position of the input that a column belongs to.
    pub fn input_of(&self, var: Var) -> Option<usize> {
        self.inputs.iter().position(|input| input.relation == var.relation)
    }

    pub fn all(&self) -> RelationSet {
        RelationSet::first(self.inputs.len())
    }

    /// The plain columns that each class and each equality makes equal, and the inputs that can give them a value.
    pub fn equal_columns(&self) -> impl Iterator<Item = (Vec<Var>, RelationSet)> {
        let of_class = |EquivalenceClass { members, .. }: &EquivalenceClass| {
            let inputs = members.iter().filter_map(|member| member.1.only()).collect();
            (members.iter().filter_map(|member| member.0.as_column()).collect(), inputs)
        };
        let of_condition = |condition: &JoinCondition| {
            let comparison = condition.expr.as_comparison().filter(|comparison| comparison.is_equality())?;
            let columns = vec![comparison.left.as_column()?, comparison.right.as_column()?];
            let inputs = columns.iter().filter_map(|&var| self.input_of(var)).collect();
            Some((columns, inputs))
        };
        self.classes.iter().map(of_class).chain(self.conditions.iter().filter_map(of_condition))
    }
}
