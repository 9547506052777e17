//! What a query level does after its join: grouping, windows, DISTINCT, LIMIT, and set operations.

use super::lists::OneRow;
use super::scalar::Scalar;
use super::{Translator, once};
use crate::pg::calls::MAX_NODES;
use crate::pg::nodes::clauses::Window;
use crate::pg::nodes::expr::Expr;
use crate::pg::nodes::query::{SetOperation, SetOperator};
use crate::pg::planner::{Rel, Root};
use cardest_core::derive::Order;
use cardest_core::estimate::Reason;
use cardest_core::heuristics::sizes::{MAX_GROUPING_KEYS, MAX_PARTS, MAX_SAMPLED_EXPRESSIONS};
use cardest_core::tree::{
    self, Aggregate, Append, Call, Column, Filter, Function, Intersection, Node, Project, Recursion, TopN,
    Tree, Var,
};
use std::rc::Rc;

/// A range table index that no query has. The results of aggregates and windows are its columns.
const COMPUTED: usize = 1 << 30;

/// With its function and its argument, if a sample can tell its result.
type AggregateCall = (Expr, Option<(Function, Option<Expr>)>);

pub struct Upper {
    /// The rows of which the select list is made.
    body: Tree,
    outputs: Vec<(i16, tree::Expr)>,
    /// The aggregate of GROUP BY, the rows that HAVING leaves of it, and the aggregate that counts those of DISTINCT.
    pub groups: Option<Tree>,
    pub having: Option<Tree>,
    pub distinct: Option<Tree>,
    pub(super) passes_hidden_rows: bool,
}

/// Puts one node on top of the other.
struct Stack<'a> {
    translator: &'a Rc<Translator>,
    root: Root,
    top: Tree,
    /// Each expression that a node so far has computed, and the column that holds it.
    computed: Vec<(Expr, Expr)>,
}

impl Translator {
    pub fn upper(self: &Rc<Self>, root: Root) -> Result<Rc<Upper>, Reason> {
        once(&self.uppers, root, || self.nested(|| self.new_upper(root).map(Rc::new)))
    }

    /// The level's result, as the columns of `relation`.
    pub(super) fn select(self: &Rc<Self>, root: Root, relation: usize) -> Tree {
        let project = |upper: Rc<Upper>| {
            let outputs =
                upper.outputs.iter().map(|(column, expr)| (Var { relation, column: *column }, expr.clone()));
            Node::Project(Project { input: upper.body.clone(), outputs: outputs.collect() })
        };
        once(&self.selections, (root, relation), || {
            Tree::new(self.upper(root).map_or_else(Node::Unknown, project))
        })
    }

    fn new_upper(self: &Rc<Self>, root: Root) -> Result<Upper, Reason> {
        let query = root.query();
        if query.hasTargetSRFs || !query.is_select() {
            return Err("a subquery whose rows cannot be sampled");
        }
        let (top, passes_hidden_rows) = if !query.setOperations.is_null() {
            let is_hidden = |side: Rel| {
                side.subroot()
                    .and_then(|side| self.upper(side).ok())
                    .is_some_and(|side| side.passes_hidden_rows)
            };
            (
                self.set_operation(root, &query.set_operation(MAX_PARTS).ok_or("too many unions")?)?,
                root.rels().any(is_hidden),
            )
        } else if root.is_bare_select() {
            (Tree::new(Node::Values(Box::new(OneRow))), false)
        } else {
            let joined = self.join(root)?;
            (joined.barrier.clone().unwrap_or_else(|| joined.tree.clone()), joined.passes_hidden_rows)
        };
        let mut stack = Stack { translator: self, root, top, computed: Vec::new() };
        let groups = query.aggregates().then(|| stack.group());
        let conditions: Vec<_> = query.having().map(|condition| stack.scalar(condition)).collect();
        let having =
            (!conditions.is_empty()).then(|| stack.push(|input| Node::Filter(Filter { input, conditions })));
        stack.add_windows();
        let order = stack.order(query.order_by());
        let distinct = query.distinct_on().map(|keys| stack.add_distinct(&keys, &order));
        if query.has_limit() {
            let top_n = |input, (offset, limit)| {
                Node::TopN(TopN { input, partition: Vec::new(), order, offset, limit, rank: None })
            };
            stack.push(|input| {
                query
                    .offset_and_limit()
                    .map_or(Node::Unknown("a limit that is not a constant"), |ends| top_n(input, ends))
            });
        }
        let outputs = query.outputs().map(|(number, expr)| (number, stack.scalar(expr))).collect();
        Ok(Upper { body: stack.top, outputs, groups, having, distinct, passes_hidden_rows })
    }

    /// Its columns are those of the select list of `root`, which is the level that holds its leaves.
    pub fn set_operation(self: &Rc<Self>, root: Root, operation: &SetOperation) -> Result<Tree, Reason> {
        const UNSAMPLED: Reason = "a set operation that cannot be sampled";
        let columns = result_columns(root);
        let (operator, is_all, sides) = match operation {
            SetOperation::Leaf(index) => {
                let leaf = root.rel(*index).and_then(Rel::subroot).ok_or(UNSAMPLED)?;
                return Ok(self.select(leaf, columns.first().map_or(0, |column| column.0.relation)));
            }
            SetOperation::Combined { sides, .. } if root.hasRecursion => {
                let term = root.rel(sides[1].leaves()[0]).and_then(Rel::subroot);
                return term
                    .and_then(|term| self.recursion(term))
                    .ok_or("a recursion that cannot be followed");
            }
            SetOperation::Combined { operator, is_all, sides } => (*operator, *is_all, sides),
        };
        let (left, right) = (self.set_operation(root, &sides[0])?, self.set_operation(root, &sides[1])?);
        let append = |left, right| Node::Append(Append { branches: vec![left, right], parent: None });
        Ok(Tree::new(match (operator, is_all) {
            (SetOperator::Union, true) => append(left, right),
            (_, true) => return Err(UNSAMPLED),
            _ if columns.len() > MAX_GROUPING_KEYS => return Err("too many grouping keys"),
            (SetOperator::Union, false) => {
                let keys = columns
                    .into_iter()
                    .map(|(var, expr)| (var, Scalar::new(self, root, expr).into_expr()))
                    .collect();
                Node::Aggregate(Aggregate {
                    input: append(left, right).into(),
                    sets: vec![keys],
                    calls: Vec::new(),
                    keeps_rows: false,
                })
            }
            (_, false) => {
                let columns = columns.into_iter().map(|column| column.0).collect();
                Node::Intersection(Intersection {
                    left,
                    right,
                    columns,
                    is_difference: operator == SetOperator::Except,
                })
            }
        }))
    }

    /// The recursive CTE of which `term` is the recursive term, which may still be being planned.
    pub fn recursion(self: &Rc<Self>, term: Root) -> Option<Tree> {
        let cte =
            term.parent().filter(|cte| cte.hasRecursion && term.rels().any(|rel| term.is_work_table(rel)))?;
        once(&self.recursions, cte, || {
            let SetOperation::Combined { sides, .. } = cte.query().set_operation(MAX_PARTS)? else {
                return None;
            };
            let (columns, SetOperation::Leaf(_)) = (result_columns(cte), &sides[1]) else { return None };
            let SetOperation::Leaf(first) = sides[0] else { return None };
            let relation = columns.first()?.0.relation;
            Some(Tree::new(Node::Recursion(Recursion {
                id: cte.wt_param_id as usize,
                start: self.select(cte.rel(first)?.subroot()?, relation),
                step: self.select(term, relation),
                columns: columns.into_iter().map(|column| column.0).collect(),
                table_rows: term.base_rels().map(|rel| rel.tuples).fold(0.0, f64::max),
            })))
        })
    }

    pub(super) fn work_table(self: &Rc<Self>, term: Root, rel: Rel) -> Result<Tree, Reason> {
        let cte =
            term.parent().filter(|cte| cte.hasRecursion).ok_or("a recursion that cannot be followed")?;
        let output = |(var, expr): (Var, Expr)| {
            (Var { relation: rel.index(), ..var }, Scalar::new(self, term, expr).into_expr())
        };
        let (input, outputs) = (
            Tree::new(Node::WorkTable(cte.wt_param_id as usize)),
            result_columns(cte).into_iter().map(output).collect(),
        );
        Ok(Tree::new(Node::Project(Project { input, outputs })))
    }
}

/// The select list of a set operation names the columns of its first leaf.
fn result_columns(root: Root) -> Vec<(Var, Expr)> {
    root.query().outputs().filter_map(|(_, expr)| Some((expr.as_var()?, expr))).collect()
}

impl Stack<'_> {
    fn push(&mut self, node: impl FnOnce(Tree) -> Node) -> Tree {
        self.top = Tree::new(node(self.top.clone()));
        self.top.clone()
    }

    /// The expression in terms of the top node's columns.
    fn scalar(&self, expr: Expr) -> tree::Expr {
        let is_small = !self.computed.is_empty() && expr.nodes().nth(MAX_NODES).is_none();
        let rewritten = if is_small { expr.replacing(&self.computed) } else { expr };
        Scalar::new(self.translator, self.root, expr).rewritten(rewritten).into_expr()
    }

    /// Gives `expr` a column, unless it is one, or has one already.
    fn name(&mut self, expr: Expr) -> Var {
        let known = self.computed.iter().find(|known| known.0.equals(expr)).map(|known| known.1);
        known.unwrap_or(expr).as_var().unwrap_or_else(|| {
            let var = Var { relation: COMPUTED, column: self.computed.len() as i16 + 1 };
            self.computed.push((expr, expr.as_column(var)));
            var
        })
    }

    fn order(&self, keys: Vec<Order<Expr>>) -> Vec<Order<tree::Expr>> {
        keys.into_iter()
            .map(|key| Order { column: self.scalar(key.column), is_descending: key.is_descending })
            .collect()
    }

    /// The first of the level's aggregates or window functions, without repeats.
    fn calls(&self, is_wanted: fn(Expr) -> bool) -> Vec<Expr> {
        let (query, mut calls) = (self.root.query(), Vec::<Expr>::new());
        for call in
            query.having().chain(query.targets()).flat_map(Expr::nodes).filter(|&node| is_wanted(node))
        {
            if calls.len() < MAX_SAMPLED_EXPRESSIONS && !calls.iter().any(|known| known.equals(call)) {
                calls.push(call);
            }
        }
        calls
    }

    fn column_for(&mut self, expr: Expr) -> Option<Column> {
        Some(Column::new(self.name(expr), super::data_type::of(expr, expr.collation())?))
    }

    fn aggregate(&mut self, sets: &[Vec<Expr>], calls: &[AggregateCall], keeps_rows: bool) -> Node {
        if sets.iter().any(|keys| keys.len() > MAX_GROUPING_KEYS) || sets.len() > MAX_SAMPLED_EXPRESSIONS {
            return Node::Unknown("too many grouping keys");
        }
        // Arguments and keys read the input, so they are rewritten before any of them is named.
        let keys: Vec<Vec<tree::Expr>> =
            sets.iter().map(|keys| keys.iter().map(|&key| self.scalar(key)).collect()).collect();
        let arguments: Vec<_> =
            calls.iter().map(|call| call.1.and_then(|call| Some(self.scalar(call.1?)))).collect();
        let call = |(&(expr, call), argument): (&AggregateCall, _)| {
            let output = self.column_for(expr)?;
            Some(Call { output, function: call?.0, argument })
        };
        let calls = calls.iter().zip(arguments).filter_map(call).collect();
        let sets = sets
            .iter()
            .zip(keys)
            .map(|(exprs, keys)| exprs.iter().map(|&expr| self.name(expr)).zip(keys).collect())
            .collect();
        Node::Aggregate(Aggregate { input: self.top.clone(), sets, calls, keeps_rows })
    }

    fn group(&mut self) -> Tree {
        let query = self.root.query();
        let sets = query.grouping_sets().unwrap_or_else(|| vec![query.group_by().unwrap_or_default()]);
        let calls: Vec<_> =
            self.calls(Expr::is_aggregate).into_iter().map(|call| (call, call.aggregate())).collect();
        let node = self.aggregate(&sets, &calls, false);
        self.push(|_| node)
    }

    fn add_windows(&mut self) {
        let query = self.root.query();
        for call in if query.hasWindowFuncs { self.calls(Expr::is_window_function) } else { Vec::new() } {
            let node = match query.window(call) {
                Some(Window::Ranking { partition, order, ties, last_rank }) => {
                    let (partition, order) =
                        (partition.into_iter().map(|key| self.scalar(key)).collect(), self.order(order));
                    let rank = self.column_for(call).map(|column| (column, ties));
                    Node::TopN(TopN {
                        input: self.top.clone(),
                        partition,
                        order,
                        offset: 0.0,
                        limit: last_rank,
                        rank,
                    })
                }
                Some(Window::Aggregate { partition, function, argument }) => {
                    self.aggregate(&[partition], &[(call, Some((function, argument)))], true)
                }
                // Nothing makes its column, so whatever reads that is left to PostgreSQL.
                None => {
                    self.name(call);
                    continue;
                }
            };
            let conditions: Vec<_> =
                query.run_conditions(call).into_iter().map(|condition| self.scalar(condition)).collect();
            let is_filtered = !conditions.is_empty() && !matches!(node, Node::TopN(_));
            self.push(|_| {
                if is_filtered { Node::Filter(Filter { input: node.into(), conditions }) } else { node }
            });
        }
    }

    /// Returns the aggregate that counts its rows.
    fn add_distinct(&mut self, keys: &[Expr], order: &[Order<tree::Expr>]) -> Tree {
        let (partition, computed) =
            (keys.iter().map(|&key| self.scalar(key)).collect(), self.computed.clone());
        let groups = Tree::new(self.aggregate(&[keys.to_vec()], &[], false));
        self.top = groups.clone();
        if self.root.query().hasDistinctOn
            && let Some(&input) = groups.inputs().first()
        {
            let top_n = TopN {
                input: input.clone(),
                partition,
                order: order.to_vec(),
                offset: 0.0,
                limit: 1.0,
                rank: None,
            };
            (self.top, self.computed) = (Tree::new(Node::TopN(top_n)), computed);
        }
        groups
    }
}
