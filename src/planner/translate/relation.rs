//! One relation of a query level: a table, its partitions, a list or a subquery, under its restrictions.

use super::Translator;
use super::lists::Listed;
use super::scalar::Scalar;
use crate::pg::planner::{Clause, Rel, Root, Source};
use cardest_core::estimate::Reason;
use cardest_core::tree::{Append, Barrier, Expr, Filter, Node, Project, Scan, Tree, Var};
use std::rc::Rc;

impl Translator {
    /// `has_hidden_rows` is set if the relation reads rows that a view may hide.
    pub(super) fn relation(self: &Rc<Self>, root: Root, rel: Rel, has_hidden_rows: &mut bool) -> Tree {
        let restricted = |input: Tree| match self.conditions(root, rel.restrictions()) {
            conditions if conditions.is_empty() => input,
            conditions => Tree::new(Node::Filter(Filter { input, conditions })),
        };
        let tree = match root.source(rel) {
            _ if rel.rows == 0.0 => Err("proven empty"),
            Source::Unsupported(reason) => Err(reason),
            Source::Table { has_children: false, .. } => {
                *has_hidden_rows |= self.tables.is_hidden(root, rel);
                self.table(root, rel).map(Tree::new)
            }
            Source::Table { .. } | Source::Branches => {
                self.nested(|| Ok(self.append(root, rel, has_hidden_rows)))
            }
            Source::Subquery(subroot) => self.upper(subroot).map(|upper| {
                *has_hidden_rows |= upper.passes_hidden_rows;
                restricted(self.select(subroot, rel.index()))
            }),
            Source::List => Ok(restricted(Tree::new(Node::Values(Box::new(Listed { root, rel }))))),
            Source::WorkTable => self.work_table(root, rel).map(restricted),
        };
        tree.unwrap_or_else(|reason| Tree::new(Node::Unknown(reason)))
    }

    fn conditions(self: &Rc<Self>, root: Root, clauses: impl Iterator<Item = Clause>) -> Vec<Expr> {
        clauses.map(|clause| Scalar::of_restriction(self, root, clause)).collect()
    }

    pub fn scan(self: &Rc<Self>, root: Root, rel: Rel, clauses: impl Iterator<Item = Clause>) -> Scan {
        let (table, conditions) = (self.tables.of_relation(root, rel), self.conditions(root, clauses));
        Scan { table, conditions, pages: rel.pages.into(), table_rows: rel.tuples, stock_rows: rel.rows }
    }

    fn table(self: &Rc<Self>, root: Root, rel: Rel) -> Result<Node, Reason> {
        let Some(may_read) = self.tables.under_policy(root, rel) else {
            return Ok(Node::Scan(self.scan(root, rel, rel.restrictions())));
        };
        let (policy, others): (Vec<Clause>, Vec<Clause>) =
            rel.restrictions().partition(|&clause| root.is_policy(clause));
        if root.hasPseudoConstantQuals {
            return Err("a policy that cannot be run on the sample");
        }
        if !others.iter().flat_map(|clause| clause.expr().columns()).all(|var| may_read(var.column)) {
            return Err("no privilege to read the columns");
        }
        let readable = rel.used_columns().into_iter().filter(|&column| may_read(column));
        Ok(Node::Barrier(Barrier {
            input: Tree::new(Node::Scan(self.scan(root, rel, policy.into_iter()))),
            columns: readable.map(|column| Var { relation: rel.index(), column }).collect(),
            conditions: self.conditions(root, others.into_iter()),
        }))
    }

    /// The planner has copied the parent's restrictions to each child.
    fn append(self: &Rc<Self>, root: Root, parent: Rel, has_hidden_rows: &mut bool) -> Tree {
        let is_table = root.is_table(parent);
        let children = if is_table { root.leaves(parent) } else { root.children(parent) };
        let mut used = parent.used_columns();
        used.sort_unstable();
        used.dedup();
        let branch = |child: Rel| {
            let output = |&column: &i16| {
                let expr = root.column_in_child(parent, column, child)?;
                Some((Var { relation: parent.index(), column }, Scalar::new(self, root, expr).into_expr()))
            };
            let input = self.relation(root, child, has_hidden_rows);
            let branch = Tree::new(Node::Project(Project {
                input,
                outputs: used.iter().filter_map(output).collect(),
            }));
            self.branches.borrow_mut().insert(child, branch.clone());
            branch
        };
        let branches = children.into_iter().map(branch).collect();
        Tree::new(Node::Append(Append {
            branches,
            parent: is_table.then(|| self.scan(root, parent, parent.restrictions())),
        }))
    }
}
